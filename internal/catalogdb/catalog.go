package catalogdb

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
)

const cachedPages = 24

// Holdings are this site's copies, which follow the entries as those are folded.
type Holdings interface {
	// Carry is given the entries that have won a path, in the transaction that folds them. It returns the pages whose
	// holdings it has changed.
	Carry(tx *kv.Tx, name Name, entries []manifest.Item) ([]chunk.Hash, error)
	// Carried is told of those pages after the transaction.
	Carried(name Name, pages []chunk.Hash)
}

// A Catalog is one node's view of all datasets. It is safe for concurrent use.
type Catalog struct {
	// Holdings may be nil. It must be set before any other use of the catalog.
	Holdings Holdings
	// OnFolded, if it is set before any other use, is told that lists of a dataset have been folded.
	OnFolded func(Name)
	// MemberName names a member in messages. It may be replaced before any other use.
	MemberName func(peer.ID) string

	db    *kv.DB
	pages *lru.Cache[pageKey, *manifest.Page]
}

// New returns the catalog kept in db.
func New(db *kv.DB) *Catalog {
	pages, _ := lru.New[pageKey, *manifest.Page](cachedPages) // fails only on a size below one
	return &Catalog{MemberName: peer.ID.String, db: db, pages: pages}
}

// HasGaps reports whether a publication of a dataset has come ahead of one that it follows.
func (c *Catalog) HasGaps(name Name) bool {
	s, _, _ := summaries.Get(c.db, summaryKey(name))
	return s.Gaps > 0 && (s.Closing == nil || !s.Closing.Settled)
}

// Resolved reports whether the index has all the files of a dataset.
func (c *Catalog) Resolved(name Name) bool {
	s, _, err := summaries.Get(c.db, summaryKey(name))
	return err == nil && s.isComplete()
}

// Attrs returns a dataset's own, or none if they cannot be read.
func (c *Catalog) Attrs(name Name) manifest.Attrs {
	g, _, _ := summaryHeaders.Get(c.db, summaryKey(name))
	return g.Attrs
}

// Has reports whether any publication of a dataset is known.
func (c *Catalog) Has(name Name) bool {
	_, found, _ := summaryHeaders.Get(c.db, summaryKey(name))
	return found
}

// Dataset describes one dataset. The error for an unknown one suggests similar names.
func (c *Catalog) Dataset(name Name) (catalog.Dataset, error) {
	s, found, err := c.loadSummary(name)
	if err != nil {
		return catalog.Dataset{}, err
	}
	if !found {
		return catalog.Dataset{}, errkind.NotFound("there is no dataset %s; %s", name, c.suggest(name))
	}
	d := s.dataset()
	order, err := c.DestroyOrder(name)
	d.Destroyed, d.Withdrawn = order.Done, d.Withdrawn || order.Done
	if order.Wait > 0 {
		d.Destruction = order.Due().UTC()
	}
	return d, err
}

// Names yields those of the datasets that match a pattern and pass a filter, in order.
func (c *Catalog) Names(pattern catalog.Pattern, where query.Filter) iter.Seq2[Name, error] {
	return c.NamesAfter("", pattern, where)
}

// NamesAfter is Names from after one. It reads only those that start as the pattern does.
func (c *Catalog) NamesAfter(after Name, pattern catalog.Pattern, where query.Filter) iter.Seq2[Name, error] {
	prefix, _, _ := strings.Cut(string(pattern), "*")
	return func(yield func(Name, error) bool) {
		for row, err := range summaryHeaders.From(c.db, "", max(prefix, string(after)+"\x01")) {
			g := row.Value
			if err == nil && !strings.HasPrefix(string(g.Name), prefix) {
				return
			}
			subject := query.Subject{
				Path: string(g.Name), Size: g.Shown.Bytes, Date: g.Time * int64(time.Millisecond), Attrs: g.Attrs, Dataset: true, Files: g.Shown.Files,
			}
			if (err != nil || where.Passes(&subject) && pattern.Match(g.Name)) && !yield(g.Name, err) {
				return
			}
		}
	}
}

// Authors returns some of the members who have published into a dataset, the latest first.
func (c *Catalog) Authors(name Name) []peer.ID {
	s, _, _ := summaries.Get(c.db, summaryKey(name)) // only a hint
	return s.Authors
}

func (c *Catalog) suggest(name Name) string {
	type candidate struct {
		name     string
		distance int
	}
	var best []candidate
	typed := strings.ToLower(string(name))
	_, typedRest, _ := strings.Cut(typed, ":")
	for s, err := range summaryHeaders.Values(c.db, "") {
		if err != nil {
			break
		}
		known := strings.ToLower(string(s.Name))
		distance := levenshtein.ComputeDistance(typed, known)
		if distance <= max(2, len(typedRest)/3) || strings.HasPrefix(known, typed) || strings.HasPrefix(typed, known+"/") || strings.HasSuffix(known, ":"+typedRest) {
			best = append(best, candidate{string(s.Name), distance})
			slices.SortStableFunc(best, func(a, b candidate) int { return cmp.Compare(a.distance, b.distance) })
			best = best[:min(len(best), 3)]
		}
	}
	if len(best) == 0 {
		return "`ferry ls` lists them all"
	}
	names := make([]string, len(best))
	for i, b := range best {
		names[i] = b.name
	}
	return "did you mean " + strings.Join(names, " or ") + "?"
}

// WatchReadErrors is [kv.DB.Vigil].
func (c *Catalog) WatchReadErrors() func() error { return c.db.WatchReadErrors() }
