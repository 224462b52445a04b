package node

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/node/internal/jobs"
)

// A JobID names a job at the site that runs the job, and at the member that ordered it. At any other member, append @
// and the name of the site that runs the job.
type JobID string

// A JobState is where a job stands.
type JobState string

// The states of a job. A job stays open, across restarts, until it is done, has failed or is cancelled.
const (
	// JobQueued is waiting for other work to finish, or for its turn on a link.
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

var jobStates = []JobState{
	JobQueued, JobActive, JobWaiting, JobStuck, JobSuspended, JobDone, JobFailed, JobCancelled, JobUnknown,
}

// A Stage is the part of its work that a job has reached.
type Stage string

// The stages, in order.
const (
	// StageDiscover finds the list of files, the holders and the routes.
	StageDiscover Stage = "discover"
	// StageStaging checks which files are here already, and waits for a turn at a holder or on a link.
	StageStaging  Stage = "stage"
	StageTransfer Stage = "transfer"
	// StageRegister makes the last files durable, and records them in the database.
	StageRegister Stage = "register"
)

// A Job is a request for one managed replica.
type Job struct {
	ID      JobID        `json:"job"`
	Dataset catalog.Name `json:"dataset"`
	// Site is where the replica goes, and By is the member that ordered the job.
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
	// Bytes counts the bytes that are done, out of TotalBytes. FetchedBytes counts those that have crossed the network.
	Bytes        int64 `json:"bytes"`
	TotalBytes   int64 `json:"total_bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	// Attempts counts the attempts that have failed in a row. Fault says why the last one failed, and Retry is when the
	// next one begins.
	Attempts int       `json:"attempts"`
	Fault    Fault     `json:"fault,omitempty"`
	Retry    time.Time `json:"retry,omitzero"`
	// Waiting says what holds the job up, or why it failed.
	Waiting  string    `json:"waiting,omitempty"`
	Problems []Problem `json:"problems,omitempty"`
}

func describeJob(j jobs.Job) Job {
	return Job{
		ID:           JobID(j.ID),
		Dataset:      j.Dataset,
		Site:         j.Site,
		By:           j.By,
		Group:        j.Group,
		State:        JobState(j.State),
		Stage:        Stage(j.Stage),
		Priority:     j.Priority,
		Created:      j.Created,
		Ended:        j.Ended,
		Total:        j.Total,
		Finished:     j.Finished,
		Failed:       j.Failed,
		Bytes:        j.Bytes,
		TotalBytes:   j.TotalBytes,
		FetchedBytes: j.FetchedBytes,
		Attempts:     j.Attempts,
		Fault:        Fault(j.Fault),
		Retry:        j.Retry,
		Waiting:      j.Waiting,
		Problems:     convertEach(j.Problems, describeProblem),
	}
}

// ReplicateOptions ask for a managed replica.
type ReplicateOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// To names the site that gets the replica. The default is this site.
	To string `json:"to,omitempty"`
	Choice
	// Group is the group whose share of the links the job uses. The default is the dataset's scope, if the requester
	// belongs to that group or to no group. Otherwise it is the requester's first group.
	Group string `json:"group,omitempty"`
	// Priority orders the group's work, the highest first.
	Priority int `json:"priority,omitempty"`
	// Retries and Backoff replace the site's settings of the same names for this job; see [Settings].
	Retries *int          `json:"retries,omitempty"`
	Backoff time.Duration `json:"backoff_ns,omitempty"`
}

// Replicate has this site or another durably accept a job, and returns at once. The job then needs nothing more from
// the requester. A transient node works on its own jobs only during [Node.WaitJob].
func (n *Node) Replicate(ctx context.Context, o ReplicateOptions) (Job, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	site, err := n.peers.FindOrSelf(ctx, o.To)
	if err != nil {
		return Job{}, err
	}

	job, err := n.jobs.Submit(ctx, site, jobs.Order{
		Dataset:  o.Dataset,
		Files:    o.internal(),
		Group:    o.Group,
		Priority: o.Priority,
		Retries:  o.Retries,
		Backoff:  o.Backoff,
	})
	return describeJob(job), err
}

func (n *Node) actOnJob(ctx context.Context, id JobID, action jobs.Action) (Job, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	job, err := n.jobs.Do(ctx, string(id), action)
	return describeJob(job), err
}

// Job describes one job.
func (n *Node) Job(ctx context.Context, id JobID) (Job, error) { return n.actOnJob(ctx, id, jobs.Show) }

// SuspendJob stops the work on a job until the job is resumed.
func (n *Node) SuspendJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, jobs.Suspend)
}

// ResumeJob lets a suspended job go on.
func (n *Node) ResumeJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, jobs.Resume)
}

// CancelJob ends an open job. The files that have arrived stay.
func (n *Node) CancelJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, jobs.Cancel)
}

// RetryJob tries at once to fetch the files that a job lacks, and gives the job all its retries back. It reopens a job
// that has failed or was cancelled.
func (n *Node) RetryJob(ctx context.Context, id JobID) (Job, error) {
	return n.actOnJob(ctx, id, jobs.Retry)
}

// WaitJob returns once a job has ended or is stuck. If progress is not nil, WaitJob calls it now and then.
func (n *Node) WaitJob(ctx context.Context, id JobID, progress func(Progress)) (Job, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	job, err := n.jobs.Wait(ctx, string(id), forwardProgress(progress))
	if err == nil {
		n.describeNow(ctx, job.Dataset)
	}
	return describeJob(job), err
}

// A JobQuery chooses jobs. The zero value chooses all.
type JobQuery struct {
	// Site names the site to ask. By default the answer has this site's jobs, and the jobs that this member has ordered
	// at other sites.
	Site  string   `json:"site,omitempty"`
	State JobState `json:"state,omitempty"`
}

// Jobs lists the open jobs, and the ended jobs that are still remembered, the oldest first.
func (n *Node) Jobs(ctx context.Context, q JobQuery) ([]Job, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := choice.CheckState(q.State, jobStates); err != nil {
		return nil, err
	}
	site, err := n.peers.FindOrSelf(ctx, q.Site)
	if err != nil {
		return nil, err
	}

	all, err := n.jobs.List(ctx, site)
	if err != nil {
		return nil, err
	}
	if q.Site == "" {
		sent, err := n.jobs.ListSent(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, sent...)
	}

	all = slices.DeleteFunc(all, func(job jobs.Job) bool { return q.State != "" && JobState(job.State) != q.State })
	slices.SortStableFunc(all, func(a, b jobs.Job) int { return a.Created.Compare(b.Created) })
	return convertEach(all, describeJob), nil
}

// A FileState is where one file of a job stands.
type FileState string

// The states of a file.
const (
	FileQueued FileState = "queued"
	// FileActive has some bytes on their way.
	FileActive FileState = "active"
	FileDone   FileState = "done"
	// FileFailed was not fetched by the job's latest attempt. It is tried again for as long as the job is open.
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

// A FileQuery chooses a page of a job's files. The zero value chooses all.
type FileQuery struct {
	State FileState `json:"state,omitempty"`
	// After is the last path of the previous page.
	After Path `json:"after,omitempty"`
	Limit int  `json:"limit,omitempty"`
}

// JobFiles yields a job's files, by path.
func (n *Node) JobFiles(ctx context.Context, id JobID, q FileQuery) iter.Seq2[JobFile, error] {
	return during(ctx, n.life, func(ctx context.Context) seq[JobFile] {
		query := jobs.FileQuery{State: jobs.FileState(q.State), After: text.Path(q.After), Limit: q.Limit}
		return convertSeq(n.jobs.Files(ctx, string(id), query), func(f jobs.File) JobFile {
			return JobFile{Path(f.Path), f.Size, FileState(f.State), Fault(f.Fault), f.Reason}
		})
	})
}
