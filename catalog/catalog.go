package catalog

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	cachedPages = 64
	// maxAuthors is how many of a dataset's authors are remembered as likely holders.
	maxAuthors = 8
)

var (
	summaries = kv.Table[summary]("dataset")
	arrived   = kv.Table[bool]("arrived")     // by publication: false if it is known only as a parent
	unfolded  = kv.Table[pending]("unfolded") // publications whose manifests have not been applied
)

// A Catalog is one node's view of all datasets. It is safe for concurrent use.
type Catalog struct {
	db    *kv.DB
	pages *lru.Cache[pageKey, *manifest.Page]
}

// New returns the catalog kept in db.
func New(db *kv.DB) *Catalog {
	pages, _ := lru.New[pageKey, *manifest.Page](cachedPages) // fails only on a size below one
	return &Catalog{db, pages}
}

// A summary is the row of one dataset.
type summary struct {
	Name    Name            `cbor:"1,keyasint"`
	Heads   []head          `cbor:"2,keyasint"` // the publications that none follows, by rank
	Attrs   map[string]attr `cbor:"3,keyasint,omitempty"`
	Authors []peer.ID       `cbor:"4,keyasint"`
	// Folded counts the files that are in the index, and Unfolded the publications that are not.
	Folded   manifest.Totals `cbor:"5,keyasint"`
	Unfolded int64           `cbor:"6,keyasint,omitempty"`
	// Gaps counts the parents that have not arrived.
	Gaps int64 `cbor:"7,keyasint,omitempty"`
}

type head struct {
	Rank   rank             `cbor:"1,keyasint"`
	Totals *manifest.Totals `cbor:"2,keyasint,omitempty"`
}

type attr struct {
	Rank  rank   `cbor:"1,keyasint"`
	Value string `cbor:"2,keyasint"`
}

type pending struct {
	Rank    rank         `cbor:"1,keyasint"`
	Pages   []chunk.Hash `cbor:"2,keyasint"`
	Indexed bool         `cbor:"3,keyasint,omitempty"`
}

// summaryKey sorts by name. A name may end in a slash, and a key may not.
func summaryKey(name Name) string { return string(name) + "\x00" }

// Add takes in a publication that is new to this node, within the transaction that logs it.
func (c *Catalog) Add(tx *kv.Tx, r record.Record) error {
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}
	s, _, err := summaries.Get(tx, summaryKey(name))
	if err != nil {
		return err
	}
	followed, err := s.arrive(tx, name, r.ID, p.Parents)
	if err != nil {
		return err
	}
	own := rank{Depth: p.Depth, ID: r.ID}
	s.Name = name
	s.Heads = slices.DeleteFunc(s.Heads, func(h head) bool { return slices.Contains(p.Parents, h.Rank.ID) })
	if !followed {
		s.Heads = append(s.Heads, head{own, p.Totals})
		slices.SortFunc(s.Heads, func(a, b head) int { return a.Rank.compare(b.Rank) })
	}
	for key, value := range p.Attrs {
		if s.Attrs == nil {
			s.Attrs = map[string]attr{}
		}
		if own.compare(s.Attrs[key].Rank) > 0 {
			s.Attrs[key] = attr{own, value}
		}
	}
	s.Authors = slices.Insert(slices.DeleteFunc(s.Authors, func(id peer.ID) bool { return id == r.Author }), 0, r.Author)
	s.Authors = s.Authors[:min(len(s.Authors), maxAuthors)]
	if len(p.Pages) > 0 {
		s.Unfolded++
		unfolded.Put(tx, name.key()+"/"+own.key(), pending{own, p.Pages, p.Indexed})
	}
	summaries.Put(tx, summaryKey(name), s)
	return nil
}

// arrive notes a publication and its parents, and reports whether a child of it came first.
func (s *summary) arrive(tx *kv.Tx, name Name, id chunk.Hash, parents []chunk.Hash) (followed bool, err error) {
	key := func(id chunk.Hash) string { return name.key() + "/" + id.String() }
	for _, parent := range parents {
		if _, known, err := arrived.Get(tx, key(parent)); err != nil {
			return false, err
		} else if !known {
			arrived.Put(tx, key(parent), false)
			s.Gaps++
		}
	}
	if _, followed, err = arrived.Get(tx, key(id)); followed {
		s.Gaps--
	}
	arrived.Put(tx, key(id), true)
	return followed, err
}

// whole reports whether the index has all the files of the version.
func (s summary) whole() bool { return s.Unfolded == 0 && s.Gaps == 0 }

// HasGaps reports whether a publication of a dataset has come ahead of one that it follows.
func (c *Catalog) HasGaps(name Name) bool {
	s, _, _ := summaries.Get(c.db, summaryKey(name))
	return s.Gaps > 0
}

func (s summary) version() Version {
	var ids []byte
	for _, h := range s.Heads {
		ids = append(ids, h.Rank.ID[:]...)
	}
	if len(s.Heads) != 1 {
		sum := chunk.Sum(ids)
		ids = sum[:]
	}
	return Version(chunk.Hash(ids).String()[:16])
}

func (s summary) dataset() Dataset {
	totals, exact := s.Folded, s.whole()
	if !exact {
		for _, h := range s.Heads {
			if h.Totals != nil {
				totals, exact = *h.Totals, len(s.Heads) == 1
			}
		}
	}
	attrs := make(map[string]string, len(s.Attrs))
	for key, a := range s.Attrs {
		attrs[key] = a.Value
	}
	return Dataset{s.Name, s.version(), totals.Files, totals.Bytes, attrs, !exact}
}

// Has reports whether any publication of a dataset is known.
func (c *Catalog) Has(name Name) bool {
	_, found, _ := summaries.Get(c.db, summaryKey(name))
	return found
}

// Dataset describes one dataset. The error for an unknown one suggests similar names.
func (c *Catalog) Dataset(name Name) (Dataset, error) {
	s, found, err := summaries.Get(c.db, summaryKey(name))
	if err != nil {
		return Dataset{}, err
	}
	if !found {
		return Dataset{}, fault.NotFound("there is no dataset %s; %s", name, c.suggest(name))
	}
	return s.dataset(), nil
}

// Datasets yields the datasets that match, by name.
func (c *Catalog) Datasets(pattern Pattern) iter.Seq2[Dataset, error] {
	return func(yield func(Dataset, error) bool) {
		for s, err := range summaries.Values(c.db, "") {
			if (err != nil || pattern.Match(s.Name)) && !yield(s.dataset(), err) {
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
	for s, err := range summaries.Values(c.db, "") {
		if err != nil {
			break
		}
		known := strings.ToLower(string(s.Name))
		distance := levenshtein.ComputeDistance(typed, known)
		if distance <= max(2, len(typedRest)/3) || strings.HasPrefix(known, typed) || strings.HasSuffix(known, ":"+typedRest) {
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
