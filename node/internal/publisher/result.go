package publisher

import (
	"errors"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// maxProblems is how many skipped files, and how many failed files, a Result names.
const maxProblems = 1000

// A Result describes a dataset after a call, and what the call did to it.
type Result struct {
	catalog.Dataset
	catalog.Changes
	Unchanged   int64
	HashedBytes int64
	// Skipped counts the things that are never published, such as links. Failed counts the files that should have been.
	Skipped, Failed int64
	Problems        []Problem
	Warnings        []string
}

// A Problem is why one file was skipped or has failed.
type Problem struct{ Path, Reason string }

// AddProblem counts a file that was left out.
func (r *Result) AddProblem(path string, reason error) {
	count := &r.Failed
	for _, kind := range []error{publish.ErrSpecial, publish.ErrForeign, publish.ErrOwnCopies} {
		if errors.Is(reason, kind) {
			count = &r.Skipped
		}
	}

	*count++
	if *count <= maxProblems {
		r.Problems = append(r.Problems, Problem{Path: path, Reason: reason.Error()})
	}
}
