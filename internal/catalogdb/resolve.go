package catalogdb

import (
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

// An IncompleteError means that this site knows only some of a dataset's files, because a publication or its list is
// missing or was refused.
type IncompleteError struct{ cause error }

func (e *IncompleteError) Error() string {
	return "its list of files is incomplete: " + e.cause.Error()
}

func (e *IncompleteError) Unwrap() error { return e.cause }

// SplitIncomplete sorts an error from [Catalog.Resolve] into one of two results. After an incomplete error, the files
// that are known can still be used. After a fatal error they cannot.
func SplitIncomplete(err error) (incomplete, fatal error) {
	if errors.As(err, new(*IncompleteError)) {
		return err, nil
	}
	return nil, err
}

// Resolve brings a dataset's index up to date: it fetches and folds the lists of the publications that are not folded
// yet. If some lists cannot be fetched or are malformed, or a publication has not arrived, Resolve folds the other
// lists and returns an [*IncompleteError].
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
	for list, err := range c.unfoldedLists(s) {
		if err != nil {
			return err
		}
		batch = append(batch, list)
		if len(batch) == foldBatch {
			if err := r.resolve(ctx, batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	if err := r.resolve(ctx, batch); err != nil {
		return err
	}

	if r.incomplete != nil {
		return r.incomplete
	}
	if c.HasGaps(name) {
		return c.missingParentError(name)
	}
	return nil
}

// unfoldedLists yields the lists of a dataset that are queued to be folded, lowest rank first. If the summary names
// them all, it looks each one up instead of scanning the table.
func (c *Catalog) unfoldedLists(s summary) iter.Seq2[pendingList, error] {
	if s.Closing != nil || int64(len(s.Waiting)) != s.Unfolded {
		return unfolded.Values(c.db, folderOf(s.Name))
	}
	return func(yield func(pendingList, error) bool) {
		for _, r := range slices.SortedFunc(slices.Values(s.Waiting), rank.compare) {
			list, found, err := unfolded.Get(c.db, rankKey(s.Name, r))
			if (found || err != nil) && !yield(list, err) {
				return
			}
		}
	}
}

// A resolver holds the state of one call of [Catalog.Resolve]. It groups small pages into one transaction.
type resolver struct {
	*Catalog
	name       Name
	fetch      Fetch
	incomplete error // about the first list that could not be folded

	steps   []foldStep // for the next transaction
	entries int        // in those steps
}

// resolve fetches and folds a batch of lists. It skips a list that is missing or malformed, and sets r.incomplete.
func (r *resolver) resolve(ctx context.Context, batch []pendingList) error {
	fetchErr := r.Ensure(ctx, r.name, namedPages(batch), r.fetch)
	for _, list := range batch {
		pages, err := r.entryPages(ctx, r.name, list, r.fetch)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			r.noteUnusable(list, err, fetchErr)
			continue
		}
		if err := r.add(ctx, list, pages); err != nil {
			return err
		}
	}
	return r.flush()
}

// noteUnusable records why a list cannot be folded, unless an earlier list has failed already.
func (r *resolver) noteUnusable(list pendingList, cause, fetchErr error) {
	if r.incomplete != nil {
		return
	}
	if errors.Is(cause, errkind.ErrNotFound) && fetchErr != nil {
		cause = fetchErr // the failed fetch explains why the page is absent
	}
	if errors.Is(cause, errkind.ErrInvalid) {
		cause = errors.New(cause.Error()) // drop the kind: the publisher is at fault, and not the caller
	}
	r.incomplete = r.missingListError(r.name, list.Rank.ID, cause)
}

// add queues the remaining steps of folding one list. It flushes whenever a transaction would otherwise have more
// entries than a full page.
func (r *resolver) add(ctx context.Context, list pendingList, pages []chunk.Hash) error {
	for i := list.Steps; i < len(pages); i++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		page, err := r.Page(r.name, pages[i])
		if err != nil {
			return err
		}

		if r.entries+len(page.Entries) > manifest.MaxEntries {
			if err := r.flush(); err != nil {
				return err
			}
		}
		r.steps = append(r.steps, foldStep{rank: list.Rank, number: i, page: page})
		r.entries += len(page.Entries)
	}

	r.steps = append(r.steps, foldStep{rank: list.Rank, number: len(pages)})
	return nil
}

// flush applies the queued steps in one transaction, and then notifies Holdings and OnFolded.
func (r *resolver) flush() error {
	if len(r.steps) == 0 {
		return nil
	}

	held, err := r.applySteps(r.name, r.steps)
	r.steps = nil
	r.entries = 0

	if len(held) > 0 {
		r.Holdings.Carried(r.name, held)
	}
	if r.OnFolded != nil {
		r.OnFolded(r.name)
	}
	return err
}

// entryPages returns the IDs of a list's pages of entries. The caller must have fetched the pages that the record
// names; if those are index pages, entryPages fetches the pages that they list. It fails unless every page is stored
// and well formed, so that a list is folded either completely or not at all.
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

// namedPages returns the pages that the publications' records name directly, as blobs to fetch.
func namedPages(publications []pendingList) (wanted []manifest.Blob) {
	for _, p := range publications {
		for _, id := range p.Pages {
			wanted = append(wanted, manifest.Blob{ID: id})
		}
	}
	return wanted
}
