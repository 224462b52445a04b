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
	// roundEvery is the interval between rounds. A round compares the size and time of every copy with its row.
	roundEvery = 50 * time.Minute
	// batchLen is how many files a round checks between rests, and how many findings one transaction records.
	batchLen = 1000
	// restTime is how long a round rests after each batch, to leave the disk to other work.
	restTime = 50 * time.Millisecond

	// A copy that has stopped counting is checked again after firstFollowUp, and then after pauses that double. Once
	// the pause reaches lastFollowUp, an offline folder is checked at that interval, and a damaged file in each round.
	firstFollowUp = 2 * time.Second
	lastFollowUp  = 5 * time.Minute
)

// Watch keeps the holdings in line with the disks, until ctx ends. It compares the size and time of every copy with its
// row, at the start and then in rounds. It reads only the files whose times have changed, and does so in a second
// goroutine, so that a large file does not delay the rounds.
func (s *Store) Watch(ctx context.Context) {
	var hasher sync.WaitGroup
	defer hasher.Wait()
	hasher.Go(func() { s.rehashTouched(ctx) })

	nextRound := time.Now()
	var pause time.Duration
	for s.watch.wakeChecker.Wait(ctx, pause) {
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

// rehashTouched hashes the touched files of the queued datasets, until ctx ends.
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

// checkAllStamps makes one round: it checks the size and time of every copy of every dataset.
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

// runPlannedCheck checks one dataset between rounds, and plans another check if some copies still do not count.
func (s *Store) runPlannedCheck(ctx context.Context, name catalog.Name, v plannedCheck) {
	if v.everything || v.pause < lastFollowUp || s.someFolderIsBack(name) {
		s.logFailure(ctx, name, s.checkStamps(ctx, name, v.everything, new(0)))
	}

	next := plannedCheck{pause: min(2*v.pause, lastFollowUp)}
	stillOffline := len(s.watch.offlineFolders(name)) > 0
	if stillOffline || (next.pause < lastFollowUp && s.hasBadCopies(name)) {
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

// checkStamps checks the copies of a dataset that have stopped counting, and all other copies too if everything is set.
// It reads no file. It adds each file to filesSeen, and rests whenever that count completes a batch.
func (s *Store) checkStamps(ctx context.Context, name catalog.Name, everything bool, filesSeen *int) error {
	c := s.newChecker(CheckOptions{Dataset: name})
	defer c.reader.Close()
	c.stampsOnly = true
	c.filesSeen = filesSeen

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

// scanCopies checks every copy that counts. It goes in order of path, so that each folder is opened once. A sound copy
// costs one stat call.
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

		// While the replica's disk is offline, the absence of a managed file says nothing about the file.
		path := row.Key
		place := row.Value
		if place.Managed() && poolOffline() {
			continue
		}
		info, err := c.reader.filesAt(place).Stat(path)
		if err == nil && info.Mode.IsRegular() && info.SameSizeAndTime(place.Stamp) {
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

// pace must be called for each file. In a background check, it rests after each batch of files. It fails once ctx ends.
func (c *checker) pace(ctx context.Context) error {
	if c.filesSeen != nil {
		*c.filesSeen++
		if *c.filesSeen%batchLen == 0 {
			wake.Sleep(ctx, restTime)
		}
	}
	return ctx.Err()
}
