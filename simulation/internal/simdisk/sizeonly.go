package simdisk

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

var errHollow = errors.New("a study of sizes only has no bytes to read or write")

// SizeOnlyHandler is the [content.Handler] of hollow files. In place of bytes it sends ballast, which
// costs their time and bandwidth, and then a note of what they would have been. So its cost
// follows spans, not chunks.
type SizeOnlyHandler struct {
	// Ballast sends the weight of so many bytes over a connection.
	Ballast func(conn net.Conn, bytes int64) error
}

// A note stands for a range of a file. Its bytes are right up to SoundUpTo.
type note struct {
	ID                        chunk.Hash
	Offset, Length, SoundUpTo int64
}

func contentsOf(f disk.File) (Contents, error) {
	if own, ok := f.(*file); ok {
		return own.contents()
	}
	return Contents{}, errHollow
}

// Digest implements [content.Handler].
func (SizeOnlyHandler) Digest(_ context.Context, how chunk.Digester, f disk.File, size int64) (chunk.Digest, error) {
	c, err := contentsOf(f)
	if how.Progress != nil {
		how.Progress(size)
	}
	return chunk.Digest{Hash: c.Hash(), Adler32: 1}, err
}

// Stream implements [content.Handler].
func (SizeOnlyHandler) Stream(context.Context, io.Writer, disk.File, int64) error { return errHollow }

// Top implements [content.Handler].
func (SizeOnlyHandler) Top(chunk.Hash, int64) (chunk.Branch, bool) { return chunk.Branch{}, false }

// Prove implements [content.Handler].
func (SizeOnlyHandler) Prove(hash chunk.Hash, size int64, _ ranges.Range, _ func(chunk.Branch) ([]byte, error)) (content.Proof, error) {
	return hollowProof{hash, size}, nil
}

// Send implements [content.Handler].
func (h SizeOnlyHandler) Send(lane content.Outlet, f disk.File, offset, length int64) error {
	c, err := contentsOf(f)
	if err != nil || length == 0 {
		return err
	}
	n := note{c.id, c.origin + offset, length, c.origin + offset + length}
	if bad := ranges.Of(ranges.New(offset, offset+length)).Subtract(c.written.Subtract(c.bad)); len(bad) > 0 {
		n.SoundUpTo = c.origin + bad[0].Lo
	}
	return h.send(lane, n)
}

// send sends a note in as many parts as the lane admits it in.
func (h SizeOnlyHandler) send(lane content.Outlet, whole note) error {
	for at, end := whole.Offset, whole.Offset+whole.Length; at < end; {
		length, err := lane.Admit(end - at)
		if err != nil {
			return err
		}
		n := note{whole.ID, at, length, min(max(whole.SoundUpTo, at), at+length)}
		// The receiver hangs up at the first bad chunk, so no more than that is sent.
		if err := h.Ballast(lane.Conn(), min(length, n.SoundUpTo-at+chunk.Size)); err != nil {
			return err
		}
		if err := cmp.Or(binary.Write(lane, binary.BigEndian, n), lane.Flush()); err != nil {
			return err
		}
		at += length
	}
	return nil
}

// notes reads those that stand for so many bytes.
func notes(lane io.Reader, length int64, use func(note) error) error {
	for length > 0 {
		var n note
		if err := binary.Read(lane, binary.BigEndian, &n); err != nil {
			return err
		}
		length -= n.Length
		if length < 0 || n.Length <= 0 {
			return content.ErrDamaged
		}
		if err := use(n); err != nil {
			return err
		}
	}
	return nil
}

// Pass implements [content.Handler]. Unlike bytes, a note goes on only once all of it has come.
func (h SizeOnlyHandler) Pass(to content.Outlet, from io.Reader, length int64) error {
	return notes(from, length, func(n note) error { return h.send(to, n) })
}

// Keep implements [content.Handler]. Nothing is there until all is.
func (SizeOnlyHandler) Keep(to disk.File, from io.Reader, length int64, _ func(int64)) error {
	f, ok := to.(*file)
	if !ok {
		return errHollow
	}
	kept := Contents{size: length, written: ranges.Of(ranges.New(0, length))}
	err := notes(from, length, func(n note) error {
		if !kept.hollow() {
			kept.id, kept.origin = n.ID, n.Offset
		}
		kept.bad = kept.bad.Append(ranges.New(n.SoundUpTo, n.Offset+n.Length).Shift(-kept.origin))
		return nil
	})
	if err != nil {
		return err
	}
	return f.do(OpWrite, func() error { return f.change(length, func(c *Contents) { *c = kept }) })
}

type hollowProof struct {
	hash chunk.Hash
	size int64
}

func (p hollowProof) Receive(lane io.Reader, chunks ranges.Range, use func(content.Piece) error) error {
	at, length := content.Extent(p.size, chunks)
	if length == 0 {
		return use(hollowPiece{p, chunks})
	}
	return notes(lane, length, func(n note) error {
		if n.ID != p.hash || n.Offset != at {
			return content.ErrDamaged
		}
		at += n.Length
		whole := ranges.New(chunks.Lo, n.SoundUpTo/chunk.Size)
		if n.SoundUpTo == p.size {
			whole.Hi = chunks.Hi
		}
		if whole.Len() > 0 {
			if err := use(hollowPiece{p, whole}); err != nil {
				return err
			}
			chunks.Lo = whole.Hi
		}
		if n.SoundUpTo < at {
			return content.ErrDamaged
		}
		return nil
	})
}

func (p hollowProof) Reuse(_ context.Context, f disk.File, chunks ranges.Range, use func(content.Piece) error) error {
	c, _ := contentsOf(f)
	if c.id != p.hash {
		return nil
	}
	for _, r := range c.written.Subtract(c.bad) {
		whole := ranges.New((r.Lo+chunk.Size-1)/chunk.Size, r.Hi/chunk.Size)
		if r.Hi == p.size {
			whole.Hi = chunk.Count(p.size)
		}
		whole = whole.Clip(chunks)
		if whole.Len() > 0 {
			if err := use(hollowPiece{p, whole}); err != nil {
				return err
			}
		}
	}
	return nil
}

type hollowPiece struct {
	hollowProof
	chunks ranges.Range
}

func (p hollowPiece) Chunks() ranges.Range { return p.chunks }

func (p hollowPiece) Store(to io.WriterAt, chunks ranges.Range) error {
	f, ok := to.(*file)
	if !ok {
		return errHollow
	}
	offset, length := content.Extent(p.size, chunks)
	bytes := ranges.Of(ranges.New(offset, offset+length))
	return f.do(OpWrite, func() error {
		return f.change(bytes.Subtract(f.at.written).Len(), func(c *Contents) {
			c.id, c.size = p.hash, max(c.size, offset+length)
			c.written, c.bad = c.written.Union(bytes), c.bad.Subtract(bytes)
		})
	})
}
