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

// cachedPages is how many decoded pages are kept in memory.
const cachedPages = 24

// Holdings is the catalog's view of this site's copies. A copy is recorded against an entry of a page. When a new
// entry wins a path, a copy with the same content must be recorded against the new entry too.
type Holdings interface {
	// Carry carries this site's copies over to entries that have just won their paths. It runs in the transaction
	// that folds those entries, and returns the pages whose holdings it changed.
	Carry(tx *kv.Tx, name Name, entries []manifest.Item) ([]chunk.Hash, error)
	// Carried is called after that transaction, with the pages that Carry returned.
	Carried(name Name, pages []chunk.Hash)
}

// A Catalog is one node's view of all datasets. It is safe for concurrent use.
type Catalog struct {
	// Holdings keeps this site's copies in step with the fold. It may be nil. Set it before using the catalog.
	Holdings Holdings
	// OnFolded is called after pages of a dataset have been folded. It may be nil. Set it before using the catalog.
	OnFolded func(Name)
	// MemberName returns the name by which error messages call a member. The default is the member's peer ID.
	// Replace it before using the catalog.
	MemberName func(peer.ID) string

	db    *kv.DB
	pages *lru.Cache[pageKey, *manifest.Page]
}

// New returns the catalog kept in db.
func New(db *kv.DB) *Catalog {
	pages, _ := lru.New[pageKey, *manifest.Page](cachedPages) // fails only on a size below one
	return &Catalog{MemberName: peer.ID.String, db: db, pages: pages}
}

// HasGaps reports whether this site still awaits a publication that another publication of the dataset names as a
// parent.
func (c *Catalog) HasGaps(name Name) bool {
	s, _, _ := summaries.Get(c.db, summaryKey(name))
	return s.Gaps > 0 && (s.Closing == nil || !s.Closing.Settled)
}

// Resolved reports whether the index is complete for a dataset: nothing is awaited, and everything is folded.
func (c *Catalog) Resolved(name Name) bool {
	s, _, err := summaries.Get(c.db, summaryKey(name))
	return err == nil && s.isComplete()
}

// Attrs returns the attributes of a dataset as a whole. They are empty if the dataset is unknown or cannot be read.
func (c *Catalog) Attrs(name Name) manifest.Attrs {
	header, _, _ := summaryHeaders.Get(c.db, summaryKey(name))
	return header.Attrs
}

// Has reports whether any publication of a dataset is known.
func (c *Catalog) Has(name Name) bool {
	_, found, _ := summaryHeaders.Get(c.db, summaryKey(name))
	return found
}

// Dataset describes a dataset. If the dataset is unknown, the error suggests similar names.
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
	d.Destroyed = order.Done
	d.Withdrawn = d.Withdrawn || order.Done
	if order.Wait > 0 {
		d.Destruction = order.Due().UTC()
	}
	return d, err
}

// Names yields, in order, the names of the datasets that match a pattern and pass a filter.
func (c *Catalog) Names(pattern catalog.Pattern, where query.Filter) iter.Seq2[Name, error] {
	return c.NamesAfter("", pattern, where)
}

// NamesAfter is like [Catalog.Names], but yields only names that sort after the given name. It reads only the rows of
// datasets whose names start with the pattern's text before its first "*".
func (c *Catalog) NamesAfter(after Name, pattern catalog.Pattern, where query.Filter) iter.Seq2[Name, error] {
	prefix, _, _ := strings.Cut(string(pattern), "*")
	first := max(prefix, string(after)+"\x01") // the key of after itself ends in "\x00"

	return func(yield func(Name, error) bool) {
		for row, err := range summaryHeaders.From(c.db, "", first) {
			if err != nil {
				yield("", err)
				return
			}

			header := row.Value
			if !strings.HasPrefix(string(header.Name), prefix) {
				return
			}
			subject := header.subject()
			if where.Passes(&subject) && pattern.Match(header.Name) && !yield(header.Name, nil) {
				return
			}
		}
	}
}

// subject returns the facts about a dataset that a filter can test.
func (h summaryHeader) subject() query.Subject {
	return query.Subject{
		Path:    string(h.Name),
		Size:    h.Shown.Bytes,
		Date:    h.Time * int64(time.Millisecond),
		Attrs:   h.Attrs,
		Dataset: true,
		Files:   h.Shown.Files,
	}
}

// Authors returns up to maxAuthors members who have published into a dataset. The author of the publication that
// arrived last comes first.
func (c *Catalog) Authors(name Name) []peer.ID {
	s, _, _ := summaries.Get(c.db, summaryKey(name)) // only a hint
	return s.Authors
}

// suggest returns advice for a user who named an unknown dataset: up to three similar names, if there are any.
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
		similar := distance <= max(2, len(typedRest)/3) ||
			strings.HasPrefix(known, typed) || // the name was cut short
			strings.HasPrefix(typed, known+"/") || // a path was added to the name
			strings.HasSuffix(known, ":"+typedRest) // the scope is wrong
		if similar {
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

// WatchReadErrors calls [kv.DB.WatchReadErrors] on the catalog's database.
func (c *Catalog) WatchReadErrors() func() error { return c.db.WatchReadErrors() }
