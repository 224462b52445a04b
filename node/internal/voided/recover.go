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
	// Publications are void ones of From, the latest first. Of several at one path, the latest counts.
	Publications []catalogdb.VoidPublication
	Selection    query.Selection
	// Replace lets a file take the place of another that Into has at its path.
	Replace bool
	Claim   transfer.Requester
	// Failed is told of each file that cannot be brought back. The path is empty for a whole publication.
	Failed func(path string, reason error)
}

// Recover fetches voided files into this site's replica of a dataset, and adds them to its draft. It returns how many
// of them the dataset has already. It needs memory for each path.
func (s *Service) Recover(ctx context.Context, request Request, draft *replica.Draft) (unchanged int64, _ error) {
	r := &recovery{Service: s, Request: request, draft: draft, seen: map[chunk.Hash]bool{}}
	for _, p := range request.Publications {
		if err := r.recoverPublication(ctx, p); err != nil {
			return 0, err
		}
	}
	return r.unchanged, nil
}

// A recovery is one call of Recover.
type recovery struct {
	*Service
	Request
	draft *replica.Draft
	// seen has the hashes of the paths on which a later publication has spoken.
	seen      map[chunk.Hash]bool
	unchanged int64
}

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

// wants decides whether an entry is published again.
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

// recoverPage fetches some entries of one page, and drafts those that have arrived.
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

// fetch brings files into the replica from wherever they lie, and returns their places there by path.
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
		Dataset: r.From, Want: query.Selections{{}}, Requester: r.Claim,
		Import: &transfer.Import{Files: files, Into: r.Into, Imported: imported},
	}

	for {
		var tracker transfer.Tracker
		err := r.Transfer.Copy(ctx, request, &tracker)
		busy := errors.Is(err, disk.ErrLocked) // a subscription or a job is at work in the replica
		if !busy || !wake.Sleep(ctx, 100*time.Millisecond) {
			return places, tracker.Progress().Problems, err
		}
	}
}

func reasonFor(path string, problems []transfer.Problem) error {
	for _, problem := range problems {
		if problem.Path == path {
			return problem.Err
		}
	}
	return errNotFetched
}
