package description

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// gatherTime lets a burst of changes share one round.
	gatherTime = 300 * time.Millisecond
	// A round has up to roundSize datasets, and writes the notes of writersAtOnce at a time.
	roundSize, writersAtOnce = 256, 8
	// While only the holdings change, as they do throughout a transfer, the marker is renewed once in markEvery.
	markEvery = 30 * time.Second
	// backlogTime is how long a node that is closing spends on datasets that it has not touched.
	backlogTime = 3 * time.Second
)

// Run keeps the description up to date until ctx ends. If thorough is set, it first looks for what an earlier run left
// undone, which reads a few rows for each dataset and nothing of the pool.
func (d *Describer) Run(ctx context.Context, thorough bool) {
	failures := 0
	for wait := gatherTime; d.wake.Wait(ctx, wait) && wake.Sleep(ctx, gatherTime); {
		markerDue, err := d.flush(ctx, false)
		if err == nil {
			err = d.catchUp(ctx, thorough)
		}

		switch {
		case d.noteOutcome(err) != nil:
			failures++
			wake.Sleep(ctx, wake.Backoff(failures, time.Minute))
			wait = 0
		case markerDue:
			failures, thorough, wait = 0, false, markEvery
		default:
			failures, thorough, wait = 0, false, 24*time.Hour
		}
	}
}

// Describe makes a dataset's notes durable before it returns, or removes them if nothing of the dataset is left.
func (d *Describer) Describe(ctx context.Context, name catalog.Name) error {
	_, err := d.round(ctx, map[catalog.Name]change{name: {lists: true}}, false)
	if err != nil {
		d.mark(name, change{lists: true})
	}
	return err
}

// Close writes all that has changed while the node ran, and spends a little time on any backlog. Run must have ended.
func (d *Describer) Close() error {
	d.mu.Lock()
	changed := len(d.dirty) > 0
	d.mu.Unlock()
	if !changed && !d.checked {
		return nil
	}
	if _, err := d.flush(context.Background(), true); err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(context.Background(), backlogTime)
	defer cancel()
	if err := d.catchUp(ctx, false); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil
}

// flush describes the datasets that have changed, and reports whether the marker is still to be renewed.
func (d *Describer) flush(ctx context.Context, last bool) (markerDue bool, err error) {
	d.mu.Lock()
	dirty, retry := d.dirty, d.retryWithheld
	d.dirty, d.retryWithheld = map[catalog.Name]change{}, false
	d.mu.Unlock()

	names := slices.Sorted(maps.Keys(dirty))
	for first := true; first || len(names) > 0; first = false {
		count := min(len(names), roundSize)
		changes := map[catalog.Name]change{}
		for _, name := range names[:count] {
			changes[name] = dirty[name]
		}

		markerDue, err = d.round(ctx, changes, last)
		if err != nil {
			for _, name := range names {
				d.mark(name, dirty[name])
			}
			return false, err
		}
		names = names[count:]
	}

	if retry && !last {
		return markerDue, d.readWithheld(ctx)
	}
	return markerDue, nil
}

// round brings the notes of some datasets up to date, and reports whether the marker is still to be renewed. If last is
// set, the marker does not wait.
func (d *Describer) round(ctx context.Context, changes map[catalog.Name]change, last bool) (markerDue bool, _ error) {
	done, err := d.takeTurn(ctx)
	if err != nil {
		return false, err
	}
	defer done()

	toWrite, toRemove, err := d.sortByNeed(changes)
	if err != nil {
		return false, err
	}
	if err := d.remove(toRemove); err != nil {
		return false, err
	}

	membersDue, err := d.membersAreDue()
	if err != nil {
		return false, err
	}
	markNow := d.unmarked && (last || time.Since(d.markedAt) >= markEvery)
	if len(toWrite) > 0 || membersDue || markNow {
		err = d.write(ctx, toWrite, changes)
	}
	return d.unmarked, err
}

