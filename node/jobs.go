package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	maxPriority = 1000
	// keepJobs is how long a job is remembered after it has ended.
	keepJobs      = 7 * 24 * time.Hour
	replicaRemedy = "move it out of the replica's folder"
)

// A JobID names a job at the site that runs it.
type JobID string

// A JobState is where a job stands.
type JobState string

// The states of a job. It stays open, across restarts, until it is done or cancelled.
const (
	JobQueued JobState = "queued"
	JobActive JobState = "active"
	// JobWaiting goes on by itself once some site that has the files is online.
	JobWaiting JobState = "waiting"
	// JobStuck is tried again at intervals, but needs a person to remove the cause.
	JobStuck     JobState = "stuck"
	JobDone      JobState = "done"
	JobCancelled JobState = "cancelled"
)

// A Job is a request for one managed replica.
type Job struct {
	ID       JobID        `json:"job"`
	Dataset  catalog.Name `json:"dataset"`
	State    JobState     `json:"state"`
	Priority int          `json:"priority"`
	Created  time.Time    `json:"created"`
	// Total, Finished and Failed count files.
	Total    int64 `json:"total"`
	Finished int64 `json:"finished"`
	Failed   int64 `json:"failed"`
	// Bytes are done, and the latest attempt fetched FetchedBytes.
	Bytes        int64 `json:"bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	// Waiting says what holds the job up, if anything does.
	Waiting  string    `json:"waiting,omitempty"`
	Problems []Problem `json:"problems,omitempty"`
}

// ReplicateOptions ask for a managed replica at this site.
type ReplicateOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Priority orders waiting work, the highest first.
	Priority int `json:"priority,omitempty"`
}

var (
	openJobs   = kv.Table[jobRow]("job")
	closedJobs = kv.Table[jobRow]("closed-job")
)

// A jobRow never says that a job is running, so no crash can leave one looking so.
type jobRow struct {
	ID       JobID        `cbor:"1,keyasint"`
	Dataset  catalog.Name `cbor:"2,keyasint"`
	Priority int          `cbor:"3,keyasint,omitempty"`
	Created  int64        `cbor:"4,keyasint"` // Unix milliseconds, as is Closed
	State    JobState     `cbor:"5,keyasint,omitempty"`
	Closed   int64        `cbor:"6,keyasint,omitempty"`
	Files    int64        `cbor:"7,keyasint,omitempty"`
	Bytes    int64        `cbor:"8,keyasint,omitempty"`
	Fetched  int64        `cbor:"9,keyasint,omitempty"`
}

func (row jobRow) describe() Job {
	return Job{
		ID: row.ID, Dataset: row.Dataset, State: cmp.Or(row.State, JobQueued), Priority: row.Priority,
		Created: time.UnixMilli(row.Created).UTC(), Total: row.Files, Finished: row.Files, Bytes: row.Bytes, FetchedBytes: row.Fetched,
	}
}

// Replicate durably accepts a job to bring a dataset into the storage root, and returns at once.
// A transient node works on it only during [Node.WaitJob].
func (n *Node) Replicate(ctx context.Context, o ReplicateOptions) (Job, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.mayHold(o.Priority); err != nil {
		return Job{}, err
	}
	if _, err := n.learn(ctx, o.Dataset); err != nil {
		return Job{}, err
	}
	var id [6]byte
	_, _ = rand.Read(id[:]) // never fails
	row := jobRow{ID: JobID(hex.EncodeToString(id[:])), Dataset: o.Dataset, Priority: o.Priority, Created: time.Now().UnixMilli()}
	if err := openJobs.Save(n.db, string(row.ID), row); err != nil {
		return Job{}, err
	}
	r := n.reconciler
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.jobs[row.Dataset] = append(r.jobs[row.Dataset], row); !r.transient {
		r.mark(row.Dataset, true)
	}
	job, _ := r.describeJob(row)
	return job, nil
}

func (n *Node) mayHold(priority int) error {
	if self := n.ledger.Self(); !self.Holds() {
		return fault.Denied("%s is a guest, and keeps no replicas; `ferry get` makes a plain copy", self.Name)
	}
	if priority < -maxPriority || priority > maxPriority {
		return fault.Invalid("priority %d is outside the limits of -%d and %d", priority, maxPriority, maxPriority)
	}
	return nil
}

// Job describes one job.
func (n *Node) Job(id JobID) (Job, error) {
	job, _, err := n.reconciler.job(id)
	return job, err
}

// Jobs lists the open jobs and those that ended within a week, the oldest first.
func (n *Node) Jobs() ([]Job, error) {
	r := n.reconciler
	r.mu.Lock()
	defer r.mu.Unlock()
	rows, err := closedJobs.All(n.db, "")
	for _, open := range r.jobs {
		rows = append(rows, open...)
	}
	slices.SortFunc(rows, func(a, b jobRow) int { return cmp.Or(cmp.Compare(a.Created, b.Created), cmp.Compare(a.ID, b.ID)) })
	jobs := make([]Job, len(rows))
	for i, row := range rows {
		jobs[i], _ = r.describeJob(row)
		jobs[i].Problems = nil
	}
	return jobs, err
}

// WaitJob returns once a job is done, cancelled or stuck. If progress is not nil, it is called
// now and then.
func (n *Node) WaitJob(ctx context.Context, id JobID, progress func(Progress)) (job Job, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	r := n.reconciler
	if job, err = n.Job(id); err != nil {
		return job, err
	}
	if job.State == JobStuck || job.State == JobQueued && r.transient {
		r.mu.Lock()
		r.mark(job.Dataset, true)
		r.mu.Unlock()
	}
	interrupted := r.await(ctx, func() bool {
		var now Progress
		if job, now, err = r.job(id); err == nil && progress != nil {
			progress(now)
		}
		return err != nil || job.State == JobDone || job.State == JobCancelled || job.State == JobStuck
	})
	return job, cmp.Or(interrupted, err)
}

// CancelJob ends an open job. The files that have arrived stay.
func (n *Node) CancelJob(id JobID) (Job, error) {
	job, err := n.Job(id)
	if err != nil {
		return job, err
	}
	if job.State == JobDone {
		return job, errors.New("the job is done already")
	}
	r := n.reconciler
	if err := r.closeJobs([]jobRow{{ID: id}}, JobCancelled, transfer.Progress{}); err != nil {
		return job, err
	}
	r.mu.Lock()
	if t := r.tasks[job.Dataset]; t != nil {
		r.forget(t)
		r.mark(job.Dataset, false) // a subscription may still want some of it
	}
	r.mu.Unlock()
	return n.Job(id)
}

func (r *reconciler) job(id JobID) (Job, Progress, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, table := range []kv.Table[jobRow]{openJobs, closedJobs} {
		if _, err := hex.DecodeString(string(id)); err != nil || id == "" {
			break
		}
		if row, found, err := table.Get(r.db, string(id)); found || err != nil {
			job, progress := r.describeJob(row)
			return job, progress, err
		}
	}
	return Job{}, Progress{}, fault.NotFound("there is no job %q; `ferry job ls` lists them", id)
}

// describeJob is called with the lock held.
func (r *reconciler) describeJob(row jobRow) (Job, Progress) {
	job, t := row.describe(), r.tasks[row.Dataset]
	if row.State != "" || t == nil {
		if row.State == "" && r.transient {
			job.Waiting = "no node is serving; run `ferry serve`"
		}
		return job, Progress{Dataset: row.Dataset, Files: row.Files, TotalFiles: row.Files, Bytes: row.Bytes, TotalBytes: row.Bytes}
	}
	switch {
	case t.cancel != nil:
		job.State = JobActive
	case t.stuck:
		job.State = JobStuck
	case r.resting[t]:
		job.State = JobWaiting
	}
	now, detail := t.describe(), t.tracker.Progress()
	job.Total, job.Finished, job.Failed, job.Bytes, job.FetchedBytes = now.TotalFiles, now.Files, detail.Failed, now.Bytes, detail.Fetched
	job.Waiting, job.Problems = now.Waiting, describeProblems(detail, replicaRemedy)
	return job, now
}

// closeJobs ends those of the jobs that are still open, and forgets some that ended long ago.
func (r *reconciler) closeJobs(jobs []jobRow, state JobState, p transfer.Progress) error {
	if len(jobs) == 0 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var closed []jobRow
	err := r.db.Commit(func(tx *kv.Tx) error {
		for _, job := range jobs {
			row, open, err := openJobs.Get(tx, string(job.ID))
			if err != nil {
				return err
			} else if open {
				row.State, row.Closed, row.Files, row.Bytes, row.Fetched = state, time.Now().UnixMilli(), p.Files, p.Placed, p.Fetched
				openJobs.Delete(tx, string(row.ID))
				closedJobs.Put(tx, string(row.ID), row)
				closed = append(closed, row)
			}
		}
		return r.expireJobs(tx)
	})
	if err != nil {
		return err
	}
	for _, row := range closed {
		if r.jobs[row.Dataset] = slices.DeleteFunc(r.jobs[row.Dataset], func(j jobRow) bool { return j.ID == row.ID }); len(r.jobs[row.Dataset]) == 0 {
			delete(r.jobs, row.Dataset)
		}
	}
	r.wake()
	return nil
}

func (r *reconciler) expireJobs(tx *kv.Tx) error {
	if time.Since(r.expired) < time.Hour {
		return nil
	}
	r.expired = time.Now()
	for row, err := range closedJobs.Values(r.db, "") {
		if err != nil {
			return err
		}
		if time.Since(time.UnixMilli(row.Closed)) > keepJobs {
			closedJobs.Delete(tx, string(row.ID))
		}
	}
	return nil
}

// summarise puts a pass's problems into one line.
func summarise(p transfer.Progress) error {
	first := describeProblems(transfer.Progress{Problems: p.Problems[:1]}, replicaRemedy)[0]
	switch {
	case first.Path == "":
		return errors.New(first.Reason)
	case p.Failed == 1:
		return fmt.Errorf("%q: %s", first.Path, first.Reason)
	default:
		return fmt.Errorf("%d files, such as %q: %s", p.Failed, first.Path, first.Reason)
	}
}
