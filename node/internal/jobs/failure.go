package jobs

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// pauseForTurn is the pause between the passes of a task that is waiting for its turn on a link.
	pauseForTurn = 5 * time.Second
	// After any other failure, the pause doubles up to maxRetryPause, or up to maxStuckPause if the task is stuck.
	maxRetryPause = time.Minute
	maxStuckPause = 5 * time.Minute

	// replicaRemedy tells the user what to do about a different file at the path where a replica's file belongs.
	replicaRemedy = "move it out of the replica's folder, or if `ferry verify` names it, add --repair"
)

// A failure is why a pass did not fetch everything. The zero value means that it did.
type failure struct {
	cause error
	fault transfer.Fault
	// stuck means that the cause is at this site, and that a person must remove it.
	stuck bool
	// noRoom means that a quota keeps the files out.
	noRoom bool
	// waitsForTurn means that nothing is wrong: the task is in a link's queue, or waits for the archive to free room.
	waitsForTurn bool
}

// diagnose sums up what went wrong in a pass, from the pass's error and from the problems of single files.
func diagnose(err error, p transfer.Progress) failure {
	problems := p.Problems
	if err != nil {
		problems = append([]transfer.Problem{{Err: err}}, problems...)
	}
	if len(problems) == 0 {
		return failure{}
	}

	worst := worstOf(problems)
	f := failure{fault: worst.Fault(), noRoom: errors.Is(worst.Err, quota.ErrNoRoom)}
	f.stuck = f.fault == transfer.DestinationFault
	f.waitsForTurn = p.Queued && f.fault == transfer.PathFault

	reason := describeProblem(worst, replicaRemedy).Reason
	switch {
	case worst.Path == "":
		f.cause = errors.New(reason)
	case p.Failed == 1:
		f.cause = fmt.Errorf("file %q: %s", worst.Path, reason)
	default:
		f.cause = fmt.Errorf("%d files, such as %q: %s", p.Failed, worst.Path, reason)
	}
	return f
}

// worstOf returns the problem that decides how a task is retried. A fault at this site comes first, since it needs a
// person. A path that is not in the dataset comes last, since the other files may still arrive.
func worstOf(problems []transfer.Problem) transfer.Problem {
	worst := problems[0]
	for _, problem := range problems {
		if problem.Fault() == transfer.DestinationFault {
			return problem
		}
		if errors.Is(worst.Err, transfer.ErrNotListed) {
			worst = problem
		}
	}
	return worst
}

// pause returns how long a task backs off after a failed pass.
func (o outcome) pause() time.Duration {
	if o.waitsForTurn && o.noRoom { // RetryForRoom ends this pause as soon as the archive has taken more files.
		return maxRetryPause
	}
	if o.waitsForTurn {
		return pauseForTurn
	}

	limit := maxRetryPause
	if o.stuck {
		limit = maxStuckPause
	}
	limit = max(limit, 16*o.retries.Backoff) // A long first pause that the user has set may still double four times.

	first := cmp.Or(o.retries.Backoff, time.Second)
	doublings := min(max(o.failures-1, 0), 10)
	return min(first<<doublings, limit)
}

// A FailureNotice tells a listener that a pass has failed.
type FailureNotice struct {
	Dataset catalog.Name
	// Job is empty for a sync task.
	Job    string
	Fault  transfer.Fault
	Reason string
	// Parts are the files that failed.
	Parts []catalogdb.Part
}

func newFailureNotice(p pass, f failure) FailureNotice {
	notice := FailureNotice{Dataset: p.request.Dataset, Job: p.job, Fault: f.fault, Reason: f.cause.Error()}
	for page, failures := range p.tracker.Failures() {
		for _, failed := range failures {
			notice.Parts = append(notice.Parts, catalogdb.Part{Page: page, Chunks: failed.Chunks})
		}
	}
	return notice
}

// Trouble returns why a dataset's sync task keeps failing, or nil. If the cause is at this site, Trouble also returns
// for how long the task has been stuck.
func (s *Scheduler) Trouble(name catalog.Name) (stuckFor time.Duration, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tasks[name] {
		if !t.isSync() || t.cause == nil || t.waitsForTurn {
			continue
		}
		if t.isRunning() && t.tracker.Progress().Fetched > 0 { // The task has recovered.
			continue
		}
		if !t.stuckSince.IsZero() {
			return max(time.Since(t.stuckSince), time.Millisecond), t.cause
		}
		if t.failures > 1 {
			return 0, t.cause
		}
	}
	return 0, nil
}
