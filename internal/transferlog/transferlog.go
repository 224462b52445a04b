// Package transferlog keeps a bounded log of the transfers in which a site has had a part.
package transferlog

import (
	"fmt"
	"iter"
	"log/slog"
	"math"
	"strconv"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
)

const (
	// MaxEntries is how many are kept. One more removes the oldest.
	MaxEntries = 100_000
	// saveEvery bounds what a crash can leave uncounted.
	saveEvery = 30 * time.Second
	maxReason = 512
)

// An Outcome is how an entry ended.
type Outcome string

// The outcomes.
const (
	Running Outcome = "running"
	Done    Outcome = "done"
	Failed  Outcome = "failed"
	// Interrupted is the end of one that was cancelled, suspended or cut off by a restart.
	Interrupted Outcome = "interrupted"
)

// An Entry is what one transfer moved over one route.
type Entry struct {
	Dataset string  `cbor:"1,keyasint"`
	By      peer.ID `cbor:"2,keyasint,omitempty"`
	Group   string  `cbor:"3,keyasint,omitempty"`
	Job     string  `cbor:"4,keyasint,omitempty"`
	// Route leads from the holder to the destination.
	Route   []peer.ID `cbor:"5,keyasint"`
	Bytes   int64     `cbor:"6,keyasint,omitempty"`
	Start   int64     `cbor:"7,keyasint"` // Unix milliseconds, as is End
	End     int64     `cbor:"8,keyasint"`
	Outcome Outcome   `cbor:"9,keyasint"`
	Reason  string    `cbor:"10,keyasint,omitempty"`
}

// Numbers count down, so that a scan starts with the newest.
var entries = kv.Table[Entry]("transfer")

func key(number uint64) string { return fmt.Sprintf("%016x", number) }

// A Log is one site's.
type Log struct {
	db    *kv.DB
	log   *slog.Logger
	capacity uint64

	mu   sync.Mutex
	last uint64
	open map[string]*Line
}

// Open finds where the log ends. It will keep up to bound entries.
func Open(db *kv.DB, bound uint64, log *slog.Logger) (_ *Log, err error) {
	l := &Log{db: db, log: log, capacity: bound, last: math.MaxInt64, open: map[string]*Line{}}
	for row, err := range entries.Scan(db, "") {
		if err == nil {
			l.last, err = strconv.ParseUint(row.Key, 16, 64)
		}
		return l, err
	}
	return l, nil
}

// A Line is an entry that is still being written. It is safe for concurrent use.
type Line struct {
	log    *Log
	number uint64
	// These are guarded by the log's lock.
	entry Entry
	saved time.Time
}

// Begin starts an entry.
func (l *Log) Begin(e Entry) *Line {
	now := time.Now()
	e.Start, e.End, e.Outcome = now.UnixMilli(), now.UnixMilli(), Running
	l.mu.Lock()
	l.last--
	line := &Line{l, l.last, e, now}
	l.open[key(line.number)] = line
	l.mu.Unlock()
	line.save()
	return line
}

// Add counts bytes.
func (n *Line) Add(bytes int64) {
	now := time.Now()
	n.log.mu.Lock()
	n.entry.Bytes, n.entry.End = n.entry.Bytes+bytes, now.UnixMilli()
	due := now.Sub(n.saved) > saveEvery || n.entry.Outcome != Running
	if due {
		n.saved = now
	}
	n.log.mu.Unlock()
	if due {
		n.save()
	}
}

// End ends the entry. The reason may be nil.
func (n *Line) End(outcome Outcome, reason error) {
	n.log.mu.Lock()
	n.entry.Outcome = outcome
	if reason != nil {
		n.entry.Reason = fmt.Sprintf("%.*s", maxReason, reason)
	}
	n.log.mu.Unlock()
	n.save()
	n.log.mu.Lock()
	defer n.log.mu.Unlock()
	delete(n.log.open, key(n.number))
}

// save does not sync, and does not fail: no transfer should wait for its own account.
func (n *Line) save() {
	l := n.log
	err := l.db.Update(func(tx *kv.Tx) error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if n.number-l.last < l.capacity {
			entries.Put(tx, key(n.number), n.entry)
		}
		entries.Delete(tx, key(n.number+l.capacity))
		return nil
	})
	if err != nil {
		l.log.Debug("cannot account for a transfer", "reason", err)
	}
}

// Entries yields the log, the latest to have begun first.
func (l *Log) Entries() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for row, err := range entries.Scan(l.db, "") {
			e := row.Value
			if err == nil && e.Outcome == Running {
				e, err = l.current(row.Key)
			}
			if !yield(e, err) {
				return
			}
		}
	}
}

// current looks again at an entry that was stored as running.
func (l *Log) current(key string) (Entry, error) {
	l.mu.Lock()
	line := l.open[key]
	if line != nil {
		defer l.mu.Unlock()
		return line.entry, nil
	}
	l.mu.Unlock()
	e, _, err := entries.Get(l.db, key)
	if e.Outcome == Running {
		e.Outcome = Interrupted
	}
	return e, err
}
