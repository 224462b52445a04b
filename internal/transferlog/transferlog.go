// Package transferlog keeps a bounded log of the transfers in which a site has taken part.
//
// [Log.Begin] starts an [Entry] and returns an [OpenEntry], through which the transfer counts its bytes and records its
// outcome. [Log.Entries] reads the log.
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
	// MaxEntries is how many entries a site keeps. Each further entry removes the oldest.
	MaxEntries = 100_000
	// saveEvery is how often a running entry is saved, which limits how many bytes a crash leaves uncounted.
	saveEvery = 30 * time.Second
	// maxReason is the most characters of an error message that an entry keeps.
	maxReason = 512
)

// An Outcome says how a transfer ended, or that it is still running.
type Outcome string

// The outcomes.
const (
	Running Outcome = "running"
	Done    Outcome = "done"
	Failed  Outcome = "failed"
	// Interrupted means that the transfer was cancelled, suspended or cut off by a restart.
	Interrupted Outcome = "interrupted"
)

// An Entry records the bytes that one transfer moved over one route.
type Entry struct {
	Dataset string `cbor:"1,keyasint"`
	// By, Group and Job identify the requester: the member, and the group and job for which it asked.
	By    peer.ID `cbor:"2,keyasint,omitempty"`
	Group string  `cbor:"3,keyasint,omitempty"`
	Job   string  `cbor:"4,keyasint,omitempty"`
	// Route leads from the holder to the destination.
	Route   []peer.ID `cbor:"5,keyasint"`
	Bytes   int64     `cbor:"6,keyasint,omitempty"`
	Start   int64     `cbor:"7,keyasint"` // Unix milliseconds, as is End
	End     int64     `cbor:"8,keyasint"`
	Outcome Outcome   `cbor:"9,keyasint"`
	Reason  string    `cbor:"10,keyasint,omitempty"`
}

// entries holds the log, by entry number. The numbers count down, so that a scan starts with the newest entry.
var entries = kv.Table[Entry]("transfer")

func key(number uint64) string { return fmt.Sprintf("%016x", number) }

// A Log is one site's transfer log. It is safe for concurrent use.
type Log struct {
	db       *kv.DB
	log      *slog.Logger
	capacity uint64 // the most entries to keep

	mu   sync.Mutex
	last uint64                // the number of the newest entry, which is the lowest
	open map[string]*OpenEntry // the entries that are still running, by key
}

// Open opens the log in a database. The log will keep up to capacity entries.
func Open(db *kv.DB, capacity uint64, log *slog.Logger) (*Log, error) {
	l := &Log{db: db, log: log, capacity: capacity, last: math.MaxInt64, open: map[string]*OpenEntry{}}

	// Only the first row is needed: it is the newest entry.
	for row, err := range entries.Scan(db, "") {
		if err == nil {
			l.last, err = strconv.ParseUint(row.Key, 16, 64)
		}
		return l, err
	}
	return l, nil
}

// A OpenEntry is an entry that is still being written. It is safe for concurrent use.
type OpenEntry struct {
	log    *Log
	number uint64

	// The log's mutex guards these fields.
	entry Entry
	saved time.Time // when the entry was last saved
}

// Begin starts an entry.
func (l *Log) Begin(e Entry) *OpenEntry {
	now := time.Now()
	e.Start = now.UnixMilli()
	e.End = e.Start
	e.Outcome = Running

	l.mu.Lock()
	l.last--
	line := &OpenEntry{log: l, number: l.last, entry: e, saved: now}
	l.open[key(line.number)] = line
	l.mu.Unlock()

	line.save()
	return line
}

// Add adds bytes to the entry. It saves the entry if saveEvery has passed, or if the entry has already ended.
func (n *OpenEntry) Add(bytes int64) {
	now := time.Now()

	n.log.mu.Lock()
	n.entry.Bytes += bytes
	n.entry.End = now.UnixMilli()
	due := now.Sub(n.saved) > saveEvery || n.entry.Outcome != Running
	if due {
		n.saved = now
	}
	n.log.mu.Unlock()

	if due {
		n.save()
	}
}

// End records the transfer's outcome, and saves the entry. The reason may be nil.
func (n *OpenEntry) End(outcome Outcome, reason error) {
	n.log.mu.Lock()
	n.entry.Outcome = outcome
	if reason != nil {
		n.entry.Reason = fmt.Sprintf("%.*s", maxReason, reason)
	}
	n.log.mu.Unlock()

	// The entry stays open until it is saved, so that a reader does not take it for interrupted.
	n.save()

	n.log.mu.Lock()
	defer n.log.mu.Unlock()
	delete(n.log.open, key(n.number))
}

// save writes the entry, unless newer entries have pushed it out of the log, and removes the entry that it pushes out.
// It does not sync, and only logs a failure, because the log must not slow or stop a transfer.
func (n *OpenEntry) save() {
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
		l.log.Debug("cannot write to the transfer log", "reason", err)
	}
}

// Entries yields the log's entries, starting with the transfer that began last.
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

// current returns the present state of an entry that a scan found stored as running. If the entry is not open, it has
// either ended since the scan began, or was cut off by a restart.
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
