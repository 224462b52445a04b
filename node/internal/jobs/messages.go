package jobs

import (
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/transfer"
)

// The types in this file cross the network as JSON, in the protocol for jobs, so their tags must not change. Package
// node declares public types with the same fields, and documents them.

// An Action is what a request asks for.
type Action string

// The actions that are about one job, and that get one reply.
const (
	Show    Action = "show"
	Suspend Action = "suspend"
	Resume  Action = "resume"
	Cancel  Action = "cancel"
	Retry   Action = "retry"
)

// The other actions each have a method of [Service].
const (
	submit    Action = "submit"
	watch     Action = "watch"
	explain   Action = "why"
	listFiles Action = "files"
	listJobs  Action = "list"
)

// A request asks a site about its jobs.
type request struct {
	Action Action    `json:"action"`
	Job    string    `json:"job,omitempty"`
	Order  *Order    `json:"order,omitempty"`
	Files  FileQuery `json:"files,omitzero"`
	// Handover marks an order from a retiring site, which needs no right to publish in the dataset's scope.
	Handover bool `json:"handover,omitempty"`
}

// A reply is one of the answers to a request. The request's action decides which fields are set.
type reply struct {
	Job      Job         `json:"job,omitzero"`
	Progress Progress    `json:"progress,omitzero"`
	Files    []File      `json:"files,omitempty"`
	Why      Explanation `json:"why,omitzero"`
}

// An Order asks for a new job.
type Order struct {
	Dataset catalog.Name `json:"dataset"`
	choice.Files
	Group    string        `json:"group,omitempty"`
	Priority int           `json:"priority,omitempty"`
	Retries  *int          `json:"retries,omitempty"`
	Backoff  time.Duration `json:"backoff_ns,omitempty"`
}

// A State is where a job or a task stands.
type State string

// The states. A stored job only knows whether it is suspended or has ended; the first four come from its task.
const (
	Queued    State = "queued"
	Active    State = "active"
	Waiting   State = "waiting"
	Stuck     State = "stuck"
	Suspended State = "suspended"
	Done      State = "done"
	Failed    State = "failed"
	Cancelled State = "cancelled"
	// Unknown is the state of a job at a site that cannot be asked.
	Unknown State = "unknown"
)

// A Job describes a stored job together with what its task is doing.
type Job struct {
	ID           string         `json:"job"`
	Dataset      catalog.Name   `json:"dataset"`
	Site         string         `json:"site"`
	By           string         `json:"by"`
	Group        string         `json:"group"`
	State        State          `json:"state"`
	Stage        transfer.Stage `json:"stage"`
	Priority     int            `json:"priority"`
	Created      time.Time      `json:"created"`
	Ended        time.Time      `json:"ended,omitzero"`
	Total        int64          `json:"total"`
	Finished     int64          `json:"finished"`
	Failed       int64          `json:"failed"`
	Bytes        int64          `json:"bytes"`
	TotalBytes   int64          `json:"total_bytes"`
	FetchedBytes int64          `json:"fetched_bytes"`
	Attempts     int            `json:"attempts"`
	Fault        transfer.Fault `json:"fault,omitempty"`
	Retry        time.Time      `json:"retry,omitzero"`
	Waiting      string         `json:"waiting,omitempty"`
	Problems     []Problem      `json:"problems,omitempty"`
}

// A Problem is why one file was not fetched. With no path, it concerns the whole dataset.
type Problem struct {
	Path   text.Path      `json:"path,omitempty"`
	Reason string         `json:"reason"`
	Fault  transfer.Fault `json:"fault,omitempty"`
}

// Progress is how far the work on one dataset has come.
type Progress struct {
	Dataset     catalog.Name `json:"dataset"`
	Files       int64        `json:"files"`
	TotalFiles  int64        `json:"total_files"`
	Bytes       int64        `json:"bytes"`
	TotalBytes  int64        `json:"total_bytes"`
	Rate        float64      `json:"rate"`
	SecondsLeft float64      `json:"seconds_left,omitempty"`
	Sources     []string     `json:"sources,omitempty"`
	Waiting     string       `json:"waiting,omitempty"`
}

// A FileState is where one file of a job stands.
type FileState string

// The states of a file.
const (
	FileQueued    FileState = "queued"
	FileActive    FileState = "active"
	FileDone      FileState = "done"
	FileFailed    FileState = "failed"
	FileCancelled FileState = "cancelled"
)

// A File is one file of a job.
type File struct {
	Path   text.Path      `json:"path"`
	Size   int64          `json:"size"`
	State  FileState      `json:"state"`
	Fault  transfer.Fault `json:"fault,omitempty"`
	Reason string         `json:"reason,omitempty"`
}

// A FileQuery chooses a page of a job's files.
type FileQuery struct {
	State FileState `json:"state,omitempty"`
	After text.Path `json:"after,omitempty"`
	Limit int       `json:"limit,omitempty"`
}

// An Explanation says what is being done about a job or a dataset, in figures and in words.
type Explanation struct {
	Dataset     catalog.Name `json:"dataset"`
	Site        string       `json:"site"`
	Job         string       `json:"job,omitempty"`
	State       State        `json:"state"`
	Summary     string       `json:"summary"`
	Waiting     string       `json:"waiting,omitempty"`
	Bytes       int64        `json:"bytes"`
	TotalBytes  int64        `json:"total_bytes"`
	Rate        float64      `json:"rate"`
	SecondsLeft float64      `json:"seconds_left,omitempty"`
	Finish      time.Time    `json:"finish,omitzero"`
	Quotes      []Quote      `json:"quotes"`
}

// A Quote is a [transfer.Quote] with the tags for JSON.
type Quote struct {
	Route       []string `json:"route"`
	Seconds     float64  `json:"seconds"`
	WaitSeconds float64  `json:"wait_seconds"`
	CostSeconds float64  `json:"cost_seconds"`
	Rate        float64  `json:"rate"`
	Measured    bool     `json:"measured"`
	Won         bool     `json:"won"`
	Bytes       int64    `json:"bytes"`
	Note        string   `json:"note,omitempty"`
}
