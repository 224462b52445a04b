package replica

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// roundEvery is the time from the start of one look at all sizes and times to the start of the next.
	roundEvery = 50 * time.Minute
	// A round rests for restTime after each batchLen files. That is also how many findings are recorded at once.
	batchLen, restTime = 1000, 50 * time.Millisecond
	// A copy that has stopped counting is looked at again after firstFollowUp, and then after pauses that double.
	// Beyond lastFollowUp, an offline folder is looked for at that interval, and a damaged file in each round.
	firstFollowUp, lastFollowUp = 2 * time.Second, 5 * time.Minute
)

// A watchList is the work that is waiting for [Store.Watch].
type watchList struct {
	wakeChecker, wakeHasher wake.Signal

	mu sync.Mutex
	// planned are the datasets to look at before the next round.
	planned map[catalog.Name]plannedCheck
	// touched are the datasets that have files to hash.
	touched map[catalog.Name]bool
	// offline has the folders of each dataset's offline copies.
	offline map[catalog.Name]map[string]bool
}

type plannedCheck struct {
	at    time.Time
	pause time.Duration
	// everything is set to look at all copies, and not only at those that have stopped counting.
	everything bool
}

func newWatchList() *watchList {
	return &watchList{
		wakeChecker: wake.New(), wakeHasher: wake.New(),
		planned: map[catalog.Name]plannedCheck{}, touched: map[catalog.Name]bool{}, offline: map[catalog.Name]map[string]bool{},
	}
}

// scheduleFullCheck has all copies of a dataset looked at soon, because one of them was not found.
func (w *watchList) scheduleFullCheck(name catalog.Name) {
	w.schedule(name, plannedCheck{pause: firstFollowUp, everything: true})
}

// scheduleRecheck has the copies that have just stopped counting looked at again, since files often come back soon.
func (w *watchList) scheduleRecheck(name catalog.Name) {
	w.schedule(name, plannedCheck{pause: firstFollowUp})
}

func (w *watchList) schedule(name catalog.Name, v plannedCheck) {
	w.mu.Lock()
	defer w.mu.Unlock()
	v.at = time.Now().Add(v.pause)
	if old, planned := w.planned[name]; planned {
		v.pause = min(v.pause, old.pause)
		v.everything = v.everything || old.everything
		if old.at.Before(v.at) {
			v.at = old.at
		}
	}
	w.planned[name] = v
	w.wakeChecker.Notify()
}

// takeDue returns the visits that are due, and the time until the next is, up to some limit.
func (w *watchList) takeDue(limit time.Duration) (due map[catalog.Name]plannedCheck, pause time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	due, pause = map[catalog.Name]plannedCheck{}, limit
	for name, v := range w.planned {
		if left := time.Until(v.at); left > 0 {
			pause = min(pause, left)
			continue
		}
		due[name] = v
		delete(w.planned, name)
	}
	return due, pause
}

func (w *watchList) rehashLater(name catalog.Name) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.touched[name] = true
	w.wakeHasher.Notify()
}

func (w *watchList) takeTouched() []catalog.Name {
	w.mu.Lock()
	defer w.mu.Unlock()
	names := slices.Sorted(maps.Keys(w.touched))
	clear(w.touched)
	return names
}

// noteOffline adds a folder, and reports whether it is new.
func (w *watchList) noteOffline(name catalog.Name, folder string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.offline[name] == nil {
		w.offline[name] = map[string]bool{}
	}
	known := w.offline[name][folder]
	w.offline[name][folder] = true
	return !known
}

func (w *watchList) setOffline(name catalog.Name, folders map[string]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(folders) == 0 {
		delete(w.offline, name)
	} else {
		w.offline[name] = folders
	}
}

func (w *watchList) offlineFolders(name catalog.Name) []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.offline[name]))
}

// OfflineFolders returns, in order, the folders whose copies in place do not count because they are empty or gone.
func (s *Store) OfflineFolders() []string {
	s.watch.mu.Lock()
	defer s.watch.mu.Unlock()
	all := map[string]bool{}
	for _, folders := range s.watch.offline {
		maps.Copy(all, folders)
	}
	return slices.Sorted(maps.Keys(all))
}

// Watch keeps the holdings true to the disks, until ctx ends. It compares the sizes and times of all copies at once,
// and then in rounds. It reads only the files whose times have changed, and does so apart from the rounds, so that a
// large file does not delay them.
func (s *Store) Watch(ctx context.Context) {
	var hasher sync.WaitGroup
	defer hasher.Wait()
	hasher.Go(func() { s.rehashTouched(ctx) })

	nextRound := time.Now()
	for pause := time.Duration(0); s.watch.wakeChecker.Wait(ctx, pause); {
		if !time.Now().Before(nextRound) {
			nextRound = time.Now().Add(roundEvery)
			s.checkAllStamps(ctx)
		}

		var due map[catalog.Name]plannedCheck
		due, pause = s.watch.takeDue(time.Until(nextRound))
		for _, name := range slices.Sorted(maps.Keys(due)) {
			s.runPlannedCheck(ctx, name, due[name])
		}
	}
}

