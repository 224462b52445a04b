package gossip

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"sync"

	"github.com/google/btree"
)

// ErrPremature is returned by a [MemoryStore]'s check for a record that may become valid when other records arrive.
var ErrPremature = errors.New("the record depends on records that have not arrived")

// A MemoryStore is a [Store] that keeps its records in memory. It never drops a record.
type MemoryStore struct {
	check func(data []byte) (Record, error)

	mu   sync.RWMutex
	keys *btree.BTreeG[Key]
	data map[Key][]byte
}

// NewMemoryStore returns an empty store.
//
// The store calls check with each record that it is offered. Check must verify the record's signature and its author's
// rights, and return the record's Topic and ID; it need not set Data. An error refuses the record. Check is called
// from several goroutines at once, and may read the store.
func NewMemoryStore(check func(data []byte) (Record, error)) *MemoryStore {
	const degree = 32
	less := func(a, b Key) bool { return bytes.Compare(a[:], b[:]) < 0 }
	return &MemoryStore{check: check, keys: btree.NewG(degree, less), data: map[Key][]byte{}}
}

// Add implements [Store]. A program also calls it to add records of its own. The store keeps the given slices, so
// the caller must not change them afterwards. The error is always nil.
func (m *MemoryStore) Add(records [][]byte) (AddResult, error) {
	var result AddResult
	for _, data := range records {
		r, err := m.parse(data)
		switch {
		case errors.Is(err, ErrPremature):
			result.Premature++
		case err != nil:
			result.Refused = append(result.Refused, err)
		default:
			result.Held++
			if m.insert(r) {
				result.Added = append(result.Added, r)
			}
		}
	}
	return result, nil
}

func (m *MemoryStore) parse(data []byte) (Record, error) {
	if len(data) == 0 || len(data) > MaxRecordSize {
		return Record{}, fmt.Errorf("a record must have from 1 byte to the limit of %d", MaxRecordSize)
	}
	r, err := m.check(data)
	r.Data = data
	return r, err
}

// insert stores a record, and reports whether it was new.
func (m *MemoryStore) insert(r Record) bool {
	key := r.Key()
	m.mu.Lock()
	defer m.mu.Unlock()

	if m.data[key] != nil {
		return false
	}
	m.keys.ReplaceOrInsert(key)
	m.data[key] = r.Data
	return true
}

// Get implements [Store]. The caller must not change the bytes. The error is always nil.
func (m *MemoryStore) Get(key Key) ([]byte, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.data[key], nil
}

// Keys yields keys in ascending order, starting with the first key that is not less than from. It yields the keys that
// the store had when the loop began, and the loop may call the store.
func (m *MemoryStore) Keys(from Key) iter.Seq[Key] {
	return func(yield func(Key) bool) {
		// Cloning is cheap, because the two trees share their nodes until one of them changes.
		m.mu.Lock()
		snapshot := m.keys.Clone()
		m.mu.Unlock()

		snapshot.AscendGreaterOrEqual(from, yield)
	}
}

// Len implements [Store].
func (m *MemoryStore) Len() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.data)
}

// ReadKeys implements [Store].
func (m *MemoryStore) ReadKeys(from Key, buffer []Key) int {
	m.mu.RLock()
	defer m.mu.RUnlock()

	n := 0
	m.keys.AscendGreaterOrEqual(from, func(key Key) bool {
		if n == len(buffer) {
			return false
		}
		buffer[n] = key
		n++
		return true
	})
	return n
}
