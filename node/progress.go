package node

import (
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/jobs"
)

const (
	// reportEvery is how often a call reports its progress.
	reportEvery = 200 * time.Millisecond
	// maxNamed is how many files or datasets a result names. The result still counts them all.
	maxNamed = 1000
)

// Progress is how far the work on one dataset has come.
type Progress struct {
	Dataset catalog.Name `json:"dataset"`
	// Files and Bytes count what is done. The totals are zero while they are unknown.
	Files      int64 `json:"files"`
	TotalFiles int64 `json:"total_files"`
	Bytes      int64 `json:"bytes"`
	TotalBytes int64 `json:"total_bytes"`
	// Rate is in bytes a second.
	Rate float64 `json:"rate"`
	// SecondsLeft is an estimate. It is set only while bytes are arriving.
	SecondsLeft float64 `json:"seconds_left,omitempty"`
	// Sources names the sites that are sending.
	Sources []string `json:"sources,omitempty"`
	// Waiting says what holds the work up, if anything does.
	Waiting string `json:"waiting,omitempty"`
}

// A Fault says where the cause of a problem lies.
type Fault string

// The faults.
const (
	// SourceFault means that no holder is online, or that none has a good copy.
	SourceFault Fault = "source"
	// PathFault means that a holder is online, but no route to it works.
	PathFault Fault = "path"
	// DestinationFault means that the site which is fetching cannot store the file.
	DestinationFault Fault = "destination"
)

// A Problem is why one file was left out. A problem with no path concerns the whole dataset.
type Problem struct {
	Path   Path   `json:"path,omitempty"`
	Reason string `json:"reason"`
	// Fault is set for a file that could not be fetched.
	Fault Fault `json:"fault,omitempty"`
}

func describeProblem(p jobs.Problem) Problem {
	return Problem{Path: Path(p.Path), Reason: p.Reason, Fault: Fault(p.Fault)}
}

// forwardProgress adapts a caller's callback, which may be nil, to the progress that package jobs reports.
func forwardProgress(callback func(Progress)) func(jobs.Progress) {
	return func(p jobs.Progress) {
		if callback != nil {
			callback(Progress(p))
		}
	}
}

// reportProgress passes the result of measure to callback at intervals, and once more when stop is called. It does
// nothing if callback is nil.
func reportProgress(callback func(Progress), measure func() Progress) (stop func()) {
	if callback == nil {
		return func() {}
	}

	done := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		ticker := time.NewTicker(reportEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				callback(measure())
			case <-done:
				callback(measure())
				return
			}
		}
	})
	return func() {
		close(done)
		reporter.Wait()
	}
}
