package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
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
