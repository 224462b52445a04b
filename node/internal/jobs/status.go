package jobs

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

// This file describes what a Scheduler is doing.

// NotServing is the reason why a transient node's work is waiting.
const NotServing = "no node is serving; run `ferry serve`"

// firstStage is the stage of a job whose pass has not reported any stage yet.
const firstStage transfer.Stage = "discover"

// DescribeProgress converts the progress of a transfer of a dataset.
func DescribeProgress(name catalog.Name, p transfer.Progress) Progress {
	return Progress{
		Dataset:     name,
		Files:       p.Files,
		TotalFiles:  p.TotalFiles,
		Bytes:       p.Bytes,
		TotalBytes:  p.TotalBytes,
		Rate:        p.Rate,
		SecondsLeft: p.Left.Seconds(),
		Sources:     p.Sources,
		Waiting:     p.Waiting,
	}
}

// DescribeProblems converts the problems of a transfer. It adds remedy to each that is about a different file being in
// the way.
func DescribeProblems(p transfer.Progress, remedy string) (problems []Problem) {
	for _, problem := range p.Problems {
		problems = append(problems, describeProblem(problem, remedy))
	}
	return problems
}

func describeProblem(p transfer.Problem, remedy string) Problem {
	reason := p.Err.Error()
	if errors.Is(p.Err, pool.ErrDiffers) {
		reason += ", and was left alone; " + remedy
	}
	return Problem{Path: text.Path(p.Path), Reason: reason, Fault: p.Fault()}
}

// stateOf is called with the lock held.
func (s *Scheduler) stateOf(t *task) State {
	switch {
	case t.isRunning() && t.tracker.Progress().Queued:
		return Queued
	case t.isRunning():
		return Active
	case !s.backingOff[t] || t.waitsForTurn:
		return Queued
	case t.stuck:
		return Stuck
	default:
		return Waiting
	}
}

// progressOf returns a task's progress, with what it is waiting for. It is called with the lock held.
func (s *Scheduler) progressOf(t *task) Progress {
	p := DescribeProgress(t.name, t.tracker.Progress())
	switch {
	case t.isRunning():
		// Until a new pass has something to say, the reason why the previous pass failed is the best explanation.
		if t.cause != nil && len(p.Sources) == 0 && p.Waiting == "" {
			p.Waiting = t.cause.Error()
		}
	case t.cause != nil && s.backingOff[t]:
		p.Waiting = t.cause.Error()
	default:
		p.Waiting = s.whyQueued(t)
	}
	return p
}

// whyQueued is called with the lock held.
func (s *Scheduler) whyQueued(t *task) string {
	blocker := s.running[t.name]
	switch {
	case len(s.running) == 0:
		return "queued, and about to start"
	case blocker == nil:
		running := slices.Collect(maps.Values(s.running))
		return "queued behind " + units.Count(int64(len(running)), "transfer") + " under way" + estimateWait(running...)
	case blocker.isSync():
		return "queued behind a subscription or a rule for the same dataset" + estimateWait(blocker)
	default:
		return "queued behind job " + blocker.job + ", which is for the same dataset" + estimateWait(blocker)
	}
}

// estimateWait returns a clause that says when the first of some running tasks should end, or "" if none has an
// estimate.
func estimateWait(running ...*task) string {
	var soonest time.Duration
	for _, t := range running {
		if left := t.tracker.Progress().Left; left > 0 && (soonest == 0 || left < soonest) {
			soonest = left
		}
	}
	if soonest == 0 {
		return ""
	}
	return "; a place should be free in " + roughly(soonest)
}

func roughly(d time.Duration) string {
	return "about " + max(d.Round(time.Second), time.Second).String()
}

// A summary describes some of a scheduler's tasks.
type summary struct {
	count int
	// first has the progress of the first few tasks. Running tasks come first, and then the order is by dataset.
	first []Progress
	// stuck has the cause for each task that is stuck.
	stuck []error
}

// summarise describes the tasks that match, and gives the progress of up to limit of them.
func (s *Scheduler) summarise(match func(*task) bool, limit int) summary {
	s.mu.Lock()
	defer s.mu.Unlock()

	var running, idle []*task
	for _, tasks := range s.tasks {
		for _, t := range tasks {
			switch {
			case !match(t):
			case t.isRunning():
				running = append(running, t)
			default:
				idle = append(idle, t)
			}
		}
	}
	byDataset := func(a, b *task) int { return cmp.Compare(a.name, b.name) }
	slices.SortFunc(running, byDataset)
	slices.SortFunc(idle, byDataset)

	result := summary{count: len(running) + len(idle)}
	for _, t := range slices.Concat(running, idle) {
		if len(result.first) < limit {
			result.first = append(result.first, s.progressOf(t))
		}
		if t.stuck && s.backingOff[t] {
			result.stuck = append(result.stuck, errors.New(string(t.name)+": "+t.cause.Error()))
		}
	}
	return result
}

