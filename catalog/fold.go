package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// foldBatch is how many publications have their manifests fetched in one request.
const foldBatch = 256

var (
	winners    = kv.Table[winner]("file")     // by path
	livePages  = kv.Table[Part]("live")       // by page
	superseded = kv.Table[bool]("superseded") // by path and hash
)

// A winner is the entry that has the last word on a path.
type winner struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	Rank  rank           `cbor:"2,keyasint"`
	Page  chunk.Hash     `cbor:"3,keyasint"`
	First int64          `cbor:"4,keyasint"`
}

func (w *winner) item() manifest.Item {
	return manifest.Item{Entry: &w.Entry, Page: w.Page, Chunks: ranges.New(w.First, w.First+chunk.Count(w.Entry.Size))}
}

// compare is a total order even on a manifest that names a path twice.
func (w *winner) compare(v *winner) int {
	return cmp.Or(w.Rank.compare(v.Rank), bytes.Compare(w.Page[:], v.Page[:]), cmp.Compare(w.First, v.First))
}

// A Part is the entries of one page that belong to a dataset as it now is.
type Part struct {
	Page   chunk.Hash      `cbor:"1,keyasint"`
	Chunks ranges.Set      `cbor:"2,keyasint"`
	Totals manifest.Totals `cbor:"3,keyasint"`
}

// An IncompleteError says that a dataset's files are known only in part.
type IncompleteError struct{ cause error }

func (e *IncompleteError) Error() string {
	return "its list of files is incomplete: " + e.cause.Error()
}
func (e *IncompleteError) Unwrap() error { return e.cause }

// Resolve applies the publications whose manifests have not been applied yet. If some cannot be
// had or are refused, it applies the others and returns an [*IncompleteError].
func (c *Catalog) Resolve(ctx context.Context, name Name, fetch Fetch) error {
	var batch []pending
	var incomplete error
	flush := func() error {
		err := c.resolveBatch(ctx, name, batch, fetch)
		if batch = batch[:0]; errors.As(err, new(*IncompleteError)) && ctx.Err() == nil {
			incomplete = cmp.Or(incomplete, err)
			return nil
		}
		return err
	}
	for p, err := range unfolded.Values(c.db, name.key()) {
		if batch = append(batch, p); err == nil && len(batch) == foldBatch {
			err = flush()
		}
		if err != nil {
			return err
		}
	}
	if err := cmp.Or(flush(), incomplete); err != nil || !c.HasGaps(name) {
		return err
	}
	return &IncompleteError{errors.New("an earlier publication has not arrived yet")}
}

func (c *Catalog) resolveBatch(ctx context.Context, name Name, batch []pending, fetch Fetch) error {
	var pages []chunk.Hash
	for _, p := range batch {
		pages = append(pages, p.Pages...)
	}
	fetchErr := c.Ensure(ctx, name, asBlobs(pages), fetch)
	var incomplete error
	for _, p := range batch {
		leaves, err := c.leaves(ctx, name, p, fetch)
		if errors.Is(err, fault.ErrNotFound) {
			err = cmp.Or(fetchErr, err)
		}
		if errors.Is(err, fault.ErrInvalid) {
			err = errors.New(err.Error()) // the publisher's fault, not the caller's
		}
		if err != nil {
			incomplete = cmp.Or[error](incomplete, &IncompleteError{err})
		} else if err := c.apply(ctx, name, p.Rank, leaves); err != nil {
			return err
		}
	}
	return incomplete
}

// leaves returns a publication's pages of entries, once all are here and well formed. A manifest
// is applied whole or not at all.
func (c *Catalog) leaves(ctx context.Context, name Name, p pending, fetch Fetch) ([]chunk.Hash, error) {
	leaves := p.Pages
	if p.Indexed {
		leaves = nil
		for _, id := range p.Pages {
			index, err := c.Page(name, id)
			if err != nil {
				return nil, err
			}
			leaves = append(leaves, index.Pages...)
		}
		if err := c.Ensure(ctx, name, asBlobs(leaves), fetch); err != nil {
			return nil, err
		}
	}
	var files int64
	for _, id := range leaves {
		page, err := c.Page(name, id)
		if err != nil {
			return nil, err
		}
		for i := range page.Entries {
			files += page.Entries[i].Totals().Files
		}
		if files > maxFiles {
			return nil, tooManyFiles(name)
		}
	}
	return leaves, nil
}

