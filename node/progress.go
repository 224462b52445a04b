package node

import (
	"errors"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	reportEvery = 200 * time.Millisecond
	// maxProblems is how many files a result names. It counts them all.
	maxProblems = 1000
)

// Progress is how far the work on one dataset has come.
type Progress struct {
	Dataset catalog.Name `json:"dataset"`
	// Files and Bytes are done. The totals are zero while they are unknown.
	Files      int64 `json:"files"`
	TotalFiles int64 `json:"total_files"`
	Bytes      int64 `json:"bytes"`
	TotalBytes int64 `json:"total_bytes"`
	// Rate is in bytes a second.
	Rate float64 `json:"rate"`
	// SecondsLeft is an estimate, while something moves.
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
	// SourceFault is that no holder is online, or has a good copy.
	SourceFault Fault = "source"
	// PathFault is that a holder is there, and no route to it works.
	PathFault        Fault = "path"
	DestinationFault Fault = "destination"
)

// A Problem is why one file was left out. With no path, it concerns the whole dataset.
type Problem struct {
	Path   Path   `json:"path,omitempty"`
	Reason string `json:"reason"`
	// Fault is set for a file that was not fetched.
	Fault Fault `json:"fault,omitempty"`
}

func describeProgress(name catalog.Name, p transfer.Progress) Progress {
	return Progress{name, p.Files, p.TotalFiles, p.Bytes, p.TotalBytes, p.Rate, p.Left.Seconds(), p.Sources, p.Waiting}
}

func describeProblems(p transfer.Progress, remedy string) (problems []Problem) {
	for _, problem := range p.Problems {
		problems = append(problems, describeProblem(problem, remedy))
	}
	return problems
}

// describeProblem adds the remedy for a file that is in the way.
func describeProblem(p transfer.Problem, remedy string) Problem {
	reason := p.Err.Error()
	if errors.Is(p.Err, pool.ErrDiffers) {
		reason += ", and was left alone; " + remedy
	}
	return Problem{Path(p.Path), reason, Fault(p.Fault())}
}

// report calls tell, if it is not nil, at intervals and once more on stop.
func report(tell func(Progress), look func() Progress) (stop func()) {
	if tell == nil {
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
				tell(look())
			case <-done:
				tell(look())
				return
			}
		}
	})
	return func() {
		close(done)
		reporter.Wait()
	}
}
