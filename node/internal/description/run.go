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
	// batchDelay is the delay before a round, which lets a burst of changes share the round.
	batchDelay = 300 * time.Millisecond
	// roundSize is the most datasets in one round.
	roundSize = 256
	// maxWriters is the most datasets whose notes are written concurrently.
	maxWriters = 8
	// markerInterval is how often the marker is renewed while only the holdings change, as they do throughout a
	// transfer.
	markerInterval = 30 * time.Second
	// backlogTime is how long Close may spend on the backlog (see [poolState.Backlog]).
	backlogTime = 3 * time.Second
)

// Run keeps the description up to date until ctx ends. If thorough is set, it first looks for work that an earlier run
// left undone. That search reads a few database rows for each dataset, and nothing from the pool.
func (d *Describer) Run(ctx context.Context, thorough bool) {
	failures := 0
	wait := batchDelay
	for d.wake.Wait(ctx, wait) {
		if !wake.Sleep(ctx, batchDelay) {
			return
		}

		markerDue, err := d.flush(ctx, false)
		if err == nil {
			err = d.catchUp(ctx, thorough)
		}
		if d.recordOutcome(err) != nil {
			failures++
			wake.Sleep(ctx, wake.Backoff(failures, time.Minute))
			wait = 0
			continue
		}

		failures = 0
		thorough = false
		wait = 24 * time.Hour
		if markerDue {
			wait = markerInterval
		}
	}
}

// Describe brings a dataset's notes up to date, durably, before it returns. It removes them if the site no longer holds
// any of the dataset.
func (d *Describer) Describe(ctx context.Context, name catalog.Name) error {
	_, err := d.round(ctx, map[catalog.Name]change{name: {lists: true}}, false)
	if err != nil {
		d.markDirty(name, change{lists: true})
	}
	return err
}

// Close writes the pending changes, and then spends up to backlogTime on any backlog. Run must have returned.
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

// flush describes the datasets that have changed, and reports whether the marker still needs to be renewed. Close sets
// last.
func (d *Describer) flush(ctx context.Context, last bool) (markerDue bool, err error) {
	d.mu.Lock()
	dirty := d.dirty
	retry := d.retryWithheld
	d.dirty = map[catalog.Name]change{}
	d.retryWithheld = false
	d.mu.Unlock()

	// Run at least one round even if no dataset has changed, since the members' folders or the marker may be due.
	names := slices.Sorted(maps.Keys(dirty))
	for {
		count := min(len(names), roundSize)
		changes := map[catalog.Name]change{}
		for _, name := range names[:count] {
			changes[name] = dirty[name]
		}

		markerDue, err = d.round(ctx, changes, last)
		if err != nil {
			for _, name := range names {
				d.markDirty(name, dirty[name])
			}
			return false, err
		}

		names = names[count:]
		if len(names) == 0 {
			break
		}
	}

	if retry && !last {
		return markerDue, d.readWithheld(ctx)
	}
	return markerDue, nil
}

// round brings the notes of some datasets up to date, and reports whether the marker still needs to be renewed. If last
// is set, it renews the marker without waiting for markerInterval.
func (d *Describer) round(ctx context.Context, changes map[catalog.Name]change, last bool) (markerDue bool, _ error) {
	done, err := d.lockPool(ctx)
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
	markNow := d.markerStale && (last || time.Since(d.markedAt) >= markerInterval)
	if len(toWrite) > 0 || membersDue || markNow {
		err = d.write(ctx, toWrite, changes)
	}
	return d.markerStale, err
}

// sortByNeed picks the changed datasets whose notes must be written or removed. If only a dataset's holdings have
// changed, it sets d.markerStale.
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
			d.markerStale = true
		}
	}
	return toWrite, toRemove, readFailure()
}

// remove removes the notes of datasets that the site no longer holds.
func (d *Describer) remove(names []catalog.Name) error {
	if len(names) == 0 {
		return nil
	}
	// Sync first. Otherwise a power cut could bring back the holdings after their notes are gone, and the database
	// would still count them as described.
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
	writing.SetLimit(maxWriters)
	for _, name := range names {
		if !d.isWithheld(name) { // checkUnchanged may just have withheld the dataset.
			writing.Go(func() error { return d.describe(ctx, name, changes[name], members) })
		}
	}
	return writing.Wait()
}

// catchUp brings the notes of every dataset that the site has held up to date. It does nothing unless all is set or the
// pool has a backlog.
func (d *Describer) catchUp(ctx context.Context, all bool) error {
	done, err := d.lockPool(ctx)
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

	done, err = d.lockPool(ctx)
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

// Verify reads the notes of a dataset or, if name is empty, of the members. If any note is damaged or missing, it
// rewrites the notes from the database, and returns true.
func (d *Describer) Verify(ctx context.Context, name catalog.Name) (repaired bool, _ error) {
	if name != "" && !d.isDescribed(name) {
		return false, nil
	}
	done, err := d.lockPool(ctx)
	if err != nil {
		return false, err
	}
	defer done()

	if err := d.checkUnchanged(ctx); err != nil {
		return false, err
	}

	key := membersKey
	folders := []string{membersKey, spareMembersKey}
	var names []catalog.Name
	if name != "" {
		key = keyOf(name)
		folders = []string{key}
		names = []catalog.Name{name}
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

		state.Epoch = 0 // This forces a rewrite.
		if err := d.saveState(key, state, nil); err != nil {
			return false, err
		}
		return true, d.write(ctx, names, nil)
	}
	return false, nil
}

// isIntact reports whether a folder has as many notes as its state says, and all of them are undamaged.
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
