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
	// maxAttempts is how many times the recall command is run for a file before the recall fails.
	maxAttempts = 3
	// wrongAttempts is how many of these attempts must bring wrong bytes before the copy on tape is marked bad.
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
	// done is called once, with the result of the recall.
	done func(error)

	// wrongReads counts the attempts that brought wrong bytes.
	wrongReads int
	// err is the result of the latest attempt.
	err error
}

func (t *target) key() string { return rowKey(t.dataset, t.Entry.Hash) }

// recalledName returns the name that a recalled file has on disk.
func recalledName(name catalog.Name, hash chunk.Hash) string {
	return datasetKey(name) + "-" + hash.String()
}

// recallInto recalls a batch into the folder at path, hashes each file, and records the results in the index. It
// retries the files that do not come back right. It calls afterFirstRun once, when the command's first run has ended
// or cannot start.
func (a *Archive) recallInto(ctx context.Context, path string, batch []*target, afterFirstRun func()) {
	dir, err := a.makeFolder(path)
	if err != nil {
		afterFirstRun()
		for _, t := range batch {
			t.done(err)
		}
		return
	}
	defer dir.Close()

	for attempt := 1; len(batch) > 0; attempt++ {
		runErr := a.runRecall(ctx, dir, path, batch)
		if attempt == 1 {
			afterFirstRun()
		}

		batch = a.checkRecalled(ctx, dir, batch, runErr, attempt == maxAttempts)

		// A command may stop at the first file that it cannot read, so that file goes last the next time.
		if runErr != nil && len(batch) > 1 {
			batch = slices.Concat(batch[1:], batch[:1])
		}
	}
}

// runRecall runs the recall command once for a batch. The files go into dir, whose path is given.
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

// checkRecalled hashes the files that one run of the command brought. It returns the files to try again, and calls done
// for all the others.
func (a *Archive) checkRecalled(
	ctx context.Context, dir disk.Dir, batch []*target, runErr error, lastAttempt bool,
) []*target {
	var again, good, failed []*target
	for _, t := range batch {
		t.err = a.hashRecalled(ctx, dir, t, runErr)
		wrong := errors.Is(t.err, ErrWrong)
		incomplete := errors.As(t.err, new(incompleteError))
		if wrong {
			t.wrongReads++
		}

		switch {
		case t.err == nil:
			good = append(good, t)
			t.done(nil)
		case ctx.Err() != nil:
			t.done(context.Cause(ctx))
		case !wrong && !incomplete: // The fault is in this site's disk, and not in the archive.
			t.done(t.err)
		case t.wrongReads < wrongAttempts && !lastAttempt:
			again = append(again, t)
		default:
			if wrong && t.wrongReads < wrongAttempts {
				t.err = incompleteError{errors.New("its recall failed twice, and brought other bytes once")}
			}
			failed = append(failed, t)
		}
	}

	if err := a.recordReads(slices.Concat(good, failed)); err != nil {
		a.Log.Warn("cannot record the results of recalls from the archive", "reason", err)
	}
	for _, t := range failed {
		t.done(t.err)
	}
	return again
}

// hashRecalled checks one recalled file. It returns nil if the file has the published bytes, even if the command
// failed. It returns [ErrWrong] only if the command succeeded and the file is not too short. Any other fault of the
// recall is an incompleteError.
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

// recordReads durably records how some recalls ended. A good recall proves a copy and clears its bad mark. Wrong bytes
// mark the copy bad. Any other failure only takes the copy's proof away.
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
			outdated := !found || !old.sameCopy(t.file)
			provenAgain := t.err == nil && old.Proven
			if outdated || provenAgain {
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
		a.Log.Warn("files came back from the archive with wrong bytes, and no longer count as copies",
			"dataset", name, "files", len(hashes))
		err = errors.Join(err, a.stopCounting(name, hashes), a.refreshBad(name))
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
		f.Bad = false
		f.Failures = 0
		f.Failed = 0
		return f
	}

	f.Bad = f.Bad || errors.Is(err, ErrWrong)
	f.Failures++
	f.Failed = time.Now().UnixMilli()
	return f
}
