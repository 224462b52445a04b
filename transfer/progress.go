package transfer

import (
	"errors"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// maxProblems is how many problems are listed; the rest are only counted.
const maxProblems = 1000

// Progress is how far a transfer has come.
type Progress struct {
	// Files and Bytes are done, whether they were fetched or there already.
	Files, TotalFiles int64
	Bytes, TotalBytes int64
	// Placed is the bytes of those Files; Bytes counts the chunks of unfinished ones too.
	Placed int64
	// Fetched is the bytes that came from other members.
	Fetched int64
	// Rate is in bytes a second.
	Rate float64
	// Sources names the members that are sending.
	Sources []string
	// Waiting says what holds the transfer up, if anything does.
	Waiting string
	// Failed counts the files that could not be done, and Problems lists the first of them.
	Failed int64
	// InTheWay counts those among them at whose path there is a different file.
	InTheWay int64
	Problems []Problem
}

// A Problem is why one file was not done. With no path, it concerns the whole dataset.
type Problem struct {
	Path string
	Err  error
}

// A Tracker follows one transfer, for other goroutines to look at. The zero value is ready.
type Tracker struct {
	mu  sync.Mutex
	now Progress
}

// Progress returns the state at this moment.
func (t *Tracker) Progress() Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now
	now.Problems = slices.Clip(now.Problems)
	return now
}

func (t *Tracker) update(change func(*Progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.now)
}

func (t *Tracker) wait(reason string) { t.update(func(p *Progress) { p.Waiting = reason }) }

func (t *Tracker) expect(all, done manifest.Totals) {
	t.update(func(p *Progress) {
		p.TotalFiles, p.TotalBytes, p.Files, p.Bytes, p.Waiting = all.Files, all.Bytes, done.Files, done.Bytes, ""
		p.Placed = done.Bytes
	})
}

func (t *Tracker) advance(bytes int64) { t.update(func(p *Progress) { p.Bytes += bytes }) }

func (t *Tracker) fail(path string, err error) {
	t.update(func(p *Progress) {
		if path != "" {
			p.Failed++
		}
		if errors.Is(err, store.ErrDiffers) {
			p.InTheWay++
		}
		if len(p.Problems) < maxProblems {
			p.Problems = append(p.Problems, Problem{path, err})
		}
	})
}
