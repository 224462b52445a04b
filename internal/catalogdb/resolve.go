package catalogdb

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// foldBatch is how many publications have their manifests fetched in one request.
const foldBatch = 256

// An IncompleteError says that a dataset's files are known only in part.
type IncompleteError struct{ cause error }

func (e *IncompleteError) Error() string {
	return "its list of files is incomplete: " + e.cause.Error()
}
func (e *IncompleteError) Unwrap() error { return e.cause }

// SplitIncomplete tells an error of [Catalog.Resolve] after which a dataset's known files can still be
// used from one after which they cannot.
func SplitIncomplete(err error) (incomplete, fatal error) {
	if errors.As(err, new(*IncompleteError)) {
		return err, nil
	}
	return nil, err
}

// Resolve applies the publications whose manifests have not been applied yet. If some cannot be
// had or are refused, it applies the others and returns an [*IncompleteError].
func (c *Catalog) Resolve(ctx context.Context, name Name, fetch Fetch) error {
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || s.isComplete() {
		return err
	}
	if s.Closing != nil && !s.Closing.Settled {
		if err := c.applyClosing(name, s.Closing.Head); err != nil {
			return err
		}
	}
	r := &resolver{Catalog: c, name: name, fetch: fetch}
	var batch []pendingList
	for p, err := range c.unfoldedLists(s) {
		batch = append(batch, p)
		if err == nil && len(batch) == foldBatch {
			err, batch = r.resolve(ctx, batch), batch[:0]
		}
		if err != nil {
			return err
		}
	}
	if err := r.resolve(ctx, batch); err != nil || r.incomplete != nil || !c.HasGaps(name) {
		return cmp.Or(err, r.incomplete)
	}
	return c.missingParentError(name)
}

// unfoldedLists yields the publications that were not folded when a summary was read, and still are not.
func (c *Catalog) unfoldedLists(s summary) iter.Seq2[pendingList, error] {
	if s.Closing != nil || int64(len(s.Waiting)) != s.Unfolded {
		return unfolded.Values(c.db, folderOf(s.Name))
	}
	return func(yield func(pendingList, error) bool) {
		for _, r := range slices.SortedFunc(slices.Values(s.Waiting), rank.compare) {
			if p, found, err := unfolded.Get(c.db, folderOf(s.Name)+"/"+r.key()); (found || err != nil) && !yield(p, err) {
				return
			}
		}
	}
}

type resolver struct {
	*Catalog
	name       Name
	fetch      Fetch
	incomplete error

	steps   []foldStep // that share a transaction
	entries int
}

func (r *resolver) resolve(ctx context.Context, batch []pendingList) error {
	fetchErr := r.Ensure(ctx, r.name, namedPages(batch), r.fetch)
	for _, p := range batch {
		entryPages, err := r.entryPages(ctx, r.name, p, r.fetch)
		if errors.Is(err, errkind.ErrNotFound) {
			err = cmp.Or(fetchErr, err)
		}
		if errors.Is(err, errkind.ErrInvalid) {
			err = errors.New(err.Error()) // the publisher's fault, not the caller's
		}
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			if r.incomplete == nil {
				r.incomplete = r.missingListError(r.name, p.Rank.ID, err)
			}
		} else if err := r.add(ctx, p, entryPages); err != nil {
			return err
		}
	}
	return r.flush()
}

func (r *resolver) add(ctx context.Context, p pendingList, entryPages []chunk.Hash) error {
	for i := p.Steps; i < len(entryPages); i++ {
		page, err := r.Page(r.name, entryPages[i])
		if err = cmp.Or(ctx.Err(), err); err == nil && r.entries+len(page.Entries) > manifest.MaxEntries {
			err = r.flush()
		}
		if err != nil {
			return err
		}
		r.steps, r.entries = append(r.steps, foldStep{p.Rank, i, page}), r.entries+len(page.Entries)
	}
	r.steps = append(r.steps, foldStep{p.Rank, len(entryPages), nil})
	return nil
}

func (r *resolver) flush() error {
	if len(r.steps) == 0 {
		return nil
	}
	held, err := r.applySteps(r.name, r.steps)
	r.steps, r.entries = nil, 0
	if len(held) > 0 {
		r.Holdings.Carried(r.name, held)
	}
	if r.OnFolded != nil {
		r.OnFolded(r.name)
	}
	return err
}

// entryPages returns a publication's pages of entries, once all are here and well formed. A manifest
// is applied whole or not at all.
func (c *Catalog) entryPages(ctx context.Context, name Name, p pendingList, fetch Fetch) ([]chunk.Hash, error) {
	entryPages := p.Pages
	if p.Indexed {
		entryPages = nil
		for _, id := range p.Pages {
			index, err := c.Page(name, id)
			if err != nil {
				return nil, err
			}
			entryPages = append(entryPages, index.Pages...)
		}
		if err := c.Ensure(ctx, name, namedPages([]pendingList{{Pages: entryPages}}), fetch); err != nil {
			return nil, err
		}
	}
	var files int64
	for _, id := range entryPages {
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
	return entryPages, nil
}

// namedPages returns those that publications name themselves.
func namedPages(publications []pendingList) (wanted []manifest.Blob) {
	for _, p := range publications {
		for _, id := range p.Pages {
			wanted = append(wanted, manifest.Blob{ID: id})
		}
	}
	return wanted
}
