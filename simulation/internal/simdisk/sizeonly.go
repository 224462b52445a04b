package simdisk

import (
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

var errSizeOnly = errors.New("a size-only file has no bytes to read or write")

// SizeOnlyHandler is the [content.Handler] for size-only files. In place of a range of bytes it sends two things:
// ballast, which takes the time and bandwidth of those bytes, and then a small descriptor of the range. The simulator's
// work therefore grows with the number of spans, and not with the number of bytes or chunks.
type SizeOnlyHandler struct {
	// Ballast uses a connection for as long as sending that many bytes would.
	Ballast func(conn net.Conn, bytes int64) error
}

// A descriptor is sent in place of a range of a file's bytes.
type descriptor struct {
	// ID is the hash of the whole file.
	ID             chunk.Hash
	Offset, Length int64
	// SoundUpTo is the offset of the range's first bad byte, or the end of the range if every byte is sound.
	SoundUpTo int64
}

// contentsOf returns the contents of an open file, which must be on a simulated disk.
func contentsOf(f disk.File) (Contents, error) {
	if own, ok := f.(*file); ok {
		return own.contents()
	}
	return Contents{}, errSizeOnly
}

// Digest implements [content.Handler].
func (SizeOnlyHandler) Digest(_ context.Context, how chunk.Digester, f disk.File, size int64) (chunk.Digest, error) {
	c, err := contentsOf(f)
	if how.Progress != nil {
		how.Progress(size)
	}
	return chunk.Digest{Hash: c.Hash(), Adler32: 1}, err // 1 is the Adler-32 of no bytes.
}

// Stream implements [content.Handler].
func (SizeOnlyHandler) Stream(context.Context, io.Writer, disk.File, int64) error { return errSizeOnly }

// Top implements [content.Handler].
func (SizeOnlyHandler) Top(chunk.Hash, int64) (chunk.Branch, bool) { return chunk.Branch{}, false }

// Prove implements [content.Handler].
func (SizeOnlyHandler) Prove(
	hash chunk.Hash, size int64, _ ranges.Range, _ func(chunk.Branch) ([]byte, error),
) (content.Proof, error) {
	return sizeOnlyProof{hash: hash, size: size}, nil
}

// Send implements [content.Handler].
func (h SizeOnlyHandler) Send(lane content.Outlet, f disk.File, offset, length int64) error {
	c, err := contentsOf(f)
	if err != nil || length == 0 {
		return err
	}

	soundUpTo := offset + length
	sound := c.written.Subtract(c.bad)
	if unsound := ranges.Of(ranges.New(offset, offset+length)).Subtract(sound); len(unsound) > 0 {
		soundUpTo = unsound[0].Lo
	}
	whole := descriptor{ID: c.id, Offset: c.origin + offset, Length: length, SoundUpTo: c.origin + soundUpTo}
	return h.send(lane, whole)
}

// send sends a range in parts, each as large as the lane admits. Each part is ballast followed by a descriptor.
func (h SizeOnlyHandler) send(lane content.Outlet, whole descriptor) error {
	end := whole.Offset + whole.Length
	for at := whole.Offset; at < end; {
		length, err := lane.Admit(end - at)
		if err != nil {
			return err
		}
		soundUpTo := min(max(whole.SoundUpTo, at), at+length)
		part := descriptor{ID: whole.ID, Offset: at, Length: length, SoundUpTo: soundUpTo}

		// A real receiver hangs up at the first bad chunk, so no ballast is sent for the bytes after that chunk.
		if err := h.Ballast(lane.Conn(), min(length, part.SoundUpTo-at+chunk.Size)); err != nil {
			return err
		}
		if err := binary.Write(lane, binary.BigEndian, part); err != nil {
			return err
		}
		if err := lane.Flush(); err != nil {
			return err
		}
		at += length
	}
	return nil
}

// readDescriptors reads descriptors, and calls use for each, until they add up to length bytes.
func readDescriptors(lane io.Reader, length int64, use func(descriptor) error) error {
	for length > 0 {
		var d descriptor
		if err := binary.Read(lane, binary.BigEndian, &d); err != nil {
			return err
		}
		length -= d.Length
		if length < 0 || d.Length <= 0 {
			return content.ErrDamaged
		}
		if err := use(d); err != nil {
			return err
		}
	}
	return nil
}

// Pass implements [content.Handler]. Unlike real bytes, a range is passed on only when all of it has arrived.
func (h SizeOnlyHandler) Pass(to content.Outlet, from io.Reader, length int64) error {
	return readDescriptors(from, length, func(d descriptor) error { return h.send(to, d) })
}

// Keep implements [content.Handler]. The file stays empty until the whole range has arrived.
func (SizeOnlyHandler) Keep(to disk.File, from io.Reader, length int64, _ func(int64)) error {
	f, ok := to.(*file)
	if !ok {
		return errSizeOnly
	}
	kept := Contents{size: length, written: ranges.Of(ranges.New(0, length))}
	err := readDescriptors(from, length, func(d descriptor) error {
		if !kept.sizeOnly() {
			kept.id = d.ID
			kept.origin = d.Offset
		}
		kept.bad = kept.bad.Append(ranges.New(d.SoundUpTo, d.Offset+d.Length).Shift(-kept.origin))
		return nil
	})
	if err != nil {
		return err
	}
	return f.do(OpWrite, func() error { return f.change(length, func(c *Contents) { *c = kept }) })
}

// A sizeOnlyProof is the [content.Proof] of a size-only file. It accepts the ranges that carry the file's hash and have
// not rotted.
type sizeOnlyProof struct {
	hash chunk.Hash
	size int64
}

func (p sizeOnlyProof) Receive(lane io.Reader, chunks ranges.Range, use func(content.Piece) error) error {
	at, length := content.Extent(p.size, chunks)
	if length == 0 {
		return use(sizeOnlyPiece{p, chunks})
	}
	return readDescriptors(lane, length, func(d descriptor) error {
		if d.ID != p.hash || d.Offset != at {
			return content.ErrDamaged
		}
		at += d.Length

		// Only chunks that are sound from end to end are used. The last chunk of a file may be short.
		whole := ranges.New(chunks.Lo, d.SoundUpTo/chunk.Size)
		if d.SoundUpTo == p.size {
			whole.Hi = chunks.Hi
		}
		if whole.Len() > 0 {
			if err := use(sizeOnlyPiece{p, whole}); err != nil {
				return err
			}
			chunks.Lo = whole.Hi
		}
		if d.SoundUpTo < at {
			return content.ErrDamaged
		}
		return nil
	})
}

func (p sizeOnlyProof) Reuse(
	_ context.Context, f disk.File, chunks ranges.Range, use func(content.Piece) error,
) error {
	c, _ := contentsOf(f) // A file that cannot be read has nothing to reuse.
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
			if err := use(sizeOnlyPiece{p, whole}); err != nil {
				return err
			}
		}
	}
	return nil
}

// A sizeOnlyPiece is the [content.Piece] of a size-only file: a run of chunks that have been verified.
type sizeOnlyPiece struct {
	sizeOnlyProof
	chunks ranges.Range
}

func (p sizeOnlyPiece) Chunks() ranges.Range { return p.chunks }

func (p sizeOnlyPiece) Store(to io.WriterAt, chunks ranges.Range) error {
	f, ok := to.(*file)
	if !ok {
		return errSizeOnly
	}
	offset, length := content.Extent(p.size, chunks)
	bytes := ranges.Of(ranges.New(offset, offset+length))
	return f.do(OpWrite, func() error {
		return f.change(bytes.Subtract(f.at.written).Len(), func(c *Contents) {
			c.id = p.hash
			c.size = max(c.size, offset+length)
			c.written = c.written.Union(bytes)
			c.bad = c.bad.Subtract(bytes)
		})
	})
}
