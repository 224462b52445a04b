package recordsync

import (
	"sync"

	"github.com/ferrymesh/ferry/gossip"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/record"
)

// A store is the gossip.Store of a node. It reads from the log, and writes through the ledger.
type store struct {
	log    *record.Log
	ledger Ledger

	mu sync.Mutex
	// checking has, for each record that is on its way through the ledger, a channel that is closed when the latest
	// batch with that record is done.
	checking map[chunk.Hash]chan struct{}
}

func newStore(log *record.Log, ledger Ledger) *store {
	return &store{log: log, ledger: ledger, checking: map[chunk.Hash]chan struct{}{}}
}

func (s *store) Len() int                           { return s.log.Len() }
func (s *store) Get(key gossip.Key) ([]byte, error) { return s.log.Raw(record.Position(key)) }

func (s *store) ReadKeys(from gossip.Key, buffer []gossip.Key) int {
	n := 0
	s.log.View(record.Interval{Lo: from[:]}, func(positions []record.Position) {
		n = min(len(buffer), len(positions))
		for i := range n {
			buffer[i] = gossip.Key(positions[i])
		}
	})
	return n
}

func (s *store) Add(encoded [][]byte) (gossip.AddResult, error) {
	var result gossip.AddResult
	records := make([]record.Record, 0, len(encoded))
	for _, data := range encoded {
		r, err := record.Parse(data)
		if err != nil {
			result.Refused = append(result.Refused, err)
			continue
		}
		records = append(records, r)
	}
	if len(records) == 0 {
		return result, nil
	}

	// A single record never waits. It may be one that this node is spreading from within the ledger's callbacks,
	// and would then wait for its own batch.
	if len(records) > 1 {
		done := s.waitForOverlapping(records)
		defer done()
	}
	fresh, premature, err := s.ledger.Accept(records)

	result.Premature = premature
	result.Added = make([]gossip.Record, len(fresh))
	for i, r := range fresh {
		result.Added[i] = toGossip(r)
	}
	result.Held = len(fresh)
	if len(fresh) < len(records) {
		result.Held = s.countHeld(records)
	}
	return result, err
}

func (s *store) countHeld(records []record.Record) int {
	held := 0
	for _, r := range records {
		if s.log.Has(r.Position()) {
			held++
		}
	}
	return held
}

// waitForOverlapping waits until the ledger has finished the earlier batches that share a record with this batch.
// The caller calls done when the ledger has finished this batch too.
//
// A newcomer catches up with several peers at once, and they all send the same records. The ledger skips a record that
// is in the log, so after the wait it does not verify the same signatures again. A batch waits only for earlier
// batches, so there can be no deadlock.
func (s *store) waitForOverlapping(records []record.Record) (done func()) {
	finished := make(chan struct{})
	earlier := map[chan struct{}]bool{}

	s.mu.Lock()
	for _, r := range records {
		if other := s.checking[r.ID]; other != nil && other != finished {
			earlier[other] = true
		}
		s.checking[r.ID] = finished
	}
	s.mu.Unlock()

	for other := range earlier {
		<-other
	}

	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, r := range records {
			if s.checking[r.ID] == finished {
				delete(s.checking, r.ID)
			}
		}
		close(finished)
	}
}
