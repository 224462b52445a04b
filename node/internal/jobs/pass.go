package jobs

import (
	"cmp"
	"context"
	"time"

	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

// A pass is one attempt of a task to fetch what it lacks. It runs without the scheduler's lock, so it has its own copy
// of what it needs from the task.
type pass struct {
	job            string // empty for a sync task
	request        transfer.Request
	tracker        *transfer.Tracker
	failuresBefore int
}

// An outcome is the result of a pass.
type outcome struct {
	failure
	progress transfer.Progress
	retries  jobstore.Retries
	// failures is the count that sets the back-off. A pass that fetched something restarts it at 1, unless the task is
	// stuck. An interruption or a wait for a turn does not raise it. After a success it means nothing.
	failures int
	// interrupted is set if the pass was cancelled before it had finished.
	interrupted bool
	// ended is set if the task needs no other pass, because this one succeeded or the job has failed for good.
	ended bool
}

// preparePass marks a task as running, and returns the function that runs its pass. It is called with the lock held.
func (s *Scheduler) preparePass(ctx context.Context, t *task) func() {
	p := pass{job: t.job, tracker: new(transfer.Tracker), failuresBefore: t.failures}
	if t.isSync() {
		p.request = s.syncRequest(t.name, t.priority)
	} else {
		p.request.Requester.Job = t.job
	}
	p.request.Dataset = t.name
	p.request.Audit = t.audit
	p.request.Requester.Group = t.group
	p.request.Requester.Priority = t.priority
	p.request.Requester.Since = t.accepted

	ctx, cancel := context.WithCancel(ctx)
	t.tracker = p.tracker
	t.cancel = cancel
	t.started = time.Now()
	t.rerun = false
	t.audit = false
	s.running[t.name] = t

	return func() {
		defer cancel()
		o := s.runPass(ctx, p)

		s.mu.Lock()
		defer s.mu.Unlock()
		if p.request.Audit && !o.ended {
			t.audit = true
		}
		s.endPass(t, o)
	}
}

// runPass fetches the files, and stores the outcome in the task's job, if it has one.
func (s *Scheduler) runPass(ctx context.Context, p pass) outcome {
	retries, err := s.fetch(ctx, p)

	o := outcome{progress: p.tracker.Progress(), retries: retries.Or(s.Store.Settings().Retries)}
	o.failure = diagnose(err, o.progress)
	o.interrupted = o.cause != nil && ctx.Err() != nil
	switch {
	case o.interrupted || o.waitsForTurn:
		o.failures = p.failuresBefore
	case o.progress.Fetched > 0 && !o.stuck: // A pass that made headway starts the count afresh.
		o.failures = 1
	default:
		o.failures = p.failuresBefore + 1
	}

	// Files for tape pass through the disk a few at a time. If some are on the disk now, the others are only waiting
	// for those to be archived, which is no failure.
	if p.request.Piecemeal && o.noRoom {
		usage, _ := s.Copies.Usage(p.request.Dataset) // If this fails, the task counts as stuck.
		o.waitsForTurn = usage.Replica > 0
		o.stuck = !o.waitsForTurn
		if o.waitsForTurn {
			o.failures = 0
		}
	}

	isFirstFailure := p.failuresBefore == 0 && o.failures == 1
	if o.isRealFailure() && (isFirstFailure || p.job != "" && o.isFinal()) {
		s.Listeners.Failed(newFailureNotice(p, o.failure))
	}

	o.ended = o.cause == nil
	if p.job == "" {
		return o
	}
	o.ended = o.jobState() != jobstore.Wanted
	if err := s.storeOutcome(p, o); err != nil {
		o.failure = diagnose(err, transfer.Progress{})
		o.ended = false
	}
	return o
}

// fetch completes a job's request from the stored job, and runs the request. It returns the job's own retry settings.
func (s *Scheduler) fetch(ctx context.Context, p pass) (jobstore.Retries, error) {
	if p.job == "" {
		return jobstore.Retries{}, s.Fetcher.Copy(ctx, p.request, p.tracker)
	}

	job, err := s.Store.Get(p.job)
	if err != nil {
		return job.Retries, err
	}
	selection, err := s.Store.Selection(job)
	if err != nil {
		return job.Retries, err
	}
	p.request.Requester.By = job.By
	p.request.Want = query.Selections{selection}
	return job.Retries, s.Fetcher.Copy(ctx, p.request, p.tracker)
}

// isRealFailure reports whether the pass failed for another reason than an interruption or a wait for its turn.
func (o outcome) isRealFailure() bool { return o.cause != nil && !o.interrupted && !o.waitsForTurn }

// isFinal reports whether a failed job should not be tried again: it has used up its retries, or the only files that
// it lacks are not in the dataset.
func (o outcome) isFinal() bool {
	if o.retries.Limit != nil && o.failures > *o.retries.Limit {
		return true
	}
	p := o.progress
	return p.NotListed > 0 && p.NotListed == p.Failed && o.fault == transfer.SourceFault
}

// jobState returns the state in which the pass leaves a job.
func (o outcome) jobState() jobstore.State {
	switch {
	case o.cause == nil:
		return jobstore.Done
	case o.isRealFailure() && o.isFinal():
		return jobstore.Failed
	default:
		return jobstore.Wanted
	}
}

// storeOutcome durably records what a pass has done for its job.
func (s *Scheduler) storeOutcome(p pass, o outcome) error {
	quotes := p.tracker.Inspect().Quotes
	var stored jobstore.Job
	err := s.Store.Record(p.job, p.tracker.Failures(), func(job *jobstore.Job) {
		o.applyTo(job)
		if len(quotes) > 0 {
			job.Quotes = quotes
		}
		stored = *job
	})
	if err == nil && o.ended {
		s.Listeners.JobEnded(stored)
	}
	return err
}

func (o outcome) applyTo(job *jobstore.Job) {
	p := o.progress
	job.Fetched += p.Fetched

	// A pass that was interrupted before it had counted the files must not overwrite the job's counts.
	if p.TotalFiles > 0 || !o.interrupted {
		job.Stage = p.Stage
		job.Total = p.TotalFiles
		job.TotalBytes = p.TotalBytes
		job.Files = p.Files
		job.Bytes = p.Placed
		job.Failed = p.Failed
	}

	job.Attempts = o.failures
	if o.cause == nil {
		job.Attempts = 0
		job.Fault = ""
		job.Trouble = ""
	} else if !o.interrupted {
		job.Fault = o.fault
		job.Trouble = o.cause.Error()
	}

	if job.State == jobstore.Wanted { // The user may have suspended or cancelled the job during the pass.
		job.State = o.jobState()
	}
}

// endPass removes a task after its pass, queues it again, or has it back off. It is called with the lock held.
func (s *Scheduler) endPass(t *task, o outcome) {
	defer s.wakeUp.Notify()
	defer s.wakeWaiters()

	delete(s.running, t.name)
	t.cancel = nil
	t.failures = o.failures
	t.manualRetries = o.retries != jobstore.Retries{}
	if !o.interrupted {
		t.noteStuck(o.stuck)
		if t.isSync() {
			s.Listeners.SyncPassEnded(t.name, o.stuck)
		}
	}
	if o.cause == nil && o.progress.Fetched > 0 {
		s.Log.Info("replicated", "dataset", t.name, "files", o.progress.Files, "fetched_bytes", o.progress.Fetched)
	}

	needsAnotherPass := !o.ended || t.isSync() && t.rerun
	switch {
	case t.dropped, !needsAnotherPass:
		s.drop(t)
		if !t.isSync() && !s.Transient { // A file may have been replaced while the job fetched it.
			s.updateSyncTasks(t.name, false)
		}
		s.wakeNextWaitingForTurn()
	case o.interrupted, o.ended, t.rerun && !t.manualRetries:
		t.failure = failure{}
		if o.interrupted {
			t.interruptions++
		}
		s.enqueue(t)
	default:
		s.backOff(t, o)
	}
}

func (t *task) noteStuck(stuck bool) {
	if !stuck {
		t.stuckSince = time.Time{}
	} else if t.stuckSince.IsZero() {
		t.stuckSince = time.Now()
	}
}

// backOff makes a task wait before its next pass. It is called with the lock held.
func (s *Scheduler) backOff(t *task, o outcome) {
	if t.cause == nil || t.cause.Error() != o.cause.Error() {
		s.Log.Info("cannot finish a replica yet", "dataset", t.name, "fault", o.fault, "reason", o.cause)
	}
	if o.fault == transfer.PathFault && !o.waitsForTurn {
		s.concurrency.halve(time.Now())
	}

	t.failure = o.failure
	t.retryAt = time.Now().Add(o.pause())
	s.backingOff[t] = true
}

// wakeNextWaitingForTurn queues the most urgent task that is waiting for its turn on a link, since the task that has
// just ended may have freed a place there. It is called with the lock held.
func (s *Scheduler) wakeNextWaitingForTurn() {
	var next *task
	for t := range s.backingOff {
		if !t.waitsForTurn || t.noRoom {
			continue
		}
		if next == nil || cmp.Or(next.priority-t.priority, t.accepted.Compare(next.accepted)) < 0 {
			next = t
		}
	}
	if next != nil {
		s.enqueue(next)
	}
}
