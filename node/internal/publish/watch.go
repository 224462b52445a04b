package publish

import (
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// maxClockSkew is the most by which the clocks of a file server and its client are assumed to differ.
const maxClockSkew = time.Hour

// Unfinished lists globs for the names that programs commonly give to files that they are still writing.
var Unfinished = []string{".*", "*.tmp", "*.part", "*.partial", "*~"}

// A Watch holds back files until they have stopped changing. A caller that watches folders runs a job again and again
// with the same Watch. Each of these runs is a pass.
type Watch struct {
	// Settle is how long a file must stay unchanged before it is published.
	Settle time.Duration

	mu sync.Mutex
	// previous and current have the files that the previous pass and this pass left unpublished, by absolute path.
	previous, current map[string]sighting
	// previousStart and currentStart are when these two passes began.
	previousStart, currentStart time.Time
}

// A sighting is what a Watch knows about a file that it has not published.
type sighting struct {
	stamp disk.Stamp
	// since is when the file was first seen with this stamp.
	since time.Time
	// writtenWhileWatched is set if the file was written after the watch began. A file that was there before may be a
	// leftover; see checkNotSuperseded.
	writtenWhileWatched bool
	// skipped is set once the file has been reported as skipped. It is not read again until its stamp changes.
	skipped bool
}

func (w *Watch) beginPass() {
	w.previous = w.current
	w.current = map[string]sighting{}
	w.previousStart = w.currentStart
	w.currentStart = time.Now()
}

// observe records that a file has been seen with a stamp, and reports whether the file is due to be published.
func (w *Watch) observe(path string, stamp disk.Stamp) (_ sighting, due bool) {
	w.mu.Lock()
	defer w.mu.Unlock()

	written := time.Unix(0, max(stamp.ChangeTime, stamp.ModTime))
	s, seen := w.previous[path]
	if !seen || s.stamp != stamp {
		isFirstPass := w.previousStart.IsZero()
		s = sighting{
			stamp:               stamp,
			since:               time.Now(),
			writtenWhileWatched: !isFirstPass && written.After(w.previousStart.Add(-fineTick)),
		}
	}

	// A file's own times come from another clock, so they count only if they are very old.
	settled := time.Since(s.since) >= w.Settle || time.Since(written) > w.Settle+maxClockSkew
	due = settled && !s.skipped
	if !due {
		w.current[path] = s
	}
	return s, due
}

// markSkipped records that a file with a stamp cannot be published. It returns false if the previous pass had already
// recorded the same.
func (w *Watch) markSkipped(path string, stamp disk.Stamp) (isNew bool) {
	w.mu.Lock()
	defer w.mu.Unlock()

	old := w.previous[path]
	w.current[path] = sighting{stamp: stamp, since: time.Now(), skipped: true}
	return !old.skipped || old.stamp != stamp
}

// postpone keeps the sighting of a due file for the next pass, so that the file need not settle again.
func (w *Watch) postpone(path string, s sighting) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current[path] = s
}
