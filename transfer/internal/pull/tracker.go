package pull

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// maxProblems bounds the problems, and the different failures, that a tracker lists. Further ones are only counted.
const maxProblems = 1000

// A Tracker lets other goroutines follow one transfer. It is safe for concurrent use, and the zero value is ready.
type Tracker struct {
	mu           sync.Mutex
	progress     Progress
	failures     map[chunk.Hash][]Failure // by page
	failureCount int

	inspect        func() (Inspection, bool) // nil unless a pull is running
	lastInspection Inspection                // left by a pull that has ended
}

// Progress returns the state of the transfer at this moment.
func (t *Tracker) Progress() Progress {
	t.mu.Lock()
	defer t.mu.Unlock()

	progress := t.progress
	progress.Problems = slices.Clip(progress.Problems)
	return progress
}

// Failures returns, by page, all the dataset's files that could not be done.
func (t *Tracker) Failures() map[chunk.Hash][]Failure {
	t.mu.Lock()
	defer t.mu.Unlock()

	all := maps.Clone(t.failures)
	for page := range all {
		all[page] = slices.Clone(all[page])
	}
	return all
}

// Inspect returns the details of the running transfer or, once it has ended, its last quotes.
func (t *Tracker) Inspect() Inspection {
	t.mu.Lock()
	inspect := t.inspect
	t.mu.Unlock()
	if inspect != nil {
		if inspection, running := inspect(); running {
			return inspection
		}
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lastInspection
}

// attach makes Inspect ask a running pull.
func (t *Tracker) attach(inspect func() (Inspection, bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inspect = inspect
}

// detach undoes attach, and keeps the pull's last quotes. A transfer may run several pulls, and a pull that was not
// active does not replace the quotes of an earlier pull.
func (t *Tracker) detach(quotes []Quote, wasActive bool) {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.inspect = nil
	if len(quotes) > 0 && wasActive || len(t.lastInspection.Quotes) == 0 {
		t.lastInspection = Inspection{Quotes: quotes}
	}
}

// update calls change with the lock held.
func (t *Tracker) update(change func(*Progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.progress)
}

func (t *Tracker) setStage(stage Stage, waiting string) {
	t.update(func(p *Progress) {
		p.Stage = stage
		p.Waiting = waiting
	})
}

// setTotals records how much is wanted in all, and how much of that is done at the start.
func (t *Tracker) setTotals(wanted, done manifest.Totals) {
	t.update(func(p *Progress) {
		p.TotalFiles = wanted.Files
		p.TotalBytes = wanted.Bytes
		p.Files = done.Files
		p.Bytes = done.Bytes
		p.Placed = done.Bytes
	})
}

// addBytes counts bytes as done. A negative number takes back the bytes of a file that has failed.
func (t *Tracker) addBytes(bytes int64) { t.update(func(p *Progress) { p.Bytes += bytes }) }

// warn adds a warning, unless the tracker has it already.
func (t *Tracker) warn(warning string) {
	t.update(func(p *Progress) {
		if !slices.Contains(p.Warnings, warning) {
			p.Warnings = append(slices.Clip(p.Warnings), warning)
		}
	})
}

// addProblem records a problem with a path or, if the path is empty, with the whole dataset.
func (t *Tracker) addProblem(path string, err error) {
	t.update(func(p *Progress) {
		if path != "" {
			p.Failed++
		}
		if errors.Is(err, pool.ErrDiffers) {
			p.InTheWay++
		}
		if errors.Is(err, ErrNotListed) {
			p.NotListed++
			p.TotalFiles++
		}
		if len(p.Problems) < maxProblems {
			p.Problems = append(p.Problems, Problem{Path: path, Err: err})
		}
	})
}

// failFile records that one of the dataset's files was not done, both as a problem and as a failure of its page.
func (t *Tracker) failFile(item manifest.Item, err error) {
	t.addProblem(item.Path, err)

	t.mu.Lock()
	defer t.mu.Unlock()
	failure := t.failureFor(item.Page, faultOf(err), err.Error())
	failure.Chunks = failure.Chunks.Union(ranges.Of(item.Chunks))
}

// failureFor returns a page's failure with the given reason, and adds it if needed. Once the tracker has too many
// failures, a page's further reasons are merged into one failure for each fault. The lock must be held.
func (t *Tracker) failureFor(page chunk.Hash, fault Fault, reason string) *Failure {
	if t.failures == nil {
		t.failures = map[chunk.Hash][]Failure{}
	}
	find := func(reason string) int {
		return slices.IndexFunc(t.failures[page], func(f Failure) bool { return f.Reason == reason })
	}

	i := find(reason)
	if i < 0 && len(t.failures[page]) > 0 && t.failureCount >= maxProblems {
		reason = fmt.Sprintf("a fault of the %s; only the first %d reasons are kept", fault, maxProblems)
		i = find(reason)
	}
	if i < 0 {
		i = len(t.failures[page])
		t.failures[page] = append(t.failures[page], Failure{Fault: fault, Reason: reason})
		t.failureCount++
	}
	return &t.failures[page][i]
}
