package reconcile

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// A fixedSet has sorted positions, and neither gives nor takes records.
type fixedSet []record.Position

func newFixedSet(size int) fixedSet {
	set := make(fixedSet, size)
	for i := range set {
		binary.BigEndian.PutUint32(set[i][:], uint32(i))
	}
	return set
}

func (s fixedSet) Len() int                          { return len(s) }
func (fixedSet) Get(record.Position) ([]byte, error) { return nil, nil }
func (fixedSet) Add([][]byte) (Counts, error)        { return Counts{}, nil }

func (s fixedSet) ReadPositions(from record.Position, buffer []record.Position) int {
	start, _ := slices.BinarySearchFunc(s, from, record.Position.Compare)
	return copy(buffer, s[start:])
}

func TestAnIntervalIsReadExactlyWhateverItsBounds(t *testing.T) {
	set := newFixedSet(3000)
	for _, size := range []int{1, firstBatch - 1, firstBatch, firstBatch + 1, firstBatch + fullBatch, 2000} {
		in := record.Interval{Lo: set[7][:4], Hi: set[7+size][:]}
		check.Equal(t, positionsIn(set, in), set[7:7+size])

		in.Lo = append(slices.Clone(set[6][:]), 0)
		check.Equal(t, positionsIn(set, in), set[7:7+size])
	}
	check.Equal(t, positionsIn(set, record.Interval{Lo: set[9][:], Hi: set[2][:]}), nil)

	// A batch ends at the last possible position.
	set = set[:firstBatch]
	set[firstBatch-1] = record.Position(bytes.Repeat([]byte{0xff}, positionBytes))
	check.Equal(t, positionsIn(set, record.Interval{}), set)
}

func TestAFingerprintIsTheHashOfThePositions(t *testing.T) {
	for _, size := range []int{0, 1, 341, 342, 1024, 5000} {
		set := newFixedSet(size)
		var all []byte
		for _, p := range set {
			all = append(all, p[:]...)
		}
		sum := blake3.Sum256(all)
		check.Equal(t, fingerprintOf(set, record.Interval{}), fingerprint{Count: size, Sum: [sumLen]byte(sum[:])})
	}
}

func TestASplitCoversItsIntervalEvenIfTheSetHasChanged(t *testing.T) {
	set := newFixedSet(1000)
	for _, count := range []int{1000, maxListed, 5000} {
		var next []byte
		total := 0
		for _, part := range split(set, record.Interval{}, count) {
			check.Equal(t, part.In.Lo, next)
			check.Equal(t, part, fingerprintOf(set, part.In))
			next = part.In.Hi
			total += part.Count
		}
		check.Equal(t, next, nil)
		check.Equal(t, total, len(set))
	}
}

func TestOversizedRequestsAndEndlessAnswersAreRefused(t *testing.T) {
	var conn bytes.Buffer
	check.OK(t, wire.Send(&conn, request{Fingerprints: make([]fingerprint, maxFingerprints+1)}))
	check.Fails(t, Serve(&conn, fixedSet{}), "over the limit")

	// This server claims twice that it lacks every record.
	c := &client{set: newFixedSet(10)}
	check.Fails(t, c.handle(response{Listings: []listing{{}, {}}}), "do not converge")
}
