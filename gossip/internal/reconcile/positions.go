package reconcile

import (
	"bytes"
	"iter"
	"slices"
	"sort"

	"lukechampine.com/blake3"

	"github.com/ferrymesh/ferry/internal/record"
)

const (
	positionBytes = len(record.Position{})
	// A Set is read in batches. The first batch is small, because most intervals are.
	firstBatch = 64
	fullBatch  = 1024
)

// batchesIn yields the positions of a set's records in an interval, in ascending order. Each batch is valid only until
// the next is yielded.
func batchesIn(set Set, in record.Interval) iter.Seq[[]record.Position] {
	return func(yield func([]record.Position) bool) {
		var from record.Position
		copy(from[:], in.Lo)
		buffer := make([]record.Position, firstBatch)

		for {
			read := buffer[:set.ReadPositions(from, buffer)]
			end := len(read)
			if len(in.Hi) > 0 {
				end = firstFrom(read, in.Hi)
			}
			start := firstFrom(read[:end], in.Lo) // It is zero unless Lo is longer than a position.
			if !yield(read[start:end]) || end < len(buffer) {
				return
			}

			var more bool
			from, more = successor(read[end-1])
			if !more {
				return
			}
			if len(buffer) < fullBatch {
				buffer = make([]record.Position, fullBatch)
			}
		}
	}
}

// firstFrom returns the index of the first position that is not less than bound.
func firstFrom(sorted []record.Position, bound []byte) int {
	return sort.Search(len(sorted), func(i int) bool { return bytes.Compare(sorted[i][:], bound) >= 0 })
}

// successor returns the position that sorts directly after p, or false if p is the last possible position.
func successor(p record.Position) (record.Position, bool) {
	for i := len(p) - 1; i >= 0; i-- {
		p[i]++
		if p[i] != 0 {
			return p, true
		}
	}
	return p, false
}

// positionsIn returns the positions of a set's records in an interval, in ascending order.
func positionsIn(set Set, in record.Interval) []record.Position {
	var positions []record.Position
	for batch := range batchesIn(set, in) {
		positions = append(positions, batch...)
	}
	return positions
}

// fingerprintOf returns the fingerprint of a set's records in an interval.
func fingerprintOf(set Set, in record.Interval) fingerprint {
	h := newHasher()
	for batch := range batchesIn(set, in) {
		h.add(batch)
	}
	return h.finish(in)
}

// A hasher computes fingerprints from positions that are added in ascending order.
type hasher struct {
	hash   *blake3.Hasher
	count  int
	joined []byte // a batch of positions as one string of bytes, which is faster to hash than each by itself
}

func newHasher() *hasher { return &hasher{hash: blake3.New(sumLen, nil)} }

func (h *hasher) add(positions []record.Position) {
	size := len(positions) * positionBytes
	joined := slices.Grow(h.joined[:0], size)[:size]
	for i := range positions {
		*(*record.Position)(joined[i*positionBytes:]) = positions[i]
	}

	_, _ = h.hash.Write(joined) // Writing to a hash never fails.
	h.joined = joined
	h.count += len(positions)
}

// finish returns the fingerprint of the positions that have been added, and makes the hasher empty again.
func (h *hasher) finish(in record.Interval) fingerprint {
	f := fingerprint{In: in, Count: h.count, Sum: [sumLen]byte(h.hash.Sum(nil))}
	h.hash.Reset()
	h.count = 0
	return f
}
