package replica

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
)

// A watchList is the work that is waiting for [Store.Watch]. It is safe for concurrent use.
type watchList struct {
	// wakeChecker wakes the goroutine that checks stamps, and wakeHasher the goroutine that hashes touched files.
	wakeChecker, wakeHasher wake.Signal

	mu sync.Mutex
	// planned has the datasets that are to be checked before the next round.
	planned map[catalog.Name]plannedCheck
	// touched has the datasets that have touched files to hash.
	touched map[catalog.Name]bool
	// offline has the folders of each dataset's offline copies.
	offline map[catalog.Name]map[string]bool
}

// A plannedCheck is a check of one dataset between rounds.
type plannedCheck struct {
	at time.Time
	// pause is the delay with which the check was scheduled. The next check, if one is needed, waits twice as long.
	pause time.Duration
	// everything is set to check all copies. Otherwise only the copies that have stopped counting are checked.
	everything bool
}

func newWatchList() *watchList {
	return &watchList{
		wakeChecker: wake.New(),
		wakeHasher:  wake.New(),
		planned:     map[catalog.Name]plannedCheck{},
		touched:     map[catalog.Name]bool{},
		offline:     map[catalog.Name]map[string]bool{},
	}
}

// scheduleFullCheck schedules a check of all copies of a dataset. It is called when one copy was not found.
func (w *watchList) scheduleFullCheck(name catalog.Name) {
	w.schedule(name, plannedCheck{pause: firstFollowUp, everything: true})
}

// scheduleRecheck schedules a check of the copies that have just stopped counting, since files often come back soon.
func (w *watchList) scheduleRecheck(name catalog.Name) {
	w.schedule(name, plannedCheck{pause: firstFollowUp})
}

// schedule plans a check after its pause. If a check is planned already, the two are merged into one check that is as
// early and as thorough as either.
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

// takeDue removes and returns the checks that are due. It also returns the time until the next check, or limit if that
// is shorter.
func (w *watchList) takeDue(limit time.Duration) (due map[catalog.Name]plannedCheck, pause time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()

	due = map[catalog.Name]plannedCheck{}
	pause = limit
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

// rehashLater queues a dataset to have its touched files hashed in the background.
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

// noteOffline records that a folder of a dataset is offline. It returns true unless that was known already.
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