func (d *Describer) sortByNeed(changes map[catalog.Name]change) (toWrite, toRemove []catalog.Name, _ error) {
	readFailure := d.DB.WatchReadErrors()
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		needed, err := d.assess(name, changes[name])
		switch {
		case err != nil:
			return nil, nil, err
		case needed == needsWriting:
			toWrite = append(toWrite, name)
		case needed == needsRemoval:
			toRemove = append(toRemove, name)
		case changes[name].holdings && d.isDescribed(name):
			d.unmarked = true
		}
	}
	return toWrite, toRemove, readFailure()
}

func (d *Describer) remove(names []catalog.Name) error {
	if len(names) == 0 {
		return nil
	}
	// If a power cut brought back holdings whose notes are gone, the database would take them for described.
	if err := d.DB.Sync(); err != nil {
		return err
	}
	for _, name := range names {
		if err := d.removeDataset(name); err != nil {
			return err
		}
	}
	return d.removeIfEmpty()
}

// write renews the marker, and then writes the notes of the members and of some datasets, in that order.
func (d *Describer) write(ctx context.Context, names []catalog.Name, changes map[catalog.Name]change) error {
	if err := d.checkUnchanged(ctx); err != nil {
		return err
	}
	if err := d.renewMarker(); err != nil {
		return err
	}
	members, err := d.describeMembers()
	if err != nil {
		return err
	}

	var writing errgroup.Group
	writing.SetLimit(writersAtOnce)
	for _, name := range names {
		if !d.isWithheld(name) { // the pool may just have been read again
			writing.Go(func() error { return d.describe(ctx, name, changes[name], members) })
		}
	}
	return writing.Wait()
}

// catchUp looks at every dataset that the site has held. It does so if all is set, or if the pool has a backlog.
func (d *Describer) catchUp(ctx context.Context, all bool) error {
	done, err := d.takeTurn(ctx)
	if err != nil {
		return err
	}
	before := d.pool
	done()
	if !all && !before.Backlog {
		return nil
	}

	names, err := kv.Collect(d.Site.HeldNames())
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(names, roundSize) {
		changes := map[catalog.Name]change{}
		for _, name := range batch {
			changes[name] = change{lists: true}
		}
		if _, err := d.round(ctx, changes, false); err != nil {
			return err
		}
	}

	done, err = d.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer done()
	if !d.pool.Backlog || d.pool.Epoch != before.Epoch {
		return nil
	}
	d.pool.Backlog = false
	return d.savePoolState()
}

// Verify reads the notes of a dataset or, if name is empty, of the members. If any is damaged or gone, it writes them
// anew from the database, and reports that it did.
func (d *Describer) Verify(ctx context.Context, name catalog.Name) (repaired bool, _ error) {
	if name != "" && !d.isDescribed(name) {
		return false, nil
	}
	done, err := d.takeTurn(ctx)
	if err != nil {
		return false, err
	}
	defer done()

	if err := d.checkUnchanged(ctx); err != nil {
		return false, err
	}
	key, folders := membersKey, []string{membersKey, spareMembersKey}
	var names []catalog.Name
	if name != "" {
		key, folders, names = keyOf(name), []string{keyOf(name)}, []catalog.Name{name}
	}
	state, described, err := folderStates.Get(d.DB, key)
	if err != nil || !described || state.Epoch != d.pool.Epoch {
		return false, err
	}

	for _, folder := range folders {
		good, err := d.isIntact(d.folder(folder), state)
		if err != nil {
			return false, err
		}
		if good {
			continue
		}

		state.Epoch = 0
		if err := d.saveState(key, state, nil); err != nil {
			return false, err
		}
		return true, d.write(ctx, names, nil)
	}
	return false, nil
}

func (d *Describer) isIntact(folder string, state folderState) (bool, error) {
	notes, err := listNotes(d.Pool, folder)
	if err != nil || len(notes) < state.Notes {
		return false, err
	}
	for _, note := range notes {
		if _, found, err := readNote(d.Pool, folder, note); found != intact {
			return false, err
		}
	}
	return true, nil
}