func (s *Store) rehashTouched(ctx context.Context) {
	for s.watch.wakeHasher.Wait(ctx, 24*time.Hour) {
		for _, name := range s.watch.takeTouched() {
			s.logFailure(ctx, name, s.Check(ctx, CheckOptions{Dataset: name}))
		}
	}
}

func (s *Store) logFailure(ctx context.Context, name catalog.Name, err error) {
	if err != nil && ctx.Err() == nil {
		s.log.Warn("cannot check the sizes and times of files", "dataset", name, "reason", err)
	}
}

// checkAllStamps looks at every copy.
func (s *Store) checkAllStamps(ctx context.Context) {
	names, err := kv.Collect(s.HeldNames())
	s.logFailure(ctx, "", err)

	filesSeen := 0
	for _, name := range names {
		if ctx.Err() != nil {
			return
		}
		s.logFailure(ctx, name, s.checkStamps(ctx, name, true, &filesSeen))
		if len(s.watch.offlineFolders(name)) > 0 {
			s.watch.schedule(name, plannedCheck{pause: lastFollowUp})
		}
	}
}

// runPlannedCheck looks at one dataset between rounds, and plans the next visit if some copies still do not count.
func (s *Store) runPlannedCheck(ctx context.Context, name catalog.Name, v plannedCheck) {
	if v.everything || v.pause < lastFollowUp || s.someFolderIsBack(name) {
		s.logFailure(ctx, name, s.checkStamps(ctx, name, v.everything, new(0)))
	}

	next := plannedCheck{pause: min(2*v.pause, lastFollowUp)}
	if len(s.watch.offlineFolders(name)) > 0 || next.pause < lastFollowUp && s.hasBadCopies(name) {
		s.watch.schedule(name, next)
	}
}

func (s *Store) someFolderIsBack(name catalog.Name) bool {
	return slices.ContainsFunc(s.watch.offlineFolders(name), func(folder string) bool {
		files := s.filesIn(name, folder)
		defer files.Close()
		return files.Online() == nil
	})
}

func (s *Store) hasBadCopies(name catalog.Name) bool {
	found, _ := kv.Any(s.BadCopies(name)) // The next round reports a failure.
	return found
}

// checkStamps looks at the copies of a dataset that have stopped counting, and at all the others too if everything is
// set. It reads no file. It adds to looked, by which it is paced.
func (s *Store) checkStamps(ctx context.Context, name catalog.Name, everything bool, filesSeen *int) error {
	c := s.newChecker(CheckOptions{Dataset: name})
	defer c.reader.Close()
	c.stampsOnly, c.filesSeen = true, filesSeen

	if err := c.recheckUncounted(ctx); err != nil {
		return err
	}
	if everything {
		if err := c.scanCopies(ctx); err != nil {
			return err
		}
	}
	return c.flush()
}

// scanCopies goes through the holdings by path, so that each folder is opened once. A sound copy costs one stat call.
func (c *checker) scanCopies(ctx context.Context) error {
	poolOffline := sync.OnceValue(func() bool { return c.store.ReplicaOnline(c.Dataset) != nil })

	// Decoding rows is most of the work, so only their places are decoded.
	for row, err := range kv.Table[Place](copies).Scan(c.store.db, catalogdb.FolderOf(c.Dataset)) {
		if err != nil {
			return err
		}
		if err := c.pace(ctx); err != nil {
			return err
		}

		// The replica counts for nothing while the pool, or its own disk in the pool, is offline.
		path, place := row.Key, row.Value
		if place.Managed() && poolOffline() {
			continue
		}
		info, err := c.reader.filesAt(place).Stat(path)
		if err == nil && info.Mode.IsRegular() && info.Resembles(place.Stamp) {
			continue
		}

		held, found, err := c.store.Copy(c.Dataset, path)
		if err == nil && found {
			err = c.checkHeld(ctx, held.Item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// pace is called for each file. In the background, it rests after each batch.
func (c *checker) pace(ctx context.Context) error {
	if c.filesSeen != nil {
		*c.filesSeen++
		if *c.filesSeen%batchLen == 0 {
			wake.Sleep(ctx, restTime)
		}
	}
	return ctx.Err()
}
