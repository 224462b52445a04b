package voided

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer"
)

var (
	errPathTaken  = errors.New("the dataset has another file at its path; --replace replaces that")
	errNotFetched = errors.New("it could not be fetched")
)

// A Request says which voided files go into which dataset.
type Request struct {
	From, Into catalog.Name
	// Publications are void publications of From, the latest first. If several have the same path, the latest wins.
	Publications []catalogdb.VoidPublication
	Selection    query.Selection
	// Replace allows a file to replace a different file that Into has at the same path.
	Replace bool
	// Requester says on whose behalf the files are fetched.
	Requester transfer.Requester
	// Failed is called for each file that cannot be recovered. The path is empty if a whole publication failed.
	Failed func(path string, reason error)
}

// Recover fetches voided files into this site's replica of request.Into, and adds them to the draft. It returns how
// many of the files that dataset has already. Its memory use grows with the number of paths.
func (s *Service) Recover(ctx context.Context, request Request, draft *replica.Draft) (unchanged int64, _ error) {
	r := &recovery{Service: s, Request: request, draft: draft, seen: map[chunk.Hash]bool{}}
	for _, p := range request.Publications {
		if err := r.recoverPublication(ctx, p); err != nil {
			return 0, err
		}
	}
	return r.unchanged, nil
}

// A recovery is the state of one call of Recover.
type recovery struct {
	*Service
	Request
	draft *replica.Draft
	// seen has the hash of each path met so far. An entry for such a path in an earlier publication is outdated.
	seen map[chunk.Hash]bool
	// unchanged counts the files that the target dataset has already.
	unchanged int64
}

// recoverPublication recovers the wanted files of one publication, a page of its list at a time.
func (r *recovery) recoverPublication(ctx context.Context, p catalogdb.VoidPublication) error {
	var batch []manifest.Item
	for item, err := range r.Files(ctx, r.From, p) {
		if err != nil {
			r.Failed("", err)
			break
		}
		if len(batch) > 0 && batch[0].Page != item.Page {
			if err := r.recoverPage(ctx, p, batch); err != nil {
				return err
			}
			batch = nil
		}

		wanted, err := r.wants(item.Entry)
		if err != nil {
			return err
		}
		if wanted {
			batch = append(batch, item)
		}
	}
	return r.recoverPage(ctx, p, batch)
}

// wants reports whether an entry should be published again. It also counts an entry that is there already, and reports
// a failure for an entry whose path is taken.
func (r *recovery) wants(entry *manifest.Entry) (bool, error) {
	key := chunk.Sum([]byte(entry.Path))
	superseded := r.seen[key]
	r.seen[key] = true
	if superseded || entry.Kind == manifest.Withdrawn || !r.Selection.Passes(entry, r.Catalog.Attrs(r.From)) {
		return false, nil
	}

	same, taken, err := r.Present(r.Into, entry)
	switch {
	case err != nil:
		return false, err
	case same:
		r.unchanged += entry.Totals().Files
		return false, nil
	case taken && !r.Replace:
		r.Failed(entry.Path, errPathTaken)
		return false, nil
	default:
		return true, nil
	}
}

// recoverPage fetches the files of some entries of one page, and adds the files that arrive to the draft.
func (r *recovery) recoverPage(ctx context.Context, p catalogdb.VoidPublication, items []manifest.Item) error {
	if len(items) == 0 {
		return context.Cause(ctx)
	}
	part := catalogdb.Part{Page: items[0].Page}
	entries := make([]manifest.Entry, len(items))
	for i, item := range items {
		part.Include(item)
		entries[i] = *item.Entry
	}

	release, err := r.Copies.PrepareImport(ctx, r.Into, entries)
	if err != nil {
		return err
	}
	defer release()

	files := catalogdb.Snapshot{Version: catalogdb.VersionAfter(p.ID), Parts: []catalogdb.Part{part}}
	places, problems, err := r.fetch(ctx, files)
	if err != nil {
		return err
	}

	for _, item := range items {
		place, arrived := places[item.Path]
		if !arrived {
			r.Failed(item.Path, reasonFor(item.Path, problems))
			continue
		}
		if err := r.Copies.CopyChunkHashes(ctx, r.From, r.Into, item); err != nil {
			return err
		}
		if err := r.draft.Add(*item.Entry, &place); err != nil {
			return err
		}
	}
	return nil
}

// fetch copies files into the replica from any holder. It returns where each file was put, by path, and the problems
// with the files that could not be fetched.
func (r *recovery) fetch(
	ctx context.Context, files catalogdb.Snapshot,
) (map[string]replica.Place, []transfer.Problem, error) {
	var mu sync.Mutex
	places := map[string]replica.Place{}
	imported := func(item manifest.Item, place replica.Place) {
		mu.Lock()
		defer mu.Unlock()
		places[item.Path] = place
	}
	request := transfer.Request{
		Dataset:   r.From,
		Want:      query.Selections{{}},
		Requester: r.Requester,
		Import:    &transfer.Import{Files: files, Into: r.Into, Imported: imported},
	}

	for {
		var tracker transfer.Tracker
		err := r.Transfer.Copy(ctx, request, &tracker)
		busy := errors.Is(err, disk.ErrLocked) // A subscription or a job is writing to the replica.
		if !busy || !wake.Sleep(ctx, 100*time.Millisecond) {
			return places, tracker.Progress().Problems, err
		}
	}
}

// reasonFor returns why the file at path was not fetched.
func reasonFor(path string, problems []transfer.Problem) error {
	for _, problem := range problems {
		if problem.Path == path {
			return problem.Err
		}
	}
	return errNotFetched
}
