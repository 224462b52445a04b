package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/transfer"
)

// A pass that fell short is repeated after a pause that doubles up to these: for one that is queued on a
// link, one for which a holder or a route may come back, and one that needs a person.
const maxPauseInLine, maxPause, maxPauseStuck = 5 * time.Second, time.Minute, 5 * time.Minute

// These stand for the job in the accounts of a standing task's transfers.
const subscribed, pledged = "subscription", "rule"

// start returns one pass over a task. It is called with the lock held.
func (r *reconciler) start(ctx context.Context, t *task) func() {
	var request transfer.Request
	if t.job == "" {
		request = r.standing(t.name, t.priority)
	}
	request.Dataset, request.Audit = t.name, t.audit
	request.Requester = transfer.Requester{Group: t.group, Priority: t.priority, Job: cmp.Or(t.job, request.Requester.Job), Since: t.accepted}
	ctx, cancel := context.WithCancel(ctx)
	tracker := new(transfer.Tracker)
	t.tracker, t.cancel, t.started, t.again, t.audit, r.running[t.name] = tracker, cancel, time.Now(), false, false, t
	failures := t.failures
	return func() {
		defer cancel()
		o := r.pass(ctx, t.job, request, tracker, failures)
		r.mu.Lock()
		defer r.mu.Unlock()
		t.audit = t.audit || request.Audit && !o.over
		r.finish(t, o)
	}
}

// An outcome is what a pass came to.
type outcome struct {
	setback
	progress          transfer.Progress
	retries           jobstore.Retries
	failures          int // in a row
	interrupted, over bool
}

// final reports whether a job has no more to try after a setback.
func (o outcome) final() bool {
	p := o.progress
	return o.retries.Limit != nil && o.failures > *o.retries.Limit || p.NotListed > 0 && p.NotListed == p.Failed && o.fault == transfer.SourceFault
}

func (r *reconciler) pass(ctx context.Context, id string, request transfer.Request, tracker *transfer.Tracker, failures int) (o outcome) {
	var job jobstore.Job
	var err error
	if id != "" {
		if job, err = r.book.Get(id); err == nil {
			request.Requester.By, request.Want = job.By, make(query.Selections, 1)
			request.Want[0], err = r.book.Selection(job)
		}
	}
	if err == nil {
		err = r.site.transfer.Copy(ctx, request, tracker)
	}
	o.progress, o.retries = tracker.Progress(), job.Retries.Or(r.book.Settings().Retries)
	o.setback, o.failures = diagnose(err, o.progress), failures
	o.interrupted = o.trouble != nil && ctx.Err() != nil
	switch {
	case o.interrupted, o.inLine:
	case o.progress.Fetched > 0 && !o.stuck:
		o.failures = 1
	default:
		o.failures++
	}
	// Files for tape pass through the disk a few at a time, and to wait for those ahead is no failure.
	if request.Piecemeal && o.noRoom {
		stock, _ := r.copies.Usage(request.Dataset) // without it, this is a failure like any other
		o.stuck, o.inLine = stock.Replica == 0, stock.Replica > 0
		if o.inLine {
			o.failures = 0
		}
	}
	if o.trouble != nil && !o.interrupted && !o.inLine && (o.failures == 1 && failures == 0 || id != "" && o.final()) {
		r.site.onSetback(request.Dataset, id, tracker, o.setback)
	}
	o.over = o.trouble == nil
	if id != "" {
		if err := r.record(id, tracker, &o); err != nil {
			o.setback, o.over = diagnose(err, transfer.Progress{}), false
		}
	}
	return o
}

func diagnose(err error, p transfer.Progress) (s setback) {
	problems := p.Problems
	if err != nil {
		problems = append([]transfer.Problem{{Err: err}}, problems...)
	}
	if len(problems) == 0 {
		return s
	}
	worst := problems[0]
	for _, problem := range problems {
		if problem.Fault() == transfer.DestinationFault || errors.Is(worst.Err, transfer.ErrNotListed) {
			worst = problem
			if worst.Fault() == transfer.DestinationFault {
				break
			}
		}
	}
	s.fault, s.noRoom = worst.Fault(), errors.Is(worst.Err, quota.ErrNoRoom)
	s.stuck, s.inLine = s.fault == transfer.DestinationFault, p.Queued && s.fault == transfer.PathFault
	switch reason := describeProblem(worst, replicaRemedy).Reason; {
	case worst.Path == "":
		s.trouble = errors.New(reason)
	case p.Failed == 1:
		s.trouble = fmt.Errorf("file %q: %s", worst.Path, reason)
	default:
		s.trouble = fmt.Errorf("%d files, such as %q: %s", p.Failed, worst.Path, reason)
	}
	return s
}

