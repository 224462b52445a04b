package publisher

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

func TestEachDatasetHasItsOwnLock(t *testing.T) {
	var locks DatasetLocks
	unlock := check.Must(locks.Lock(t.Context(), "cern:one"))

	_, locked := locks.TryLock("cern:one")
	check.That(t, !locked, "a lock was taken twice")
	_, locked = locks.TryLock("cern:two")
	check.That(t, locked, "another dataset's lock is not free")

	unlock()
	_, locked = locks.TryLock("cern:one")
	check.That(t, locked, "a lock that was released is not free")
}

func TestWaitersGetALockOneAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks DatasetLocks
		var waiters sync.WaitGroup
		start := time.Now()
		for range 3 {
			waiters.Go(func() {
				unlock := check.Must(locks.Lock(t.Context(), "cern:run"))
				defer unlock()
				time.Sleep(time.Second)
			})
		}

		waiters.Wait()
		check.Equal(t, time.Since(start), 3*time.Second)
	})
}

func TestAWaitForALockEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks DatasetLocks
		check.Must(locks.Lock(t.Context(), "cern:run"))
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Minute, errors.New("the user gave up"))
		defer cancel()

		_, err := locks.Lock(ctx, "cern:run")
		check.Fails(t, err, "the user gave up")
	})
}

func TestSkippedFilesDoNotCrowdFailedFilesOutOfAResult(t *testing.T) {
	var r Result
	for range maxProblems + 5 {
		r.AddProblem("link", fmt.Errorf("a link: %w", publish.ErrSpecial))
	}
	r.AddProblem("secret", errors.New("permission denied"))

	check.Equal(t, r.Skipped, maxProblems+5)
	check.Equal(t, r.Failed, 1)
	check.Equal(t, r.Problems[maxProblems:], []Problem{{Path: "secret", Reason: "permission denied"}})
}

func TestAWatchPausesLongerAfterASlowScan(t *testing.T) {
	for _, c := range []struct{ settle, scanTook, pause time.Duration }{
		{settle: 2 * time.Second, pause: 500 * time.Millisecond},
		{settle: time.Hour, pause: time.Second},
		{settle: time.Millisecond, pause: minWatchPause},
		{settle: 2 * time.Second, scanTook: time.Second, pause: 4 * time.Second},
		{settle: 2 * time.Second, scanTook: time.Minute, pause: maxWatchPause},
	} {
		check.Equal(t, watchPause(c.settle, c.scanTook), c.pause)
	}
}
