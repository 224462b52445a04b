package simdisk

import (
	"bytes"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Contents are what a file holds. They are either real bytes or size-only. Size-only contents have no bytes. They
// record the hash that the bytes would have, and which ranges have been written and which have rotted.
type Contents struct {
	size int64

	// data is nil for size-only contents.
	data []byte
	// shared is set while something else, such as the durable state, refers to data. Then data is copied before it is
	// changed.
	shared bool

	// id is the hash of the whole file that size-only contents stand for. It is zero for real bytes.
	id chunk.Hash
	// origin is the offset in that file at which the contents start. It is not zero only in a relay's buffer.
	origin int64
	// written and bad are the ranges of bytes that have been written, and that have rotted.
	written, bad ranges.Set
}

// Real returns contents of real bytes. The caller must not change the bytes afterwards.
func Real(data []byte) Contents { return Contents{size: int64(len(data)), data: data, shared: true} }

// SizeOnly returns contents that take no memory, and that count as having the given hash.
func SizeOnly(id chunk.Hash, size int64) Contents {
	if size == 0 {
		return Contents{}
	}
	return Contents{size: size, id: id, written: ranges.Of(ranges.New(0, size))}
}

// Size returns the length in bytes.
func (c Contents) Size() int64 { return c.size }

// Bytes returns the real bytes, which must not be changed. It returns nil for size-only contents.
func (c Contents) Bytes() []byte { return c.data }

// Hash returns the BLAKE3 hash. Size-only contents that are incomplete or have rotted return a wrong hash.
func (c Contents) Hash() chunk.Hash {
	switch {
	case !c.sizeOnly():
		return chunk.Sum(c.data)
	case c.sound(ranges.New(0, c.size)):
		return c.id
	default:
		return chunk.Sum(c.id[:])
	}
}

// Equal reports whether two files have the same contents, including any rot.
func (c Contents) Equal(other Contents) bool {
	return c.equalIgnoringRot(other) && slices.Equal(c.bad, other.bad)
}

// equalIgnoringRot is like Equal, but ignores the bad ranges of size-only contents.
func (c Contents) equalIgnoringRot(d Contents) bool {
	return c.size == d.size && c.id == d.id && bytes.Equal(c.data, d.data) && slices.Equal(c.written, d.written)
}

func (c Contents) sizeOnly() bool { return c.id != chunk.Hash{} }

// sound reports whether a range of size-only contents has been written, and has not rotted.
func (c Contents) sound(r ranges.Range) bool {
	return c.written.Covers(r) && len(ranges.Of(r).Intersect(c.bad)) == 0
}

// occupied returns the bytes that the contents take on their disk.
func (c Contents) occupied() int64 { return int64(len(c.data)) + c.written.Len() }

// resize truncates the contents, or extends them with zeros. Afterwards, data is not shared and may be changed.
func (c *Contents) resize(size int64) {
	c.size = size
	if c.sizeOnly() {
		c.written = c.written.Intersect(ranges.Of(ranges.New(0, size)))
		return
	}

	if c.shared {
		c.data = bytes.Clone(c.data)
		c.shared = false
	}
	if growth := size - int64(len(c.data)); growth > 0 {
		c.data = append(c.data, make([]byte, growth)...)
	} else {
		c.data = c.data[:size]
	}
}