// Pending returns the number of tasks, and the progress of up to limit of them, the running tasks first.
func (s *Scheduler) Pending(limit int) (count int, first []Progress) {
	all := s.summarise(func(*task) bool { return true }, limit)
	return all.count, all.first
}

// CountByState returns the number of tasks in each state that a task can have, even if that number is zero.
func (s *Scheduler) CountByState() map[State]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[State]int{Queued: 0, Active: 0, Waiting: 0, Stuck: 0}
	for _, tasks := range s.tasks {
		for _, t := range tasks {
			counts[s.stateOf(t)]++
		}
	}
	return counts
}

// FollowPlainCopy lets `ferry why` explain a plain copy of a dataset, until stop is called.
func (s *Scheduler) FollowPlainCopy(name catalog.Name, tracker *transfer.Tracker) (stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plainCopies[tracker] = name

	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.plainCopies, tracker)
	}
}

// runningTracker returns the tracker of a job's present pass, or nil if the job is not running.
func (s *Scheduler) runningTracker(id string) *transfer.Tracker {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.jobTasks[id]; t != nil && t.isRunning() {
		return t.tracker
	}
	return nil
}

// describeJob combines a stored job with what its task is doing. The caller fills in the names of members.
func (s *Scheduler) describeJob(stored jobstore.Job) (Job, Progress) {
	s.mu.Lock()
	defer s.mu.Unlock()

	t := s.jobTasks[stored.ID]
	if t != nil && s.backingOff[t] {
		// The pass that failed may have ended after the caller read the job. No pass can start while the lock is held.
		if fresh, err := s.Store.Get(stored.ID); err == nil {
			stored = fresh
		}
	}

	job := describeStored(stored)
	var progress Progress
	switch {
	case stored.State.Ended():
		job.Ended = time.UnixMilli(stored.Closed).UTC()
		if stored.State == jobstore.Failed {
			job.Waiting = stored.Trouble
		}
	case stored.State == jobstore.Suspended:
		job.Waiting = "it is suspended until `ferry job resume`"
	case t != nil:
		progress = s.progressOf(t)
		job.Waiting = progress.Waiting
		s.addTaskDetails(&job, t)
	case s.Transient:
		job.Waiting = NotServing
	}

	progress.Dataset = job.Dataset
	progress.Files = job.Finished
	progress.TotalFiles = job.Total
	progress.Bytes = job.Bytes
	progress.TotalBytes = job.TotalBytes
	progress.Waiting = job.Waiting
	return job, progress
}

func describeStored(stored jobstore.Job) Job {
	return Job{
		ID:           stored.ID,
		Dataset:      stored.Dataset,
		Group:        stored.Group,
		State:        cmp.Or(State(stored.State), Queued),
		Stage:        cmp.Or(stored.Stage, firstStage),
		Priority:     stored.Priority,
		Created:      time.UnixMilli(stored.Created).UTC(),
		Total:        stored.Total,
		Finished:     stored.Files,
		Failed:       stored.Failed,
		Bytes:        stored.Bytes,
		TotalBytes:   stored.TotalBytes,
		FetchedBytes: stored.Fetched,
		Attempts:     stored.Attempts,
		Fault:        stored.Fault,
	}
}

// addTaskDetails updates a job's description with its task's present or latest pass. It is called with the lock held.
func (s *Scheduler) addTaskDetails(job *Job, t *task) {
	latest := t.tracker.Progress()
	job.State = s.stateOf(t)
	job.Problems = DescribeProblems(latest, replicaRemedy)
	if s.backingOff[t] {
		job.Retry = t.retryAt.UTC()
	}
	if t.isRunning() {
		job.Stage = cmp.Or(latest.Stage, firstStage)
		job.FetchedBytes += latest.Fetched
	}

	if latest.TotalFiles == 0 { // The pass has not counted the files yet.
		return
	}
	job.Total = latest.TotalFiles
	job.TotalBytes = latest.TotalBytes
	job.Finished = latest.Files
	job.Failed = latest.Failed
	job.Bytes = latest.Placed
	if t.isRunning() { // Unfinished files count while they are arriving.
		job.Bytes = latest.Bytes
	}
}
