package record

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sort"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
)

var (
	bodies    = kv.Table[[]byte]("record")
	positions = kv.Table[string]("position") // the scope; a table of its own so that starting reads little
)

// A Log is the set of records that a node has accepted. Their positions are kept in memory too.
type Log struct {
	db *kv.DB

	mu     sync.RWMutex
	sorted []Position
	scopes map[string]bool
}

// OpenLog loads the log in db.
func OpenLog(db *kv.DB) (*Log, error) {
	log := &Log{db: db, scopes: map[string]bool{}}
	for row, err := range positions.Scan(db, "") {
		if err != nil {
			return nil, err
		}
		position, err := hex.DecodeString(strings.Replace(row.Key, "/", "", 1))
		if err != nil || len(position) != len(Position{}) {
			return nil, fmt.Errorf("record position %q is damaged", row.Key)
		}
		log.sorted = append(log.sorted, Position(position))
		log.scopes[row.Value] = true
	}
	return log, nil
}

// Change durably adds and removes records, in one transaction with whatever also writes.
func (l *Log) Change(add []Record, remove []Position, also func(*kv.Tx) error) error {
	added := make([]Position, len(add))
	err := l.db.Commit(func(tx *kv.Tx) error {
		for i, r := range add {
			added[i] = r.Position()
			bodies.Put(tx, added[i].key(), r.Raw)
			positions.Put(tx, added[i].key(), r.Scope)
		}
		for _, p := range remove {
			bodies.Delete(tx, p.key())
			positions.Delete(tx, p.key())
		}
		return also(tx)
	})
	if !kv.Applied(err) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range add {
		l.scopes[r.Scope] = true
	}
	l.insert(added)
	for _, p := range remove {
		if i, found := l.find(p); found {
			l.sorted = slices.Delete(l.sorted, i, i+1)
		}
	}
	return err
}

// insert merges from the back, so that a batch costs one pass.
func (l *Log) insert(added []Position) {
	slices.SortFunc(added, Position.Compare)
	added = slices.DeleteFunc(slices.Compact(added), func(p Position) bool { _, found := l.find(p); return found })
	end := len(l.sorted)
	l.sorted = append(l.sorted, added...)
	for i, p := range slices.Backward(added) {
		at, _ := slices.BinarySearchFunc(l.sorted[:end], p, Position.Compare)
		copy(l.sorted[at+i+1:], l.sorted[at:end])
		l.sorted[at+i], end = p, at
	}
}

func (l *Log) find(p Position) (int, bool) {
	return slices.BinarySearchFunc(l.sorted, p, Position.Compare)
}

// Has reports whether the log holds a record.
func (l *Log) Has(p Position) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	_, found := l.find(p)
	return found
}

// Raw returns a record's bytes, or nil if the log does not hold it.
func (l *Log) Raw(p Position) ([]byte, error) {
	raw, _, err := bodies.Get(l.db, p.key())
	return raw, err
}

// View calls look with the sorted positions in an interval. It must not keep them, or wait.
func (l *Log) View(in Interval, look func([]Position)) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	part := l.sorted[firstFrom(l.sorted, in.Lo):]
	if len(in.Hi) > 0 {
		part = part[:firstFrom(part, in.Hi)]
	}
	look(part)
}

func firstFrom(sorted []Position, bound []byte) int {
	return sort.Search(len(sorted), func(i int) bool { return bytes.Compare(sorted[i][:], bound) >= 0 })
}

// Records yields the records with exactly this topic.
func (l *Log) Records(topic Topic) iter.Seq2[Record, error] {
	return l.scan(hex.EncodeToString(topic.prefix()), func(r Record) bool { return r.Topic == topic })
}

// SignedBy yields one author's records. It reads the whole log.
func (l *Log) SignedBy(author peer.ID) iter.Seq2[Record, error] {
	return l.scan("", func(r Record) bool { return r.Author == author })
}

// All yields every record.
func (l *Log) All() iter.Seq2[Record, error] {
	return l.scan("", func(Record) bool { return true })
}

func (l *Log) scan(folder string, wanted func(Record) bool) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for raw, err := range bodies.Values(l.db, folder) {
			var r Record
			if err == nil {
				r, err = Parse(raw)
			}
			if (err != nil || wanted(r)) && !yield(r, err) {
				return
			}
		}
	}
}

// Scopes returns the scopes that have records.
func (l *Log) Scopes() []string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.scopes)), func(s string) bool { return s == "" })
}

// Len returns the number of records.
func (l *Log) Len() int {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.sorted)
}
