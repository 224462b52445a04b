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

// Both tables have a row for each record, under the key of its position.
var (
	// bodies has the record's bytes.
	bodies = kv.Table[[]byte]("record")
	// positions has only the record's scope, so that opening the log need not read the records themselves.
	positions = kv.Table[string]("position")
)

// A Log is the set of records that a node has accepted. The records are in the database, and their positions are in
// memory too, so that comparing the log with a peer's log reads nothing from disk.
type Log struct {
	db *kv.DB

	mu     sync.RWMutex
	sorted []Position      // the positions of all records, in ascending order
	scopes map[string]bool // the scopes that have had records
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

// Change adds and removes records, durably. It calls also inside the same transaction, so that the caller's own rows
// change together with the log.
func (l *Log) Change(add []Record, remove []Position, also func(*kv.Tx) error) error {
	added := make([]Position, len(add))
	err := l.db.Commit(func(tx *kv.Tx) error {
		for i, r := range add {
			added[i] = r.Position()
			key := added[i].key()
			bodies.Put(tx, key, r.Raw)
			positions.Put(tx, key, r.Scope)
		}
		for _, p := range remove {
			bodies.Delete(tx, p.key())
			positions.Delete(tx, p.key())
		}
		return also(tx)
	})
	// A transaction can be applied and still return an error. The memory must then follow the database.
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

// insert adds positions to l.sorted. It merges from the back, so that each old position moves at most once.
func (l *Log) insert(added []Position) {
	slices.SortFunc(added, Position.Compare)
	added = slices.Compact(added)
	added = slices.DeleteFunc(added, func(p Position) bool {
		_, found := l.find(p)
		return found
	})

	end := len(l.sorted) // The old positions before end have not moved yet.
	l.sorted = append(l.sorted, added...)
	for i, p := range slices.Backward(added) {
		at, _ := slices.BinarySearchFunc(l.sorted[:end], p, Position.Compare)
		copy(l.sorted[at+i+1:], l.sorted[at:end])
		l.sorted[at+i] = p
		end = at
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

// View calls look with the sorted positions in an interval. The log is locked meanwhile, so look must not block,
// call the log, or keep the slice.
func (l *Log) View(in Interval, look func([]Position)) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	part := l.sorted[firstFrom(l.sorted, in.Lo):]
	if len(in.Hi) > 0 {
		part = part[:firstFrom(part, in.Hi)]
	}
	look(part)
}

// firstFrom returns the index of the first position that is not less than bound.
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

// scan yields the wanted records in one folder of the bodies table, or in the whole table if folder is empty.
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

// Scopes returns the names of the scopes that have records, in order.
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
