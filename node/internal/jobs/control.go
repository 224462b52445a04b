package jobs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

// This file changes stored jobs, and keeps their tasks in step.

func (s *Scheduler) lockJobs() (unlock func()) {
	s.jobLock <- struct{}{}
	return func() { <-s.jobLock }
}

// ResumeJobs gives a task to each stored job that is open, not suspended, and has none.
func (s *Scheduler) ResumeJobs() error {
	defer s.lockJobs()()
	for job, err := range s.Store.Unfinished() {
		if err != nil {
			return err
		}
		s.mu.Lock()
		if job.State == jobstore.Wanted && s.jobTasks[job.ID] == nil {
			s.runJob(job, false)
		}
		s.mu.Unlock()
	}
	return nil
}

// runJob makes sure that a job has a task that runs soon. It is called with the lock held.
func (s *Scheduler) runJob(job jobstore.Job, audit bool) {
	if t := s.jobTasks[job.ID]; t != nil {
		s.runAgain(t, audit)
		return
	}
	s.add(&task{
		name:     job.Dataset,
		job:      job.ID,
		group:    job.Group,
		priority: job.Priority,
		accepted: time.UnixMilli(job.Created),
		audit:    audit,
		failures: job.Attempts,
	})
}

// addJob stores a new job durably, with the paths to which it is limited, and queues it.
func (s *Scheduler) addJob(job jobstore.Job, paths []string) (jobstore.Job, error) {
	defer s.lockJobs()()
	job, err := s.Store.Add(job, paths)
	if err != nil || s.Transient {
		return job, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.runJob(job, true)
	return job, nil
}

// runForWaiter is called when a user begins to wait for a job. It starts the job on a transient node. It also retries a
// stuck job at once, since the user may just have removed the cause.
func (s *Scheduler) runForWaiter(id string) error {
	defer s.lockJobs()()
	job, err := s.Store.Get(id)
	if err != nil || job.State != jobstore.Wanted {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.jobTasks[id]; t == nil || t.stuck && !t.manualRetries {
		s.runJob(job, true)
	}
	return nil
}

// control suspends, resumes, cancels or retries a job. If that stops a pass, control returns when the pass has stopped.
func (s *Scheduler) control(ctx context.Context, id string, action Action) (jobstore.Job, error) {
	defer s.lockJobs()()
	job, err := s.Store.Amend(id, action.applyTo)
	if err != nil {
		return job, err
	}
	if action == Cancel {
		s.Listeners.JobEnded(job)
	}

	s.mu.Lock()
	t := s.jobTasks[id]
	// A retry replaces an idle task, so that its count of failures starts at zero.
	if t != nil && (job.State != jobstore.Wanted || action == Retry && !t.isRunning()) {
		s.drop(t)
	}
	if job.State == jobstore.Wanted && !s.Transient {
		s.runJob(job, action == Retry)
	}
	s.mu.Unlock()

	err = s.waitUntil(ctx, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return t == nil || !t.dropped || !t.isRunning()
	})
	if err != nil {
		return job, err
	}
	return s.Store.Get(id)
}

// applyTo changes a stored job's state, or says why the action does not apply to the job.
func (a Action) applyTo(job *jobstore.Job) error {
	switch {
	case job.State == jobstore.Done:
		return errors.New("the job is done already")
	case a == Cancel:
		job.State = jobstore.Cancelled
	case a == Retry:
		job.State = jobstore.Wanted
		job.Attempts = 0
	case a != Suspend && a != Resume:
		return errkind.Invalid("%.40q is nothing that this ferry does to a job; is it an older one?", a)
	case job.State.Ended():
		return fmt.Errorf("the job has ended as %s; `ferry job retry` reopens it", job.State)
	case a == Suspend:
		job.State = jobstore.Suspended
	default:
		job.State = jobstore.Wanted
	}
	return nil
}

// CancelAll cancels a dataset's jobs and drops its sync tasks, and returns when no pass is running for the dataset.
func (s *Scheduler) CancelAll(ctx context.Context, name catalog.Name) error {
	s.mu.Lock()
	ids := s.activeJobs(name)
	s.dropSyncTasks(name)
	s.mu.Unlock()

	for _, id := range ids {
		if _, err := s.control(ctx, id, Cancel); err != nil {
			return err
		}
	}
	return s.WaitIdle(ctx, name)
}
