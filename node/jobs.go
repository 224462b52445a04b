package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

// A JobID names a job at the site that runs it, and at the one that ordered it. Anywhere else, @ and the
// name of the site that runs it must follow.
type JobID string

// A JobState is where a job stands.
type JobState string

// The states of a job. It stays open, across restarts, until it is done, failed or cancelled.
const (
	// JobQueued waits for other work, or for a link that makes it queue.
	JobQueued JobState = "queued"
	JobActive JobState = "active"
	// JobWaiting goes on by itself once some site that has the files can be reached.
	JobWaiting JobState = "waiting"
	// JobStuck is tried again at intervals, but needs a person to remove the cause.
	JobStuck     JobState = "stuck"
	JobSuspended JobState = "suspended"
	JobDone      JobState = "done"
	// JobFailed has used up its retries, or names files that do not exist.
	JobFailed    JobState = "failed"
	JobCancelled JobState = "cancelled"
	// JobUnknown is how a list shows a job at a site that cannot be asked.
	JobUnknown JobState = "unknown"
)

// A Stage is the part of its work that a job is at.
type Stage string

// The stages, in order.
const (
	// StageDiscover finds the list of files, the holders and the routes.
	StageDiscover Stage = "discover"
	// StageStaging checks what is here already, and waits for a turn at a holder or on a link.
	StageStaging  Stage = "stage"
	StageTransfer Stage = "transfer"
	// StageRegister makes the last files durable, and records them.
	StageRegister Stage = "register"
)

