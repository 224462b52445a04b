package jobs

import (
	"context"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
)

// This file has the events that make a Scheduler look at its tasks again.

// Notice must be called when a dataset has changed, or this site's holdings of it have.
func (s *Scheduler) Notice(name catalog.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Transient || s.hasSyncTask(name) {
		s.updateSyncTasks(name, false)
	}
	for _, t := range s.tasks[name] {
		if !t.isSync() && s.backingOff[t] && !t.manualRetries {
			s.runAgain(t, false)
		}
	}
}

// NoticeAll updates the sync tasks of every dataset that the site may want.
func (s *Scheduler) NoticeAll(ctx context.Context) error {
	s.mu.Lock()
	wantsOnlyHeld := len(s.subscriptions) == 0 && !s.Site.HasRules()
	s.mu.Unlock()

	if wantsOnlyHeld {
		return s.noticeEach(ctx, s.Copies.HeldNames(), false)
	}
	return s.noticeEach(ctx, s.Catalog.Names("*", nil), false)
}

func (s *Scheduler) noticeEach(ctx context.Context, names iter.Seq2[catalog.Name, error], audit bool) error {
	for name, err := range names {
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}

		s.mu.Lock()
		if s.Catalog.Has(name) {
			s.updateSyncTasks(name, audit)
		}
		s.mu.Unlock()
	}
	return nil
}

// NoticeAssignment must be called when this site's shares of a dataset's rules have changed. It stops the fetching of
// files that the site is no longer assigned.
func (s *Scheduler) NoticeAssignment(name catalog.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isSubscribed(name) {
		s.dropSyncTasks(name)
	}
	if !s.Transient {
		s.updateSyncTasks(name, false)
	}
}

// Audit starts sync tasks that look for a dataset's files on the disk, and fetch any that have gone. It does nothing if
// the dataset has a sync task already.
func (s *Scheduler) Audit(name catalog.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Transient && !s.hasSyncTask(name) {
		s.updateSyncTasks(name, true)
	}
}

// RetrySoon must be called when a member has connected or a link has opened. It cuts short the back-off of the tasks
// that may have been waiting for that.
func (s *Scheduler) RetrySoon() {
	s.mu.Lock()
	defer s.mu.Unlock()

	soon := time.Now().Add(time.Second)
	for t := range s.backingOff {
		networkCouldHelp := !t.stuck && !t.noRoom
		mayRetryEarly := !t.manualRetries || t.waitsForTurn
		if networkCouldHelp && mayRetryEarly && t.retryAt.After(soon) {
			t.retryAt = soon
		}
	}
	s.wakeUp.Notify()
}

// RetryForRoom must be called when room may have been freed. It queues the tasks that a quota has stopped.
func (s *Scheduler) RetryForRoom() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for t := range s.backingOff {
		if t.noRoom && !t.manualRetries {
			s.enqueue(t)
		}
	}
}
