package transfer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// maxProblems is how many problems are listed; the rest are only counted.
const maxProblems = 1000

// A Stage is the part of its work that a transfer is at.
type Stage string

// The stages, in order.
const (
	// Discover finds the list of files, the holders and the routes.
	Discover Stage = "discover"
	// Staging checks what is here already, and waits for a turn at a holder or on a link.
	Staging  Stage = "stage"
	Transfer Stage = "transfer"
	// Register makes the last files durable, and records them.
	Register Stage = "register"
)

// Progress is how far a transfer has come.
type Progress struct {
	Stage Stage
	// Version is that of a copy of a past one, in full.
	Version catalog.Version
	// Files and Bytes are done, whether they were fetched or there already.
	Files, TotalFiles int64
	Bytes, TotalBytes int64
	// Placed is the bytes of those Files; Bytes counts the chunks of unfinished ones too.
	Placed int64
	// Fetched is the bytes that came from other members.
	Fetched int64
	// Rate is in bytes a second, and Left is how long the rest should take, or zero if nothing moves.
	Rate float64
	Left time.Duration
	// Sources names the members that are sending.
	Sources []string
	// Waiting says what holds the transfer up, if anything does. Queued is set if that is a link's queue.
	Waiting string
	Queued  bool
	// Failed counts the files that could not be done, and Problems lists the first of them.
	Failed int64
	// InTheWay counts those among them at whose path there is a different file, and NotListed those that
	// were asked for by name and do not exist.
	InTheWay, NotListed int64
	Problems            []Problem
	// Warnings say what the destination's file system lacks.
	Warnings []string
}

// A Problem is why one file was not done. With no path, it concerns the whole dataset.
type Problem struct {
	Path string
	Err  error
}

// A Failure is all the files of a page that were not done for one reason.
type Failure struct {
	Chunks ranges.Set `cbor:"1,keyasint"`
	Fault  Fault      `cbor:"2,keyasint"`
	Reason string     `cbor:"3,keyasint"`
}

// A Tracker follows one transfer, for other goroutines to look at. The zero value is ready.
type Tracker struct {
	mu       sync.Mutex
	now      Progress
	failures map[chunk.Hash][]Failure
	reasons  int
	inspect  func() (Inspection, bool) // while a pull runs
	last     Inspection
}

// Progress returns the state at this moment.
func (t *Tracker) Progress() Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now
	now.Problems = slices.Clip(now.Problems)
	return now
}

// warn adds a warning, unless an earlier pass has.
func (t *Tracker) warn(warning string) {
	t.update(func(p *Progress) {
		if !slices.Contains(p.Warnings, warning) {
			p.Warnings = append(slices.Clip(p.Warnings), warning)
		}
	})
}

// Failures returns all the dataset's files that could not be done, by page.
func (t *Tracker) Failures() map[chunk.Hash][]Failure {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := maps.Clone(t.failures)
	for page := range all {
		all[page] = slices.Clone(all[page])
	}
	return all
}

// Inspect asks the transfer what it is doing or, if it has ended, returns what it last did.
func (t *Tracker) Inspect() Inspection {
	t.mu.Lock()
	inspect := t.inspect
	t.mu.Unlock()
	if inspect != nil {
		if now, running := inspect(); running {
			return now
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.last
}

func (t *Tracker) update(change func(*Progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.now)
}

func (t *Tracker) enter(stage Stage, waiting string) {
	t.update(func(p *Progress) { p.Stage, p.Waiting = stage, waiting })
}

func (t *Tracker) expect(all, done manifest.Totals) {
	t.update(func(p *Progress) {
		p.TotalFiles, p.TotalBytes, p.Files, p.Bytes, p.Placed = all.Files, all.Bytes, done.Files, done.Bytes, done.Bytes
	})
}

func (t *Tracker) advance(bytes int64) { t.update(func(p *Progress) { p.Bytes += bytes }) }

// failFile notes why one of the dataset's files was not done.
func (t *Tracker) failFile(item manifest.Item, err error) {
	t.fail(item.Path, err)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failures == nil {
		t.failures = map[chunk.Hash][]Failure{}
	}
	all, f := t.failures[item.Page], Failure{Fault: faultOf(err), Reason: err.Error()}
	same := func(other Failure) bool { return other.Reason == f.Reason }
	if !slices.ContainsFunc(all, same) && len(all) > 0 && t.reasons >= maxProblems {
		f.Reason = fmt.Sprintf("a fault of the %s; only the first %d reasons are kept", f.Fault, maxProblems)
	}
	i := slices.IndexFunc(all, same)
	if i < 0 {
		i, all, t.reasons = len(all), append(all, f), t.reasons+1
	}
	all[i].Chunks, t.failures[item.Page] = all[i].Chunks.Union(ranges.Of(item.Chunks)), all
}

func (t *Tracker) fail(path string, err error) {
	t.update(func(p *Progress) {
		if path != "" {
			p.Failed++
		}
		if errors.Is(err, pool.ErrDiffers) {
			p.InTheWay++
		}
		if errors.Is(err, ErrNotListed) {
			p.NotListed, p.TotalFiles = p.NotListed+1, p.TotalFiles+1
		}
		if len(p.Problems) < maxProblems {
			p.Problems = append(p.Problems, Problem{path, err})
		}
	})
}