func asBlobs(pages []chunk.Hash) []manifest.Blob {
	wanted := make([]manifest.Blob, len(pages))
	for i, id := range pages {
		wanted[i].ID = id
	}
	return wanted
}

// apply folds a publication in, a page to a transaction. Doing so twice changes nothing, so a
// crash or a second caller does no harm.
func (c *Catalog) apply(ctx context.Context, name Name, order rank, leaves []chunk.Hash) error {
	for _, id := range leaves {
		page, err := c.Page(name, id)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
		if err := c.amend(name, func(tx *kv.Tx, s *summary) error { return foldPage(tx, s, order, page) }); err != nil {
			return err
		}
	}
	return c.amend(name, func(tx *kv.Tx, s *summary) error {
		key := name.key() + "/" + order.key()
		_, found, err := unfolded.Get(tx, key)
		if found {
			unfolded.Delete(tx, key)
			s.Unfolded--
		}
		return err
	})
}

func (c *Catalog) amend(name Name, change func(*kv.Tx, *summary) error) error {
	return c.db.Update(func(tx *kv.Tx) error {
		s, _, err := summaries.Get(tx, summaryKey(name))
		if err != nil {
			return err
		}
		if err := change(tx, &s); err != nil {
			return err
		}
		summaries.Put(tx, summaryKey(name), s)
		return nil
	})
}

func foldPage(tx *kv.Tx, s *summary, order rank, page *manifest.Page) error {
	folder := s.Name.key() + "/"
	changes := tallies{}
	for i := range page.Entries {
		item := page.Item(i)
		challenger := &winner{*item.Entry, order, page.ID, item.Chunks.Lo}
		holder, found, err := winners.Get(tx, folder+item.Path)
		if err != nil {
			return err
		}
		if found {
			loser, verdict := &holder, challenger.compare(&holder)
			if verdict < 0 {
				loser = challenger
			}
			if holder.Entry.Hash != item.Hash {
				superseded.Put(tx, supersededKey(s.Name, item.Path, loser.Entry.Hash), true)
			}
			if verdict <= 0 {
				continue
			}
			changes.remove(holder.item())
			s.Folded.Remove(holder.Entry.Totals())
		}
		winners.Put(tx, folder+item.Path, *challenger)
		changes.add(item)
		s.Folded.Add(item.Totals())
	}
	return changes.apply(tx, livePages, folder)
}

func supersededKey(name Name, path string, hash chunk.Hash) string {
	return name.key() + "/" + path + "\x00" + hash.String()
}

// Superseded reports whether some publication gave a path this content, and lost to another.
func (c *Catalog) Superseded(name Name, path string, hash chunk.Hash) (bool, error) {
	_, found, err := superseded.Get(c.db, supersededKey(name, path, hash))
	return found, err
}

// Lookup returns the entry at a path, as far as Resolve has got.
func (c *Catalog) Lookup(name Name, path string) (manifest.Item, bool, error) {
	if manifest.CheckPath(path) != nil {
		return manifest.Item{}, false, nil //nolint:nilerr // no dataset has such a path
	}
	w, found, err := winners.Get(c.db, name.key()+"/"+path)
	return w.item(), found, err
}

// Entries yields the entries below a folder, or all if it is "", by path.
func (c *Catalog) Entries(name Name, folder string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for w, err := range winners.Values(c.db, name.key()+"/"+folder) {
			if !yield(w.item(), err) {
				return
			}
		}
	}
}

// Parts yields the dataset page by page, in no order that means anything.
func (c *Catalog) Parts(name Name) iter.Seq2[Part, error] { return livePages.Values(c.db, name.key()) }

// SplitIncomplete tells an error of [Catalog.Resolve] after which a dataset's known files can still be
// used from one after which they cannot.
func SplitIncomplete(err error) (incomplete, fatal error) {
	if errors.As(err, new(*IncompleteError)) {
		return err, nil
	}
	return nil, err
}