// A Job is a request for one managed replica.
type Job struct {
	ID      JobID        `json:"job"`
	Dataset catalog.Name `json:"dataset"`
	// Site is where the replica goes, and By is who ordered it.
	Site     string    `json:"site"`
	By       string    `json:"by"`
	Group    string    `json:"group"`
	State    JobState  `json:"state"`
	Stage    Stage     `json:"stage"`
	Priority int       `json:"priority"`
	Created  time.Time `json:"created"`
	Ended    time.Time `json:"ended,omitzero"`
	// Total, Finished and Failed count files.
	Total    int64 `json:"total"`
	Finished int64 `json:"finished"`
	Failed   int64 `json:"failed"`
	// Bytes are done of TotalBytes, and FetchedBytes have crossed the network.
	Bytes        int64 `json:"bytes"`
	TotalBytes   int64 `json:"total_bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	// Attempts have fallen short in a row, the last by a Fault, and the next is at Retry.
	Attempts int       `json:"attempts"`
	Fault    Fault     `json:"fault,omitempty"`
	Retry    time.Time `json:"retry,omitzero"`
	// Waiting says what holds the job up, or why it failed.
	Waiting  string    `json:"waiting,omitempty"`
	Problems []Problem `json:"problems,omitempty"`
}

// ReplicateOptions ask for a managed replica.
type ReplicateOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// To is the site that gets it, if that is not this one.
	To string `json:"to,omitempty"`
	Choice
	// Group is whose share of links the job uses. By default that is the dataset's scope if the
	// requester belongs to it or to no group, and else the requester's first group.
	Group string `json:"group,omitempty"`
	// Priority orders the group's work, the highest first.
	Priority int `json:"priority,omitempty"`
	// Retries and Backoff replace the site's; see [Settings].
	Retries *int          `json:"retries,omitempty"`
	Backoff time.Duration `json:"backoff_ns,omitempty"`
}

// Replicate has a job durably accepted, here or at another site, and returns at once. The job then needs
// nothing more of the requester. A transient node works on its own jobs only during [Node.WaitJob].
func (n *Node) Replicate(ctx context.Context, o ReplicateOptions) (Job, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	site, err := n.siteOrSelf(ctx, o.To)
	if err != nil {
		return Job{}, err
	}
	request := jobRequest{Action: submit, Job: newJobID(), Order: &o}
	if site != n.host.ID() {
		return n.sendOrder(ctx, site, request)
	}
	reply, err := last(n.atDesk(ctx, site, request))
	return reply.Job, err
}

func newJobID() JobID {
	var id [jobstore.IDLen]byte
	_, _ = rand.Read(id[:]) // never fails
	return JobID(hex.EncodeToString(id[:]))
}

func (n *Node) actOnJob(ctx context.Context, id JobID, action jobAction) (Job, error) {
	reply, err := last(n.aboutJob(ctx, id, jobRequest{Action: action}))
	return reply.Job, err
}

// Job describes one job.
func (n *Node) Job(ctx context.Context, id JobID) (Job, error) { return n.actOnJob(ctx, id, show) }

// SuspendJob stops the work on a job until it is resumed.
func (n *Node) SuspendJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, suspend)
}

// ResumeJob lets a suspended job go on.
func (n *Node) ResumeJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, resume)
}

// CancelJob ends an open job. The files that have arrived stay.
func (n *Node) CancelJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, cancel)
}

// RetryJob tries at once, and with all its retries, what a job lacks. It reopens one that has failed or
// was cancelled.
func (n *Node) RetryJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, retry)
}

// WaitJob returns once a job has ended or is stuck. If progress is not nil, it is called now and then.
func (n *Node) WaitJob(ctx context.Context, id JobID, progress func(Progress)) (job Job, _ error) {
	for reply, err := range n.aboutJob(ctx, id, jobRequest{Action: watch}) {
		if err != nil {
			return job, err
		}
		job = reply.Job
		if progress != nil {
			progress(reply.Progress)
		}
	}
	n.describeNow(ctx, job.Dataset)
	return job, nil
}

// A JobQuery chooses jobs. What is empty chooses all.
type JobQuery struct {
	// Site is the one to ask. By default the answer is this site's jobs, and those that it has ordered
	// elsewhere.
	Site  string   `json:"site,omitempty"`
	State JobState `json:"state,omitempty"`
}

// Jobs lists the open jobs and those that have not expired, the oldest first.
func (n *Node) Jobs(ctx context.Context, q JobQuery) ([]Job, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	site, err := n.siteOrSelf(ctx, q.Site)
	if err = cmp.Or(checkState(q.State, jobStates), err); err != nil {
		return nil, err
	}
	jobs, err := n.listJobs(ctx, site)
	if err == nil && q.Site == "" {
		var sent []Job
		sent, err = n.sentJobs(ctx)
		jobs = append(jobs, sent...)
	}
	slices.SortStableFunc(jobs, func(a, b Job) int { return a.Created.Compare(b.Created) })
	return slices.DeleteFunc(jobs, func(job Job) bool { return q.State != "" && job.State != q.State }), err
}

// A FileState is where one file of a job stands.
type FileState string

// The states of a file.
const (
	FileQueued FileState = "queued"
	// FileActive has some bytes on their way.
	FileActive FileState = "active"
	FileDone   FileState = "done"
	// FileFailed was not done by the job's latest attempt, and is tried again while the job is open.
	FileFailed    FileState = "failed"
	FileCancelled FileState = "cancelled"
)

// A JobFile is one file of a job.
type JobFile struct {
	Path   Path      `json:"path"`
	Size   int64     `json:"size"`
	State  FileState `json:"state"`
	Fault  Fault     `json:"fault,omitempty"`
	Reason string    `json:"reason,omitempty"`
}

// A FileQuery chooses a page of a job's files. What is empty chooses all.
type FileQuery struct {
	State FileState `json:"state,omitempty"`
	// After is the last path of the page before.
	After Path `json:"after,omitempty"`
	Limit int  `json:"limit,omitempty"`
}

// JobFiles yields a job's files, by path.
func (n *Node) JobFiles(ctx context.Context, id JobID, q FileQuery) iter.Seq2[JobFile, error] {
	return func(yield func(JobFile, error) bool) {
		for reply, err := range n.aboutJob(ctx, id, jobRequest{Action: listFiles, Files: q}) {
			if err != nil {
				yield(JobFile{}, err)
				return
			}
			for _, file := range reply.Files {
				if !yield(file, nil) {
					return
				}
			}
		}
	}
}

func last[T any](all seq[T]) (value T, err error) {
	for value, err = range all {
		if err != nil {
			break
		}
	}
	return value, err
}
