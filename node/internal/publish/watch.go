package publish

import (
	"errors"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// longAgo is an age that no difference between the clocks of a file server and its client explains.
const longAgo = time.Hour

// Unfinished are globs for the names under which programs write what is not complete.
var Unfinished = []string{".*", "*.tmp", "*.part", "*.partial", "*~"}

var (
	errSilentSkip = errors.New("it is passed over without a word")
	errSuperseded = errors.New("it has been replaced or withdrawn since it was published; publish it by hand to bring it back")
)

// A Watch remembers, from one look at some folders to the next, the files that are not published yet.
type Watch struct {
	// Settle is how long a file must stay as it is.
	Settle time.Duration

	mu           sync.Mutex
	before, now  map[string]sighting
	looked, last time.Time
}

type sighting struct {
	stamp disk.Stamp
	since time.Time
	// recent is set if it was written while the folder was watched, and refused once that has been reported.
	recent, refused bool
}

func (w *Watch) beginLook() {
	w.before, w.now, w.last, w.looked = w.now, map[string]sighting{}, w.looked, time.Now()
}

// sight returns what is known of a file, and whether it is time to publish it.
func (w *Watch) sight(path string, stamp disk.Stamp) (_ sighting, due bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s, changed := w.before[path], time.Unix(0, max(stamp.ChangeTime, stamp.ModTime))
	if s.stamp != stamp || s.since.IsZero() {
		s = sighting{stamp: stamp, since: time.Now(), recent: !w.last.IsZero() && changed.After(w.last.Add(-20*time.Millisecond))}
	}
	due = time.Since(s.since) >= w.Settle || time.Since(changed) > w.Settle+longAgo
	if !due || s.refused {
		w.now[path] = s
	}
	return s, due && !s.refused
}

// refuse reports whether it is news that a file, as it now is, cannot be published.
func (w *Watch) refuse(path string, stamp disk.Stamp) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	old := w.before[path]
	w.now[path] = sighting{stamp: stamp, since: time.Now(), refused: true}
	return !old.refused || old.stamp != stamp
}

// wait keeps a file for the next look.
func (w *Watch) wait(path string, s sighting) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.now[path] = s
}
