package record

import (
	"bytes"
	"encoding/hex"

	"github.com/ferrymesh/ferry/internal/chunk"
)

// tagLen is how many bytes of a position stand for the scope, and how many for the subject.
const tagLen = 8

// A Position is a record's place in every log: tags of its scope and subject, then its ID. So each
// topic is one interval, which can be reconciled alone, and members come first.
type Position [2*tagLen + len(chunk.Hash{})]byte

// Position returns the record's place.
func (r Record) Position() Position { return Position(append(r.prefix(), r.ID[:]...)) }

// Compare orders positions.
func (p Position) Compare(q Position) int { return bytes.Compare(p[:], q[:]) }

func (p Position) key() string {
	return hex.EncodeToString(p[:2*tagLen]) + "/" + hex.EncodeToString(p[2*tagLen:])
}

// An Interval is the positions from Lo up to, but not including, Hi. The bounds are prefixes of
// positions, and an empty Hi has no end; so the zero Interval is the whole log.
type Interval struct {
	Lo []byte `cbor:"1,keyasint,omitempty"`
	Hi []byte `cbor:"2,keyasint,omitempty"`
}

// Interval returns the positions of the topic's records.
func (t Topic) Interval() Interval {
	lo := t.prefix()
	if t.Subject == "" {
		lo = lo[:tagLen]
	}
	hi := bytes.Clone(lo)
	for last := len(hi) - 1; last >= 0; last-- {
		hi[last]++
		if hi[last] != 0 {
			break
		}
		hi = hi[:last]
	}
	return Interval{lo, hi}
}

func (t Topic) prefix() []byte { return append(tag(t.Scope), tag(t.Subject)...) }

func tag(name string) []byte {
	var sum chunk.Hash
	if name != "" {
		sum = chunk.Sum([]byte(name))
	}
	return sum[:tagLen]
}
