package tape

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/wake"
)

// gatherDelay is how long newly arrived files wait, so that files that arrive together are archived in one batch.
const gatherDelay = time.Second

// A writeFailure records why the latest pass of archiving a dataset failed.
type writeFailure struct {
	err error
	// since is when the first failure in a row happened, and count is how many there have been.
	since time.Time
	count int
}

// A writeError says that some files could not be archived. The other batches are still tried. Any other error, such
// as a failure of the status command or the database, ends the pass.
type writeError struct{ error }

// Notice schedules a pass of archiving for a dataset. Call it when the site has gained files or assignments.
func (a *Archive) Notice(name catalog.Name) {
	if a.Exists() {
		a.schedule(name, gatherDelay)
	}
}

// schedule has a dataset archived after a delay, or sooner if it is due sooner. A dataset that is waiting to retry a
// failure is not brought forward.
func (a *Archive) schedule(name catalog.Name, delay time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()

	due, scheduled := a.due[name]
	_, failing := a.writeFailures[name]
	if !scheduled || time.Until(due) > delay && !failing {
		a.due[name] = time.Now().Add(delay)
	}
	a.writeSignal.Notify()
}

// Trouble returns for how long archiving a dataset has been failing, and the latest error. If the error is nil, the
// duration means nothing.
func (a *Archive) Trouble(name catalog.Name) (time.Duration, error) {
	a.mu.Lock()
	defer a.mu.Unlock()

	failure := a.writeFailures[name]
	return time.Since(failure.since), failure.err
}

// Alarm returns the error of one dataset that cannot be archived, or nil if there is no such dataset.
func (a *Archive) Alarm() error {
	a.mu.Lock()
	defer a.mu.Unlock()

	if len(a.writeFailures) == 0 {
		return nil
	}
	name := slices.Min(slices.Collect(maps.Keys(a.writeFailures)))
	return fmt.Errorf("%s cannot be archived: %w", name, a.writeFailures[name].err)
}

// Write archives the datasets that are due, one at a time, until ctx ends. It retries a failed pass with growing
// pauses, and polls for pending files.
func (a *Archive) Write(ctx context.Context) {
	var pause time.Duration
	for a.writeSignal.Wait(ctx, pause) {
		var name catalog.Name
		name, pause = a.takeDue()
		if name == "" {
			continue
		}

		anyPending, err := a.writeDataset(ctx, name)
		if ctx.Err() != nil {
			return
		}

		failures := a.recordPass(name, err)
		if err != nil {
			longest := max(a.config.Poll.Duration, 10*time.Minute)
			a.schedule(name, wake.Backoff(failures, longest))
		} else if anyPending {
			a.schedule(name, a.config.Poll.Duration)
		}
	}
}

// takeDue removes and returns the dataset that is most overdue. If no dataset is due, it returns "" and the time until
// the next is.
func (a *Archive) takeDue() (name catalog.Name, pause time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()

	pause = idlePause
	for candidate, due := range a.due {
		if left := time.Until(due); left < pause {
			name = candidate
			pause = left
		}
	}
	if pause > 0 {
		return "", pause
	}
	delete(a.due, name)
	return name, 0
}

// recordPass notes how a pass of archiving ended, and returns how many passes in a row have failed.
func (a *Archive) recordPass(name catalog.Name, err error) (failures int) {
	failing := err != nil

	a.mu.Lock()
	failure, wasFailing := a.writeFailures[name]
	if failing {
		if !wasFailing {
			failure.since = time.Now()
			a.Log.Warn("cannot archive a dataset", "dataset", name, "reason", err)
		}
		failures = failure.count + 1
		a.writeFailures[name] = writeFailure{err: err, since: failure.since, count: failures}
	} else {
		delete(a.writeFailures, name)
	}
	a.mu.Unlock()

	if failing != wasFailing {
		a.Site.Changed(name)
	}
	return failures
}

// Mend runs a pass of archiving at once. It replaces the copies that the archive has lost or damaged with files from
// this site's disks.
func (a *Archive) Mend(ctx context.Context, name catalog.Name) error {
	_, err := a.writeDataset(ctx, name)
	return err
}

// writeDataset is one pass of archiving. It archives the assigned files that are on disk and not yet on tape, and
// reports whether some files are still pending.
//
// Each batch starts by asking the status command what is missing. A crash in the middle of a batch therefore needs no
// record of what was being written.
func (a *Archive) writeDataset(ctx context.Context, name catalog.Name) (anyPending bool, _ error) {
	if err := a.writeLock.acquire(ctx); err != nil {
		return false, err
	}
	defer a.writeLock.release()

	assigned := a.Site.Assigned(name)
	if len(assigned) == 0 && !a.Has(name) {
		return false, nil
	}

	// If the database has been rebuilt, the archive may have files that the index does not know.
	if !a.Has(name) && !a.audited[name] {
		if err := a.Audit(ctx, name, func(manifest.Item) {}); err != nil {
			return false, err
		}
		a.audited[name] = true
	}

	if err := a.refreshBad(name); err != nil {
		return false, err
	}
	parts, err := a.partsNotOnTape(name)
	if err != nil {
		return false, err
	}

	var lastWriteErr error
	include := func(item manifest.Item) bool { return a.needsWrite(name, item, assigned) }
	err = a.inBatches(name, parts, include, func(items []manifest.Item) error {
		batchPending, err := a.writeBatch(ctx, name, items)
		anyPending = anyPending || batchPending
		if errors.As(err, new(writeError)) {
			lastWriteErr = err
			return nil
		}
		return err
	})
	return anyPending, errors.Join(err, lastWriteErr)
}

