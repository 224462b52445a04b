package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

const (
	replicaRemedy = "move it out of the replica's folder, or if `ferry verify` names it, add --repair"
)

var jobStates = []JobState{JobQueued, JobActive, JobWaiting, JobStuck, JobSuspended, JobDone, JobFailed, JobCancelled, JobUnknown}

func checkState[S ~string](state S, all []S) error {
	if state != "" && !slices.Contains(all, state) {
		return errkind.Invalid("state %q is not one of %s", state, strings.Trim(fmt.Sprint(all), "[]"))
	}
	return nil
}

type jobAction string

const (
	submit    jobAction = "submit"
	show      jobAction = "show"
	watch     jobAction = "watch"
	suspend   jobAction = "suspend"
	resume    jobAction = "resume"
	cancel    jobAction = "cancel"
	retry     jobAction = "retry"
	explain   jobAction = "why"
	listFiles jobAction = "files"
	listJobs  jobAction = "list"
)

// A jobRequest is anything that can be asked about a site's jobs, by its owner or by another member.
type jobRequest struct {
	Action jobAction         `json:"action"`
	Job    JobID             `json:"job,omitempty"`
	Order  *ReplicateOptions `json:"order,omitempty"`
	Files  FileQuery         `json:"files,omitzero"`
	// Handover marks the order of a site that is retiring, which needs no right to the dataset's scope.
	Handover bool `json:"handover,omitempty"`
}

// A jobReply is one of the answers.
type jobReply struct {
	Job      Job         `json:"job,omitzero"`
	Progress Progress    `json:"progress,omitzero"`
	Files    []JobFile   `json:"files,omitempty"`
	Why      Explanation `json:"why,omitzero"`
}

// A desk answers one member's requests about this site's jobs, within that member's rights.
type desk struct {
	*Node
	asker trust.Member
}

func (d desk) local() bool { return d.asker.Subject == d.host.ID() }

func (d desk) sees(job jobstore.Job) bool {
	return d.local() || d.asker.Role == trust.Admin || job.By == d.asker.Subject
}

// answer stops early if reply fails.
func (d desk) answer(ctx context.Context, request jobRequest, reply func(jobReply) error) (err error) {
	r := d.reconciler
	var job jobstore.Job
	switch request.Action {
	case listJobs:
		return d.list(reply)
	case submit:
		job, err = d.submit(ctx, string(request.Job), *cmp.Or(request.Order, &ReplicateOptions{}), request.Handover)
	default:
		if job, err = r.book.Get(string(request.Job)); err == nil && !d.sees(job) {
			err = errkind.Denied("job %s is another member's", job.ID)
		} else if err == nil && request.Action != cancel && (!d.local() || request.Action == listFiles) && !d.readers(job.Dataset)(d.asker.Subject) {
			err = d.mayRead(d.asker.Subject, job.Dataset)
		}
	}
	if err != nil {
		return err
	}
	switch request.Action {
	case submit, show:
	case watch:
		return d.watch(ctx, job, reply)
	case listFiles:
		return d.files(ctx, job, request.Files, reply)
	case explain:
		return reply(jobReply{Why: d.explainJob(job)})
	default:
		if job, err = r.decide(ctx, job.ID, request.Action); err != nil {
			return err
		}
	}
	return reply(d.describe(job))
}

func (d desk) submit(ctx context.Context, id string, o ReplicateOptions, handover bool) (job jobstore.Job, err error) {
	job = jobstore.Job{
		ID: id, Dataset: o.Dataset, By: d.asker.Subject, Priority: o.Priority, Include: o.Include, Exclude: o.Exclude, Where: o.Where,
		Retries: jobstore.Retries{Limit: o.Retries, Backoff: o.Backoff},
	}
	selection, err := o.selection()
	paths := selection.Globs.Only
	if err = cmp.Or(err, jobstore.CheckID(id), d.mayHold(o.Priority), job.Retries.Check()); err != nil {
		return job, err
	}
	if err := d.mayOrder(o.Dataset, handover); err != nil {
		return job, err
	}
	if job.Group, err = decide.Charge(d.asker.Certificate, o.Dataset.Scope(), o.Group); err != nil {
		return job, err
	}
	dataset, err := d.learnPresent(ctx, o.Dataset)
	if err = cmp.Or(err, d.mayRead(d.asker.Subject, o.Dataset)); err != nil {
		return job, err
	}
	job.Created = time.Now().UnixMilli()
	if len(paths) > 0 {
		job.Total = int64(len(paths))
	} else if selection.PassesAll() {
		job.Total, job.TotalBytes = dataset.Files, dataset.Bytes
	}
	r := d.reconciler
	r.deciding <- struct{}{}
	defer func() { <-r.deciding }()
	if job, err = r.book.Add(job, paths); err == nil && !r.transient {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.markJob(job, true)
	}
	return job, err
}

func (d desk) mayOrder(name catalog.Name, handover bool) error {
	settings := d.quota.Settings()
	if refusal := settings.Refusal(name.Scope()); refusal != "" && (!d.local() || settings.Retiring) {
		return errkind.Denied("%s %s", d.ledger.Self().Name, refusal)
	} else if d.local() || handover {
		return nil
	}
	return decide.MayOrder(d.asker.Certificate, name.Scope())
}

func (n *Node) mayHold(priority int) error {
	if self := n.ledger.Self(); !self.Holds() {
		return errkind.Denied("%s is a guest, and keeps no replicas; `ferry get` makes a plain copy", self.Name)
	}
	return decide.CheckPriority(priority)
}

