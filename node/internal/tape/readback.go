package tape

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/text"
)

const (
	// maxAttempts is how often a file is recalled before its recall fails.
	maxAttempts = 3
	// wrongAttempts is how many of those recalls must bring wrong bytes before the copy on tape is marked bad.
	wrongAttempts = 2
)

// ErrWrong says that the archive returned a whole file whose bytes are not the published ones.
var ErrWrong = errors.New("it came back with other bytes than were published")

// An incompleteError says that a recall failed or was cut short, which shows nothing about the bytes on tape.
type incompleteError struct{ error }

// A target is one file to recall and hash.
type target struct {
	file
	dataset catalog.Name
	// done is told once how the recall ended.
	done func(error)

	wrong int
	err   error
}

func (t *target) key() string { return key(t.dataset, t.Entry.Hash) }

// recalledName returns the name that a recalled file has on disk.
func recalledName(name catalog.Name, hash chunk.Hash) string {
	return datasetKey(name) + "-" + hash.String()
}

// recallInto recalls a batch into a folder and hashes it. It tries again the files that do not come back right, and
// records what the recalls showed. It calls ran once, when the first run of the command has ended.
func (a *Archive) recallInto(ctx context.Context, path string, batch []*target, ran func()) {
	dir, err := a.makeFolder(path)
	if err != nil {
		ran()
		for _, t := range batch {
			t.done(err)
		}
		return
	}
	defer dir.Close()

	for attempt := 1; len(batch) > 0; attempt++ {
		runErr := a.runRecall(ctx, dir, path, batch)
		if attempt == 1 {
			ran()
		}

		batch = a.checkRecalled(ctx, dir, batch, runErr, attempt == maxAttempts)

		// A command may stop at the first file that it cannot read, so that file goes last the next time.
		if runErr != nil && len(batch) > 1 {
			batch = slices.Concat(batch[1:], batch[:1])
		}
	}
}

// makeFolder opens one of the archive's own folders in the storage root.
func (a *Archive) makeFolder(path string) (disk.Dir, error) {
	if err := a.Root.Online(); err != nil {
		return nil, err
	}
	return a.Root.Disk.Make(path, 0o700)
}

// emptyFolder deletes the files in one of the archive's own folders.
func (a *Archive) emptyFolder(path string) {
	dir, err := a.Root.Disk.Open(path)
	if err != nil {
		return
	}
	defer dir.Close()

	for entry, err := range dir.List() {
		if err == nil {
			_ = dir.Remove(entry.Name) // The next start tries again.
		}
	}
}

func (a *Archive) runRecall(ctx context.Context, dir disk.Dir, path string, batch []*target) error {
	requests := make([]request, len(batch))
	for i, t := range batch {
		name := recalledName(t.dataset, t.Entry.Hash)
		_ = dir.Remove(name) // There is a file only if an earlier attempt left one.

		requests[i] = requestFor(t.dataset, &t.Entry)
		requests[i].Location = text.Path(filepath.Join(path, name))
		requests[i].Volume = t.Volume
	}

	_, err := a.run(ctx, a.config.Recall, requests)
	return err
}

// checkRecalled hashes the files that one run of the command brought, and returns the files to try again.
func (a *Archive) checkRecalled(ctx context.Context, dir disk.Dir, batch []*target, runErr error, last bool) []*target {
	var again, good, failed []*target
	for _, t := range batch {
		t.err = a.hashRecalled(ctx, dir, t, runErr)
		wrong := errors.Is(t.err, ErrWrong)
		incomplete := errors.As(t.err, new(incompleteError))
		if wrong {
			t.wrong++
		}

		switch {
		case t.err == nil:
			good = append(good, t)
			t.done(nil)
		case ctx.Err() != nil:
			t.done(context.Cause(ctx))
		case !wrong && !incomplete: // The fault is in this site's disk, and not in the archive.
			t.done(t.err)
		case t.wrong < wrongAttempts && !last:
			again = append(again, t)
		default:
			if wrong && t.wrong < wrongAttempts {
				t.err = incompleteError{errors.New("its recall failed twice, and brought other bytes once")}
			}
			failed = append(failed, t)
		}
	}

	if err := a.recordReads(slices.Concat(good, failed)); err != nil {
		a.Log.Warn("cannot record what was read from the archive", "reason", err)
	}
	for _, t := range failed {
		t.done(t.err)
	}
	return again
}

// hashRecalled returns nil for a file that came back right, whatever the command's exit status was.
func (a *Archive) hashRecalled(ctx context.Context, dir disk.Dir, t *target, runErr error) error {
	incomplete := func(reason error) error {
		if runErr != nil {
			return incompleteError{runErr}
		}
		return incompleteError{reason}
	}

	recalled, err := dir.Open(recalledName(t.dataset, t.Entry.Hash), os.O_RDONLY, 0)
	if err != nil {
		return incomplete(errors.New("the recall command did not bring it"))
	}
	defer recalled.Close()

	info, err := recalled.Stat()
	if err != nil {
		return err
	}
	if info.Size < t.Entry.Size {
		return incomplete(fmt.Errorf("the recall command brought only %d of its %d bytes", info.Size, t.Entry.Size))
	}

	if info.Size == t.Entry.Size {
		keep := func(id chunk.Hash, data []byte) error { return a.Catalog.StoreBlob(t.dataset, id, data) }
		digest, err := a.Content.Digest(ctx, chunk.Digester{Keep: keep}, recalled, info.Size)
		if err != nil || digest.Hash == t.Entry.Hash {
			return err
		}
	}

	if runErr != nil {
		return incompleteError{runErr}
	}
	return ErrWrong
}

// recordReads durably notes how some recalls ended. A good recall proves a copy and clears its bad mark, wrong bytes
// mark it bad, and any other failure only takes its proof away.
func (a *Archive) recordReads(targets []*target) error {
	// A recall that overlaps a new write of its file says nothing about the new copy.
	targets = slices.DeleteFunc(targets, a.isBeingReplaced)

	bad := map[catalog.Name][]chunk.Hash{}
	changed := map[catalog.Name]bool{}
	written := false
	err := a.DB.Update(func(tx *kv.Tx) error {
		for _, t := range targets {
			old, found, err := files.Get(tx, t.key())
			if err != nil {
				return err
			}
			if !found || !old.sameCopy(t.file) || t.err == nil && old.Proven {
				continue
			}

			f := old.afterRead(t.err)
			files.Put(tx, t.key(), f)
			written = true
			if f.Bad != old.Bad {
				changed[t.dataset] = true
			}
			if errors.Is(t.err, ErrWrong) {
				bad[t.dataset] = append(bad[t.dataset], f.Entry.Hash)
			}
		}
		return nil
	})
	if err != nil || !written {
		return err
	}

	for name, hashes := range bad {
		a.Log.Warn("files came back wrong from the archive, and do not count", "dataset", name, "files", len(hashes))
		err = errors.Join(err, a.uncount(name, hashes), a.findBad(name))
	}
	err = errors.Join(err, a.DB.Sync())
	for name := range changed {
		a.Site.Changed(name)
	}
	return err
}

// afterRead returns the row of a file whose recall has ended with err.
func (f file) afterRead(err error) file {
	f.Proven = err == nil
	if err == nil {
		f.Bad, f.Failures, f.Failed = false, 0, 0
		return f
	}

	f.Bad = f.Bad || errors.Is(err, ErrWrong)
	f.Failures++
	f.Failed = time.Now().UnixMilli()
	return f
}