// needsWrite reports whether an entry that does not count as on tape belongs in a batch of writeBatch.
func (a *Archive) needsWrite(name catalog.Name, item manifest.Item, assigned decide.Shards) bool {
	// The content may be on tape already, and listed in a new page because its attributes have changed. The status
	// check at the start of the batch then makes the entry count.
	if a.Holds(name, item.Entry) {
		return true
	}

	onDisk, _ := a.Copies.Held(name, item.Page) // The next read of the database reports a failure.
	if !onDisk.Covers(item.Chunks) {
		return false
	}
	return assigned.Covers(decide.ShardOf(item.Path)) || a.isBad(name, item.Hash)
}

// writeBatch archives the entries whose copies are missing or bad, and reports whether some entries are pending.
func (a *Archive) writeBatch(ctx context.Context, name catalog.Name, items []manifest.Item) (anyPending bool, _ error) {
	reports, err := a.refreshStatus(ctx, name, items)
	if err != nil {
		return false, err
	}
	anyPending = indexOfState(reports, pending) >= 0

	toWrite, requests, damagedErr := a.chooseWrites(ctx, name, items, reports)
	if len(toWrite) == 0 {
		return anyPending, damagedErr
	}

	runErr, err := a.runArchive(ctx, name, toWrite, requests)
	if err != nil {
		return anyPending, err
	}

	// Even a command that failed may have archived some of the files.
	reports, err = a.refreshStatus(ctx, name, toWrite)
	anyPending = anyPending || indexOfState(reports, pending) >= 0
	if err != nil {
		return anyPending, err
	}
	if runErr != nil {
		return anyPending, writeError{runErr}
	}
	if i := indexOfState(reports, missing); i >= 0 {
		err := fmt.Errorf("the archive took %q, and then said that it is missing or differs", toWrite[i].Path)
		return anyPending, writeError{err}
	}
	return anyPending, damagedErr
}

// indexOfState returns the index of the first report with a state, or -1.
func indexOfState(reports []report, s state) int {
	return slices.IndexFunc(reports, func(r report) bool { return r.State == s })
}

// chooseWrites returns the entries to archive, and one request for each distinct content among them.
//
// A file that would overwrite a copy on tape is hashed first, because that copy may be the last good one. A file that
// fails this check is left out, and the error names it.
func (a *Archive) chooseWrites(
	ctx context.Context, name catalog.Name, items []manifest.Item, reports []report,
) (toWrite []manifest.Item, requests []request, damagedErr error) {
	requested := map[chunk.Hash]bool{}
	for i, item := range items {
		bad := a.isBad(name, item.Hash)
		if reports[i].State != missing && !bad {
			continue
		}
		location, found := a.Site.Location(name, item)
		if !found {
			continue
		}

		if bad || reports[i].differs {
			if err := a.Site.CheckFile(ctx, name, item); err != nil {
				damagedErr = writeError{fmt.Errorf("%s does not replace the archive's copy: %w", location, err)}
				continue
			}
		}

		toWrite = append(toWrite, item)
		if !requested[item.Hash] {
			requested[item.Hash] = true
			req := requestFor(name, item.Entry)
			req.Location = text.Path(location)
			requests = append(requests, req)
		}
	}
	return toWrite, requests, damagedErr
}

// runArchive runs the archive command, and drops what the index knew about any copies that the command overwrites.
// The command's failure is returned as runErr, and the database's failure as dbErr.
func (a *Archive) runArchive(
	ctx context.Context, name catalog.Name, items []manifest.Item, requests []request,
) (runErr, dbErr error) {
	keys := map[string]bool{}
	for _, item := range items {
		keys[rowKey(name, item.Hash)] = true
	}
	a.setReplacing(keys)
	defer a.setReplacing(nil)

	_, runErr = a.run(ctx, a.config.Archive, requests)

	dbErr = a.DB.Update(func(tx *kv.Tx) error {
		for key := range keys {
			f, found, err := files.Get(tx, key)
			if err != nil {
				return err
			}
			if !found {
				continue
			}

			if runErr == nil {
				files.Delete(tx, key) // The status command decides afresh whether the new copy counts.
				continue
			}
			// The failed command may or may not have overwritten this copy, so the copy loses its proof.
			f.Proven = false
			f.Written = time.Now().UnixNano()
			files.Put(tx, key, f)
		}
		return nil
	})
	return runErr, dbErr
}

func (a *Archive) setReplacing(keys map[string]bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.replacing = keys
}

// isBeingReplaced reports whether the archive command is overwriting a target's copy now.
func (a *Archive) isBeingReplaced(t *target) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.replacing[t.key()]
}
