package jobs

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/wake"
)

// This file chooses the next task to run. Each method is called with the scheduler's lock held.

// maxOverLimit is how many tasks may run beyond the limit on concurrency. Those are tasks that are receiving nothing,
// and tasks that were let in because they are urgent or their group had nothing running.
const maxOverLimit = 32

// takeNext removes from the queue and returns the task that should start now. It returns nil if none should.
func (s *Scheduler) takeNext() *task {
	fixedLimit := s.Store.Settings().Concurrency
	limit := cmp.Or(fixedLimit, s.concurrency.limit)
	if len(s.running) >= limit+maxOverLimit {
		return nil
	}

	receiving := 0
	runningOf := map[string][]*task{}
	for _, t := range s.running {
		runningOf[t.group] = append(runningOf[t.group], t)
		if !t.isBlocked() {
			receiving++
		}
	}

	// Of two groups, the one with fewer running tasks goes first.
	goesBefore := func(a, b *task) bool {
		return cmp.Or(len(runningOf[a.group])-len(runningOf[b.group]), a.queued.Compare(b.queued)) < 0
	}
	var best *task
	for group := range s.queue.lines {
		t := s.firstOfGroup(group, runningOf[group])
		if t == nil {
			continue
		}
		mayStart := receiving < limit || s.mayExceedLimit(t, runningOf[group], fixedLimit)
		if mayStart && (best == nil || goesBefore(t, best)) {
			best = t
		}
	}

	if best != nil {
		s.queue.remove(best)
		best.starved = time.Since(best.queued) > link.StarvationTimeout
	}
	return best
}

// firstOfGroup returns a group's first queued task whose dataset has no running task, or nil. On the way, it interrupts
// any pass that keeps a more urgent task from its dataset. One starved task of each group may jump the line.
func (s *Scheduler) firstOfGroup(group string, running []*task) *task {
	canStart := func(t *task) bool { return s.running[t.name] == nil }
	if !slices.ContainsFunc(running, func(t *task) bool { return t.starved }) {
		if t := s.queue.starving(group, canStart); t != nil {
			return t
		}
	}

	for _, t := range s.queue.lines[group] {
		if canStart(t) {
			return t
		}
		if blocker := s.running[t.name]; blocker.priority < t.priority {
			blocker.interrupt()
		}
	}
	return nil
}

// mayExceedLimit reports whether a task may start although the limit on concurrency has been reached. Running has the
// running tasks of its group.
//
// A group with nothing running may start a task, and so may a task that is more urgent than one of its group's. The
// links then share their capacity by group and priority. But a limit that the admin has fixed is never exceeded: an
// urgent task then interrupts the least urgent one, and starts when that has stopped.
func (s *Scheduler) mayExceedLimit(t *task, running []*task, fixedLimit int) bool {
	if len(running) == 0 {
		return fixedLimit == 0
	}

	atLeastAsUrgent := 0
	for _, other := range running {
		if other.priority >= t.priority {
			atLeastAsUrgent++
		}
	}
	if atLeastAsUrgent == len(running) {
		return false
	}
	if fixedLimit > 0 {
		slices.MaxFunc(running, compareTasks).interrupt()
		return false
	}
	return atLeastAsUrgent < s.concurrency.limit
}

// interrupt stops a running task's pass for the sake of a more urgent task. Starting a pass takes time, so a task that
// has been interrupted twice is allowed to run for longer and longer before it is interrupted again.
func (t *task) interrupt() {
	if t.starved {
		return
	}
	if t.interruptions < 2 || time.Since(t.started) >= wake.Backoff(t.interruptions-1, 30*time.Second) {
		t.cancel()
	}
}

// isBlocked reports whether a running task is receiving nothing, and so takes no bandwidth from the other tasks.
func (t *task) isBlocked() bool {
	return time.Since(t.started) > measureEvery && t.tracker.Progress().Waiting != ""
}
