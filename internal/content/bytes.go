package content

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Keep gathers so many bytes for a write, but for no longer than this.
const keepBatchBytes, keepBatchDelay = 256 << 10, 5 * time.Millisecond

// Bytes is the handler of real files.
type Bytes struct{}

// Digest implements [Handler].
func (Bytes) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	return how.Digest(ctx, file, size)
}

// Stream implements [Handler].
func (Bytes) Stream(ctx context.Context, to io.Writer, file disk.File, size int64) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	for index := range chunk.Count(size) {
		data, err := chunk.Read(file, size, index, buffer)
		if err = cmp.Or(err, ctx.Err()); err == nil {
			_, err = to.Write(data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Top implements [Handler].
func (Bytes) Top(hash chunk.Hash, size int64) (chunk.Branch, bool) { return chunk.Top(hash, size) }

// Send implements [Handler].
func (Bytes) Send(lane Outlet, file disk.File, offset, length int64) error {
	return writeAdmitted(lane, length, func(done, n int64) error { return lane.WriteFile(file, offset+done, n) })
}

// Pass implements [Handler].
func (Bytes) Pass(to Outlet, from io.Reader, length int64) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	return writeAdmitted(to, length, func(_, n int64) error { return copyN(to, from, n, buffer[:64<<10]) })
}

// Keep implements [Handler].
func (Bytes) Keep(file disk.File, from io.Reader, length int64, kept func(int64)) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	for done := int64(0); done < length; kept(done) {
		data, filled := buffer[:min(length-done, keepBatchBytes)], 0
		for start := time.Now(); filled < len(data) && (filled == 0 || time.Since(start) < keepBatchDelay); {
			n, err := io.ReadAtLeast(from, data[filled:], 1)
			filled += n
			if err != nil {
				return err
			}
		}
		if _, err := file.WriteAt(data[:filled], done); err != nil {
			return err
		}
		done += int64(filled)
	}
	return nil
}

// writeAdmitted writes a chunk at most before it asks again, so that other work can go ahead.
func writeAdmitted(lane Outlet, length int64, write func(done, n int64) error) error {
	for done := int64(0); done < length; {
		n, err := lane.Admit(min(length-done, chunk.Size))
		if err == nil {
			err = write(done, n)
		}
		done += n
		if err != nil {
			return err
		}
	}
	return nil
}

func copyN(to io.Writer, from io.Reader, n int64, buffer []byte) error {
	copied, err := io.CopyBuffer(to, io.LimitReader(from, n), buffer)
	if err == nil && copied < n {
		return io.ErrUnexpectedEOF
	}
	return err
}

// Prove implements [Handler].
func (Bytes) Prove(hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error)) (Proof, error) {
	p := &proof{size: size, first: chunks.Lo - chunks.Lo%chunk.Fanout}
	for at := p.first; at < chunks.Hi; at += chunk.Fanout {
		values, err := chunk.Values(hash, size, at, load)
		if err != nil {
			return nil, err
		}
		p.values = append(p.values, values...)
	}
	return p, nil
}

type proof struct {
	size, first int64
	values      []chunk.Hash // from first
}

func (p *proof) matches(data []byte, index int64) bool {
	return chunk.Value(data, p.size, index) == p.values[index-p.first]
}

func (p *proof) Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	one := new(verifiedChunk)
	for one.index = chunks.Lo; one.index < chunks.Hi; one.index++ {
		one.data = buffer[:chunk.Len(p.size, one.index)]
		if _, err := io.ReadFull(lane, one.data); err != nil {
			return err
		}
		if !p.matches(one.data, one.index) {
			return ErrDamaged
		}
		if err := use(one); err != nil {
			return err
		}
	}
	return nil
}

func (p *proof) Reuse(ctx context.Context, file disk.File, chunks ranges.Range, use func(Piece) error) (err error) {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	for index := chunks.Lo; index < chunks.Hi && ctx.Err() == nil && err == nil; index++ {
		if data, readErr := chunk.Read(file, p.size, index, buffer); readErr == nil && p.matches(data, index) {
			err = use(&verifiedChunk{index, data})
		}
	}
	return err
}

type verifiedChunk struct {
	index int64
	data  []byte
}

func (c *verifiedChunk) Chunks() ranges.Range { return ranges.New(c.index, c.index+1) }

func (c *verifiedChunk) Store(file io.WriterAt, _ ranges.Range) error {
	_, err := file.WriteAt(c.data, c.index*chunk.Size)
	return err
}
