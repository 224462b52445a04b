package simulation

import (
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// This file has the faults of the campaign of deletion. Every fault ends by itself after a while.

// An outage describes a power cut.
type outage struct {
	length time.Duration
	// folders, files and databases say which kinds of unsynced changes happen to have reached the disk.
	folders, files, databases bool
	// losesDatabase is set if the site's database is erased while the site is down.
	losesDatabase bool
}

func (s *story) anyOutage() outage {
	return outage{
		length:    oneOf(s.random, time.Second, 5*time.Second, 40*time.Second),
		folders:   s.chance(2),
		files:     s.chance(2),
		databases: s.chance(2),
	}
}

// takePower tries to take the site's power lock. If it succeeds, the caller must call cutPower or returnPower.
func (s *campaignSite) takePower() bool {
	select {
	case s.power <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s *campaignSite) returnPower() { <-s.power }

// cutPower crashes a site whose power lock the caller holds. After the outage, it starts the site and frees the lock.
func (c *lossCampaign) cutPower(s *campaignSite, o outage) {
	s.Logger.Info("power cut", "loses_database", o.losesDatabase)
	s.Disk.Flush(o.folders, o.files, o.databases)
	s.Crash()
	s.Disk.SetFault(nil)

	if o.losesDatabase {
		s.Disk.Erase(world.Home + "/db")
		s.mu.Lock()
		s.lostDatabase = true
		s.mu.Unlock()
		c.forgiveUndos(s)
	}

	c.tasks.Go(func() {
		defer s.returnPower()
		time.Sleep(o.length)
		err := s.Start()
		if err != nil && slices.Contains(c.members(), s) {
			c.t.Errorf("%s does not start again: %v", s.Name, err)
		}
	})
}

func (s *campaignSite) hasLostDatabase() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lostDatabase
}

func (s *story) crash() {
	if victim := s.anySite(); victim.takePower() {
		s.note("crash %s", victim.Name)
		s.cutPower(victim, s.anyOutage())
	}
}

func (s *story) loseDatabase() {
	if victim := s.anyHolder(); victim.takePower() {
		s.note("lose the database of %s", victim.Name)
		o := s.anyOutage()
		o.losesDatabase = true
		s.cutPower(victim, o)
	}
}

// crashSoon cuts a site's power at one of its next 12 renames, removals or syncs. It gives up if the chosen call does
// not come within half a minute.
func (s *story) crashSoon(victim *campaignSite) {
	if !victim.takePower() {
		return
	}
	o := s.anyOutage()
	calls := s.random.IntN(12)
	o.losesDatabase = s.chance(6)
	s.note("crash %s after %d calls (database lost: %t)", victim.Name, calls, o.losesDatabase)

	struck := make(chan struct{})
	strike := sync.OnceFunc(func() { close(struck) })
	victim.Disk.SetFault(func(op simdisk.Op, _ string) error {
		if op == simdisk.OpMove || op == simdisk.OpSync {
			calls--
		}
		if calls >= 0 {
			return nil
		}
		strike()
		return syscall.EIO
	})

	s.tasks.Go(func() {
		select {
		case <-struck:
			s.cutPower(victim, o)
		case <-time.After(30 * time.Second):
			victim.Disk.SetFault(nil)
			victim.returnPower()
		}
	})
}

// cutOff isolates a site from all other sites for the given time.
func (s *story) cutOff(victim *campaignSite, length time.Duration) {
	s.note("cut off %s for %s", victim.Name, length)
	heal := s.Net.Isolate(victim.Host)
	s.tasks.Go(func() {
		time.Sleep(length)
		heal()
	})
}

func (s *story) partition() {
	s.cutOff(s.anySite(), oneOf(s.random, 3*time.Second, 20*time.Second, time.Minute))
}

// rotAtAKeeper damages a few files at one site, and then has the other sites delete theirs.
func (s *story) rotAtAKeeper() {
	keeper := s.anyHolder()
	if s.twin != "" || len(s.hashes) == 0 { // A copy under the twin's name could not replace a rotten copy.
		return
	}
	for range 3 {
		if s.checker.rot(oneOf(s.random, s.hashes...), keeper.Disk) {
			s.note("rot at %s", keeper.Name)
		}
	}
	for _, holder := range s.holders {
		if holder != keeper {
			s.deleteAt(holder)
		}
	}
}