// record stores what a pass has done for a job, and ends the job if there is no more to try.
func (r *reconciler) record(id string, tracker *transfer.Tracker, o *outcome) error {
	p, end := o.progress, jobstore.Wanted
	switch {
	case o.trouble == nil:
		end = jobstore.Done
	case o.interrupted || o.inLine:
	case o.final():
		end = jobstore.Failed
	}
	o.over = end != jobstore.Wanted
	quotes := tracker.Inspect().Quotes
	var ended Event
	err := r.book.Record(id, tracker.Failures(), func(job *jobstore.Job) {
		job.Fetched += p.Fetched
		if p.TotalFiles > 0 || !o.interrupted {
			job.Stage, job.Total, job.TotalBytes, job.Files, job.Bytes, job.Failed = p.Stage, p.TotalFiles, p.TotalBytes, p.Files, p.Placed, p.Failed
		}
		if len(quotes) > 0 {
			job.Quotes = quotes
		}
		job.Attempts = o.failures
		if o.trouble == nil {
			job.Attempts, job.Fault, job.Trouble = 0, "", ""
		} else if !o.interrupted {
			job.Fault, job.Trouble = o.fault, o.trouble.Error()
		}
		if job.State == jobstore.Wanted {
			job.State = end
		}
		ended = Event{Kind: EventJob, Dataset: job.Dataset, Job: JobID(id), Message: string(job.State)}
	})
	if err == nil && o.over {
		r.site.bus.Publish(func() Event { return ended })
	}
	return err
}

// finish is called with the lock held.
func (r *reconciler) finish(t *task, o outcome) {
	defer r.bell.Notify()
	defer r.wake()
	delete(r.running, t.name)
	t.cancel, t.failures, t.paced = nil, o.failures, o.retries != jobstore.Retries{}
	if !o.stuck && !o.interrupted {
		t.failingSince = time.Time{}
	} else if t.failingSince.IsZero() && !o.interrupted {
		t.failingSince = time.Now()
	}
	if t.job == "" && !o.interrupted {
		r.site.onPassed(t.name, o.setback)
	}
	if o.trouble == nil && o.progress.Fetched > 0 {
		r.log.Info("replicated", "dataset", t.name, "files", o.progress.Files, "fetched_bytes", o.progress.Fetched)
	}
	switch {
	case t.dropped, o.over && (t.job != "" || !t.again):
		r.drop(t)
		if t.job != "" && !r.transient { // a file may have been replaced while the job fetched it
			r.markStanding(t.name, false)
		}
		r.ringInLine()
	case t.again && !t.paced || o.interrupted || o.over:
		t.setback = (setback{})
		if o.interrupted {
			t.interruptions++
		}
		r.enqueue(t)
	default:
		if t.trouble == nil || t.trouble.Error() != o.trouble.Error() {
			r.log.Info("cannot finish a replica yet", "dataset", t.name, "fault", o.fault, "reason", o.trouble)
		}
		if o.fault == transfer.PathFault && !o.inLine {
			r.width.backOff(time.Now())
		}
		t.setback, t.retry, r.resting[t] = o.setback, time.Now().Add(o.pause()), true
	}
}

// ringInLine has the first task that rests in a link's queue look for the seat that may now be free.
func (r *reconciler) ringInLine() {
	var first *task
	for t := range r.resting {
		if t.inLine && !t.noRoom && (first == nil || cmp.Or(first.priority-t.priority, t.accepted.Compare(first.accepted)) < 0) {
			first = t
		}
	}
	if first != nil {
		r.enqueue(first)
	}
}

func (o outcome) pause() time.Duration {
	first, limit := cmp.Or(o.retries.Backoff, time.Second), maxPause
	if o.inLine && o.noRoom { // it is woken when the archive has confirmed more
		return maxPause
	} else if o.inLine {
		return maxPauseInLine
	} else if o.stuck {
		limit = maxPauseStuck
	}
	return min(first<<min(max(o.failures-1, 0), 10), max(limit, 16*o.retries.Backoff))
}
