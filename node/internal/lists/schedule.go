package lists

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// fetchDelay gives an author's offer time to arrive before a list holder fetches the list by itself.
	fetchDelay = time.Second
	// roundPause lets a burst of publications share one offer.
	roundPause = 200 * time.Millisecond
	// The wait after a failure starts at firstRetry, and doubles up to maxRetry.
	firstRetry = 30 * time.Second
	maxRetry   = 6 * time.Hour
	// roundSize is the most datasets in one round of Run, and datasetsAtOnce is how many are worked on in parallel.
	roundSize      = 256
	datasetsAtOnce = 4
)

// An attempt says when a dataset's tasks are next tried, and how many attempts have failed before.
type attempt struct {
	at       time.Time
	failures int
}

// Heard schedules the tasks that [Spreader.Note] stored for new records. Call it once the records are in the log.
func (s *Spreader) Heard(records []record.Record) {
	for _, r := range records {
		if r.Topic == record.Members {
			s.membersChanged(r)
			continue
		}
		if r.Subject == "" {
			continue
		}

		// If the task cannot be read now, it is scheduled when the node next starts.
		t, found, _ := tasks.Get(s.DB, taskKey(catalog.Name(r.Subject), r.ID))
		if found {
			s.scheduleTask(t)
		}
	}
}

// membersChanged drops the cached sites, after a new record about the members.
func (s *Spreader) membersChanged(r record.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sites = nil
	if r.Kind == record.Revocation {
		s.rescanDue = true
		s.wake.Notify()
	}
}

// Connected must be called for each new connection. If a task was waiting for that site, all tasks that have failed are
// tried again soon.
func (s *Spreader) Connected(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.skipUntil, id)
	if !s.absent[id] {
		return
	}

	delete(s.absent, id)
	soon := time.Now().Add(fetchDelay)
	for name, next := range s.schedule {
		if next.at.After(soon) {
			s.schedule[name] = attempt{at: soon, failures: next.failures}
		}
	}
	s.wake.Notify()
}

// awaitSite notes that a task is waiting for a site that is offline, so that [Spreader.Connected] retries the task.
func (s *Spreader) awaitSite(id peer.ID) {
	if s.Host.Connected(id) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.absent[id] = true
}

// scheduleTask puts a task's dataset on the schedule. An offer is due at once, and a fetch after fetchDelay.
func (s *Spreader) scheduleTask(t task) {
	next := attempt{at: time.Now()}
	if t.Author != s.Host.ID() {
		next.at = next.at.Add(fetchDelay)
	}
	s.scheduleAttempt(t.Dataset, next)
}

// scheduleAttempt schedules an attempt for a dataset, unless an earlier attempt is already scheduled.
func (s *Spreader) scheduleAttempt(name catalog.Name, next attempt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	planned, found := s.schedule[name]
	if !found || next.at.Before(planned.at) {
		s.schedule[name] = next
		s.wake.Notify()
	}
}

// takeDue removes the datasets that are due from the schedule, and returns them with the time until the next is due.
func (s *Spreader) takeDue() (due map[catalog.Name]attempt, wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()

	due = map[catalog.Name]attempt{}
	wait = 24 * time.Hour
	for name, next := range s.schedule {
		left := time.Until(next.at)
		if left > 0 {
			wait = min(wait, left)
			continue
		}
		if len(due) == roundSize {
			return due, 0
		}
		due[name] = next
		delete(s.schedule, name)
	}
	return due, wait
}

// Run offers and fetches lists until ctx ends.
func (s *Spreader) Run(ctx context.Context) {
	var wait time.Duration
	for s.wake.Wait(ctx, wait) {
		err := s.loadTasks(ctx)

		var due map[catalog.Name]attempt
		due, wait = s.takeDue()
		if err != nil {
			wait = min(wait, firstRetry)
		}

		var working errgroup.Group
		working.SetLimit(datasetsAtOnce)
		for name, last := range due {
			working.Go(func() error {
				s.attemptTasks(ctx, name, last.failures)
				return nil
			})
		}
		_ = working.Wait() // The goroutines return no errors.

		if len(due) > 0 {
			wake.Sleep(ctx, roundPause)
		}
	}
}

// attemptTasks runs a dataset's tasks. If any task is left, it schedules another attempt with exponential back-off.
func (s *Spreader) attemptTasks(ctx context.Context, name catalog.Name, failures int) {
	finished, err := s.runTasks(ctx, name)
	if finished && err == nil || ctx.Err() != nil {
		return
	}
	if err != nil {
		s.Log.Warn("cannot spread a list of files yet", "dataset", name, "reason", err)
	}
	wait := min(firstRetry<<min(failures, 16), maxRetry)
	s.scheduleAttempt(name, attempt{at: time.Now().Add(wait), failures: failures + 1})
}

// loadTasks schedules all stored tasks, if a rescan is due: at the start, and after a member has been revoked.
func (s *Spreader) loadTasks(ctx context.Context) (err error) {
	if !s.setRescanDue(false) {
		return nil
	}
	defer func() {
		if err != nil {
			s.setRescanDue(true)
		}
	}()

	if err := s.rescan(ctx); err != nil {
		return err
	}
	stored, err := kv.Collect(tasks.Values(s.DB, ""))
	for _, t := range stored {
		s.scheduleTask(t)
	}
	return err
}

// setRescanDue sets rescanDue, and returns its previous value.
func (s *Spreader) setRescanDue(due bool) (before bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before = s.rescanDue
	s.rescanDue = due
	return before
}
