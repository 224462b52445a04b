package ranges

import (
	"math/bits"
	"testing"

	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
)

// fromBits returns the set of the positions of the bits that are set in mask.
func fromBits(mask uint64) (s Set) {
	for i := range int64(64) {
		if mask>>i&1 == 1 {
			s = s.Append(New(i, i+1))
		}
	}
	return s
}

func TestSetsBehaveAsBits(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		a := rapid.Uint64().Draw(t, "a")
		b := rapid.Uint64().Draw(t, "b")
		s := fromBits(a)
		u := fromBits(b)
		check.Equal(t, s.Union(u), fromBits(a|b))
		check.Equal(t, s.Intersect(u), fromBits(a&b))
		check.Equal(t, s.Subtract(u), fromBits(a&^b))
		check.Equal(t, s, fromBits(a))
		check.Equal(t, s.Len(), int64(bits.OnesCount64(a)))
		check.That(t, s.Valid(), "%v is not valid", s)
		for _, r := range u {
			check.Equal(t, s.Covers(r), len(Of(r).Subtract(s)) == 0)
		}
	})
}

func TestMalformedSets(t *testing.T) {
	for _, s := range []Set{{New(-1, 2)}, {New(2, 2)}, {New(0, 2), New(2, 3)}, {New(4, 5), New(0, 1)}} {
		check.That(t, !s.Valid(), "%v is valid", s)
	}
}
