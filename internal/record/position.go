package record

import (
	"bytes"
	"encoding/hex"

	"github.com/ferrymesh/ferry/internal/chunk"
)

// tagLen is the length of a tag: the short hash of a scope or a subject with which a position starts.
const tagLen = 8

// A Position is a record's sort key, and is the same in every log. It consists of the tag of the record's scope, the
// tag of its subject, and its ID. The records of one topic therefore form one interval, which peers can catch up on by
// itself. The empty scope has the zero tag, so the records about members come first.
type Position [2*tagLen + len(chunk.Hash{})]byte

// Position returns the record's sort key.
func (r Record) Position() Position { return r.Topic.Position(r.ID) }

// Position returns the sort key of the topic's record with the given ID.
func (t Topic) Position(id chunk.Hash) Position {
	var p Position
	t.putTags(p[:])
	copy(p[2*tagLen:], id[:])
	return p
}

// Compare orders positions.
func (p Position) Compare(q Position) int { return bytes.Compare(p[:], q[:]) }

// key returns the database key of the record at p. The records of one topic share a folder.
func (p Position) key() string {
	return hex.EncodeToString(p[:2*tagLen]) + "/" + hex.EncodeToString(p[2*tagLen:])
}

// An Interval is the positions from Lo up to, but not including, Hi. Each bound may be only a prefix of a position.
// An empty Hi means that there is no upper bound, so the zero Interval is the whole log.
type Interval struct {
	Lo []byte `cbor:"1,keyasint,omitempty"`
	Hi []byte `cbor:"2,keyasint,omitempty"`
}

// Interval returns the interval that holds the topic's records. For a topic with no subject, that is the whole scope.
func (t Topic) Interval() Interval {
	lo := t.prefix()
	if t.Subject == "" {
		lo = lo[:tagLen]
	}
	return Interval{Lo: lo, Hi: prefixEnd(lo)}
}

// prefixEnd returns the least string of bytes that sorts after every string with the prefix.
// The result is empty if there is no such string.
func prefixEnd(prefix []byte) []byte {
	end := bytes.Clone(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return end
}

// prefix returns the bytes with which the positions of the topic's records start.
func (t Topic) prefix() []byte {
	prefix := make([]byte, 2*tagLen)
	t.putTags(prefix)
	return prefix
}

// putTags writes the tags of the scope and the subject at the start of dst, which must be zeroed.
// The tag of an empty name is zero.
func (t Topic) putTags(dst []byte) {
	for i, name := range [2]string{t.Scope, t.Subject} {
		if name != "" {
			sum := chunk.Sum([]byte(name))
			copy(dst[i*tagLen:], sum[:tagLen])
		}
	}
}
