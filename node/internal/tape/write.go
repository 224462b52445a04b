package tape

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/wake"
)

// gather is how long files that have just come wait for others to share a batch.
const gather = time.Second

// A writeFailure is why a dataset is not getting onto tape.
type writeFailure struct {
	error
	since    time.Time
	failures int
}

// Notice is told that more of a dataset may have to be archived.
func (a *Archive) Notice(name catalog.Name) {
	if a.Exists() {
		a.schedule(name, gather)
	}
}

func (a *Archive) schedule(name catalog.Name, after time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if at, known := a.due[name]; !known || time.Until(at) > after && a.troubles[name].error == nil {
		a.due[name] = time.Now().Add(after)
	}
	a.bell.Notify()
}

// Trouble returns for how long and why a dataset has not been getting onto tape, if that is so.
func (a *Archive) Trouble(name catalog.Name) (time.Duration, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return time.Since(a.troubles[name].since), a.troubles[name].error
}

// Alarm returns one of the troubles, or nil.
func (a *Archive) Alarm() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.troubles) == 0 {
		return nil
	}
	name := slices.Min(slices.Collect(maps.Keys(a.troubles)))
	return fmt.Errorf("%s cannot be archived: %w", name, a.troubles[name].error)
}

// Write archives what is due, until ctx ends.
func (a *Archive) Write(ctx context.Context) {
	for pause := time.Duration(0); a.bell.Wait(ctx, pause); {
		var name catalog.Name
		name, pause = a.next()
		if name == "" {
			continue
		}
		waiting, err := a.write(ctx, name)
		if ctx.Err() != nil {
			return
		}
		if pause := a.conclude(name, err); err != nil {
			a.schedule(name, pause)
		} else if waiting {
			a.schedule(name, a.config.Poll.Duration)
		}
	}
}

func (a *Archive) next() (name catalog.Name, pause time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	pause = 24 * time.Hour
	for each, at := range a.due {
		if left := time.Until(at); left < pause {
			name, pause = each, left
		}
	}
	if pause > 0 {
		return "", pause
	}
	delete(a.due, name)
	return name, 0
}

func (a *Archive) conclude(name catalog.Name, err error) (pause time.Duration) {
	a.mu.Lock()
	t := a.troubles[name]
	changed := (t.error == nil) != (err == nil)
	delete(a.troubles, name)
	if err != nil {
		if changed {
			t.since = time.Now()
			a.Log.Warn("cannot archive", "dataset", name, "reason", err)
		}
		a.troubles[name] = writeFailure{err, t.since, t.failures + 1}
	}
	a.mu.Unlock()
	if changed {
		a.Site.Changed(name)
	}
	return wake.Backoff(t.failures+1, max(a.config.Poll.Duration, 10*time.Minute))
}

// write archives what is pledged and on disk, and reports whether some of it is pending. It asks before it writes,
// so nothing need be stored about a batch that a crash may interrupt.
func (a *Archive) write(ctx context.Context, name catalog.Name) (waiting bool, err error) {
	if err := a.writeLock.acquire(ctx); err != nil {
		return false, err
	}
	defer a.writeLock.release()

	pledged := a.Site.Assigned(name)
	if len(pledged) == 0 && !a.Has(name) {
		return false, nil
	}
	if !a.Has(name) && !a.audited[name] { // the database may be a new one
		if err := a.Audit(ctx, name, func(manifest.Item) {}); err != nil {
			return false, err
		}
		a.audited[name] = true
	}
	if err := a.findBad(name); err != nil {
		return false, err
	}
	parts, err := a.untaped(name)
	if err != nil {
		return false, err
	}
	var failed error
	err = a.inBatches(name, parts, func(item manifest.Item) bool {
		held, _ := a.Copies.Held(name, item.Page) // a failure shows at the next read
		// Content that is there may have moved to another page, with new attributes.
		if a.Holds(name, item.Entry) {
			return true
		}
		return held.Covers(item.Chunks) && (pledged.Covers(decide.ShardOf(item.Path)) || a.isBad(name, item.Hash))
	}, func(items []manifest.Item) error {
		left, err := a.writeBatch(ctx, name, items)
		waiting = waiting || left
		if errors.As(err, new(writeError)) { // which need not keep the other batches out
			failed, err = err, nil
		}
		return err
	})
	return waiting, errors.Join(err, failed)
}

// A writeError is a failure of the archive command, as opposed to one of the status command or the database.
type writeError struct{ error }

func (a *Archive) writeBatch(ctx context.Context, name catalog.Name, items []manifest.Item) (waiting bool, _ error) {
	reports, err := a.refreshStatus(ctx, name, items)
	if err != nil {
		return false, err
	}
	var requests []request
	var sent []manifest.Item
	var unsound error
	for i, item := range items {
		waiting = waiting || reports[i].State == pending
		bad := a.isBad(name, item.Hash)
		if reports[i].State != missing && !bad {
			continue
		}
		location, there := a.Site.Location(name, item)
		if !there {
			continue
		}

		if bad || reports[i].differs {
			if err := a.Site.CheckFile(ctx, name, item); err != nil {
				unsound = writeError{fmt.Errorf("%s does not replace the archive's copy: %w", location, err)}
				continue
			}
		}

		sent = append(sent, item)
		r := requestFor(name, item.Entry)
		r.Location = text.Path(location)
		if !slices.ContainsFunc(requests, func(twin request) bool { return twin.Key == r.Key }) {
			requests = append(requests, r)
		}
	}
	if len(sent) == 0 {
		return waiting, unsound
	}

	runErr, err := a.store(ctx, name, sent, requests)
	if err == nil {
		reports, err = a.refreshStatus(ctx, name, sent)
	}
	if i := slices.IndexFunc(reports, func(r report) bool { return r.State == missing }); err == nil && runErr == nil && i >= 0 {
		runErr = fmt.Errorf("the archive took %q, and then said that it is missing or differs", sent[i].Path)
	}
	if err == nil && runErr != nil {
		err = writeError{runErr}
	}
	if err == nil {
		err = unsound
	}
	return waiting || slices.ContainsFunc(reports, func(r report) bool { return r.State == pending }), err
}
