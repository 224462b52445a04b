package simdisk

import (
	"sync"
	"sync/atomic"
)

// A group is a set of disks that can reach each other's files, and so share one mutex.
type group struct {
	sync.Mutex
	disks []*Disk
}

// A groupLock locks whichever group its disk is in now. A disk starts in a group of its own, so that the sites of a
// large simulation do not wait for each other.
type groupLock struct{ group atomic.Pointer[group] }

func (l *groupLock) init(d *Disk) { l.group.Store(&group{disks: []*Disk{d}}) }

func (l *groupLock) Lock() {
	for {
		g := l.group.Load()
		g.Lock()
		if l.group.Load() == g {
			return
		}
		g.Unlock() // The disk has joined another group meanwhile.
	}
}

func (l *groupLock) Unlock() { l.group.Load().Unlock() }

// disks returns the group's members. The caller holds the lock.
func (l *groupLock) disks() []*Disk { return l.group.Load().disks }

// joining is held while two groups are locked, so that two calls of join cannot deadlock.
var joining sync.Mutex

// join merges the groups of two disks, which may be in use.
func join(a, b *Disk) {
	joining.Lock()
	defer joining.Unlock()

	kept := a.mu.group.Load()
	merged := b.mu.group.Load()
	if kept == merged {
		return
	}
	kept.Lock()
	defer kept.Unlock()
	merged.Lock()
	defer merged.Unlock()

	for _, d := range merged.disks {
		d.mu.group.Store(kept)
	}
	kept.disks = append(kept.disks, merged.disks...)
}
