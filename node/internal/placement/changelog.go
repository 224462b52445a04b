package placement

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
)

// maxChanges is how many changes a changeLog keeps.
const maxChanges = 1024

// A cursor is a position in a site's changeLog.
type cursor struct {
	// Epoch is chosen at random when the site starts, and changes when the site invalidates all its reports. A cursor
	// from another epoch is useless.
	Epoch uint64 `cbor:"1,keyasint"`
	// Count is the number of changes so far.
	Count int64 `cbor:"2,keyasint,omitempty"`
}

// A changeLog lists, in memory, the datasets whose assignments have recently changed at this site. With it, another
// site can poll for changes with one small request, however many datasets the two sites share.
type changeLog struct {
	mu     sync.Mutex
	end    cursor
	recent []catalog.Name // Oldest first.
}

func newChangeLog() *changeLog { return &changeLog{end: cursor{Epoch: rand.Uint64()}} }

func (l *changeLog) add(name catalog.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()

	if len(l.recent) == maxChanges {
		l.recent = l.recent[1:]
	}
	l.recent = append(l.recent, name)
	l.end.Count++
}

// startEpoch invalidates all cursors, so that the next poll of each site learns that anything may have changed.
func (l *changeLog) startEpoch() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.end.Epoch++
}

// header returns a response header with the current cursor. Unless since is nil, the header also has the changes
// after since.
func (l *changeLog) header(since *cursor) responseHeader {
	l.mu.Lock()
	defer l.mu.Unlock()

	header := responseHeader{Cursor: l.end}
	if since == nil {
		return header
	}

	missed := l.end.Count - since.Count
	if since.Epoch != l.end.Epoch || missed < 0 || missed > int64(len(l.recent)) {
		header.AllChanged = true
	} else {
		header.Changed = slices.Clone(l.recent[len(l.recent)-int(missed):])
	}
	return header
}