func (d desk) list(reply func(jobReply) error) error {
	jobs, err := d.reconciler.book.All()
	for i := 0; i < len(jobs) && err == nil; i++ {
		if d.sees(jobs[i]) {
			described := d.describe(jobs[i]).Job
			described.Problems = nil
			if !d.local() && !d.readers(described.Dataset)(d.asker.Subject) {
				described.Waiting = "" // which may name a file
			}
			err = reply(jobReply{Job: described})
		}
	}
	return err
}

func (d desk) watch(ctx context.Context, job jobstore.Job, reply func(jobReply) error) (err error) {
	r := d.reconciler
	r.deciding <- struct{}{}
	if job, err = r.book.Get(job.ID); err == nil && job.State == jobstore.Wanted {
		r.mu.Lock()
		if t := r.byJob[job.ID]; t == nil || t.stuck && !t.paced {
			r.markJob(job, true)
		}
		r.mu.Unlock()
	}
	<-r.deciding
	interrupted := r.await(ctx, func() bool {
		if job, err = r.book.Get(job.ID); err != nil {
			return true
		}
		now := d.describe(job)
		err = reply(now)
		return err != nil || job.State.Ended() || now.Job.State == JobStuck
	})
	return cmp.Or(interrupted, err)
}

// decide suspends, resumes, cancels or retries a job, and returns once any work on it has stopped that
// should.
func (r *reconciler) decide(ctx context.Context, id string, action jobAction) (jobstore.Job, error) {
	r.deciding <- struct{}{}
	defer func() { <-r.deciding }()
	job, err := r.book.Amend(id, func(job *jobstore.Job) error { return applyAction(job, action) })
	if err != nil {
		return job, err
	}
	if action == cancel {
		r.site.bus.Publish(func() Event {
			return Event{Kind: EventJob, Dataset: job.Dataset, Job: JobID(id), Message: string(job.State)}
		})
	}
	r.mu.Lock()
	t := r.byJob[id]
	if job.State != jobstore.Wanted || action == retry && t != nil && t.cancel == nil {
		r.drop(t)
	}
	if job.State == jobstore.Wanted && !r.transient {
		r.markJob(job, action == retry)
	}
	r.mu.Unlock()
	err = r.await(ctx, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return t == nil || !t.dropped || t.cancel == nil
	})
	if err != nil {
		return job, err
	}
	return r.book.Get(id)
}

func applyAction(job *jobstore.Job, action jobAction) error {
	switch ended := job.State.Ended(); {
	case job.State == jobstore.Done:
		return errors.New("the job is done already")
	case action == cancel:
		job.State = jobstore.Cancelled
	case action == retry:
		job.State, job.Attempts = jobstore.Wanted, 0
	case action != suspend && action != resume:
		return errkind.Invalid("%.40q is nothing that this ferry does to a job; is it an older one?", action)
	case ended:
		return fmt.Errorf("the job has ended as %s; `ferry job retry` reopens it", job.State)
	case action == suspend:
		job.State = jobstore.Suspended
	default:
		job.State = jobstore.Wanted
	}
	return nil
}

// describe puts together what is stored of a job and what is being done about it.
func (n *Node) describe(stored jobstore.Job) jobReply {
	job := Job{
		ID: JobID(stored.ID), Dataset: stored.Dataset, Site: n.ledger.Self().Name, By: n.ledger.Name(cmp.Or(stored.By, n.host.ID())),
		Group: stored.Group, State: cmp.Or(JobState(stored.State), JobQueued), Stage: cmp.Or(Stage(stored.Stage), StageDiscover),
		Priority: stored.Priority, Created: time.UnixMilli(stored.Created).UTC(), Attempts: stored.Attempts, Fault: Fault(stored.Fault),
		Total: stored.Total, Finished: stored.Files, Failed: stored.Failed, Bytes: stored.Bytes, TotalBytes: stored.TotalBytes, FetchedBytes: stored.Fetched,
	}
	var now Progress
	r := n.reconciler
	r.mu.Lock()
	defer r.mu.Unlock()
	switch t := r.byJob[stored.ID]; {
	case stored.State.Ended():
		job.Ended = time.UnixMilli(stored.Closed).UTC()
		if stored.State == jobstore.Failed {
			job.Waiting = stored.Trouble
		}
	case stored.State == jobstore.Suspended:
		job.Waiting = "it is suspended until `ferry job resume`"
	case t == nil && r.transient:
		job.Waiting = "no node is serving; run `ferry serve`"
	case t != nil:
		detail := t.tracker.Progress()
		now, job.State, job.Problems = r.describe(t), r.state(t), describeProblems(detail, replicaRemedy)
		job.Waiting = now.Waiting
		if r.resting[t] {
			job.Retry = t.retry.UTC()
		}
		if t.cancel != nil {
			job.Stage, job.FetchedBytes = cmp.Or(Stage(detail.Stage), StageDiscover), job.FetchedBytes+detail.Fetched
		}
		if detail.TotalFiles > 0 { // a pass may have ended since the stored job was read
			job.Total, job.Finished, job.Failed, job.Bytes, job.TotalBytes = detail.TotalFiles, detail.Files, detail.Failed, detail.Placed, detail.TotalBytes
			if t.cancel != nil {
				job.Bytes = detail.Bytes
			}
		}
	}
	now.Dataset, now.Files, now.TotalFiles, now.Bytes, now.TotalBytes, now.Waiting = job.Dataset, job.Finished, job.Total, job.Bytes, job.TotalBytes, job.Waiting
	return jobReply{Job: job, Progress: now}
}

// deskFor returns the desk that serves a member.
func (n *Node) deskFor(id peer.ID) desk {
	asker, _ := n.ledger.Member(id)
	return desk{n, asker}
}
