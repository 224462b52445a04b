package jobs

import (
	"context"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/transfer"
)

// A task is one want that may not be met yet. It belongs to a job, or it is a sync task.
// The scheduler's lock guards all of its fields.
type task struct {
	name     catalog.Name
	job      string // the job's ID; empty for a sync task
	group    string
	priority int
	accepted time.Time // when the job was ordered, or the sync task created
	queued   time.Time // when the task last entered the queue

	// audit makes the next pass look for the files on the disk, in place of trusting the database.
	audit bool
	// rerun is set if the dataset changed while a pass ran, so that another pass must follow.
	rerun bool
	// dropped is set once nothing wants the task. A running task stays in the scheduler until its pass has stopped.
	dropped bool

	// tracker follows the present pass, or the latest one.
	tracker *transfer.Tracker
	// cancel stops the present pass. It is nil unless the task is running.
	cancel  context.CancelFunc
	started time.Time
	// interruptions counts the passes that were stopped for the sake of a more urgent task.
	interruptions int
	// starved is set if the task waited so long for its present pass that no other task may interrupt it.
	starved bool

	// failure is why the latest pass failed. It is zero if that pass succeeded or was interrupted.
	failure
	failures int // in a row
	// stuckSince is when the passes began to get stuck. It is zero unless the latest pass was stuck.
	stuckSince time.Time
	retryAt    time.Time
	// manualRetries is set if the user has limited or spaced the attempts. Most events then leave the task's pause
	// as it is, so that they do not use up the attempts of a job.
	manualRetries bool
}

func (t *task) isSync() bool    { return t.job == "" }
func (t *task) isRunning() bool { return t.cancel != nil }

// The rest of this file moves tasks between states. Each method is called with the scheduler's lock held.

// add queues a new task.
func (s *Scheduler) add(t *task) {
	t.tracker = new(transfer.Tracker)
	s.tasks[t.name] = append(s.tasks[t.name], t)
	if !t.isSync() {
		s.jobTasks[t.job] = t
	}
	s.enqueue(t)
}

// runAgain makes sure that a task runs a new pass soon.
func (s *Scheduler) runAgain(t *task, audit bool) {
	t.audit = t.audit || audit
	t.stuck = false
	if t.isRunning() {
		t.rerun = true
	} else if s.backingOff[t] {
		s.enqueue(t)
	}
}

func (s *Scheduler) enqueue(t *task) {
	delete(s.backingOff, t)
	t.queued = time.Now()
	s.queue.add(t)
	s.wakeUp.Notify()
}

// drop removes a task. For a running task it only cancels the pass, and endPass calls drop again.
func (s *Scheduler) drop(t *task) {
	if !t.dropped {
		delete(s.jobTasks, t.job)
		t.dropped = true
	}
	if t.isRunning() {
		t.cancel()
		return
	}

	s.tasks[t.name] = slices.DeleteFunc(s.tasks[t.name], func(other *task) bool { return other == t })
	if len(s.tasks[t.name]) == 0 {
		delete(s.tasks, t.name)
	}
	delete(s.backingOff, t)
	s.queue.remove(t)
	s.wakeWaiters()
}

func (s *Scheduler) dropSyncTasks(name catalog.Name) {
	for _, t := range slices.Clone(s.tasks[name]) {
		if t.isSync() {
			s.drop(t)
		}
	}
}

// wakeWaiters makes every call of waitUntil check its condition.
func (s *Scheduler) wakeWaiters() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *Scheduler) hasSyncTask(name catalog.Name) bool {
	return slices.ContainsFunc(s.tasks[name], func(t *task) bool { return t.isSync() && !t.dropped })
}

// activeJobs returns the IDs of the jobs that have a task for a dataset.
func (s *Scheduler) activeJobs(name catalog.Name) (ids []string) {
	for _, t := range s.tasks[name] {
		if !t.isSync() && !t.dropped {
			ids = append(ids, t.job)
		}
	}
	return ids
}
