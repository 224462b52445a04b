package content

import (
	"context"
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// [Bytes.Keep] collects bytes into batches before it writes them. It writes a batch once the batch has keepBatchBytes,
// or when a read returns after keepBatchDelay has passed.
const (
	keepBatchBytes = 256 << 10
	keepBatchDelay = 5 * time.Millisecond
)

// Bytes is the [Handler] for real files.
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
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := to.Write(data); err != nil {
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

	var done int64
	for done < length {
		batch, err := readBatch(from, buffer[:min(length-done, keepBatchBytes)])
		if err != nil {
			return err
		}
		if _, err := file.WriteAt(batch, done); err != nil {
			return err
		}
		done += int64(len(batch))
		kept(done)
	}
	return nil
}

// readBatch reads at least one byte, and keeps reading until the buffer is full or keepBatchDelay has passed.
func readBatch(from io.Reader, buffer []byte) ([]byte, error) {
	start := time.Now()
	filled := 0
	for {
		n, err := io.ReadAtLeast(from, buffer[filled:], 1)
		if err != nil {
			return nil, err
		}
		filled += n
		if filled == len(buffer) || time.Since(start) >= keepBatchDelay {
			return buffer[:filled], nil
		}
	}
}

// writeAdmitted writes length bytes in the portions that the lane admits. It asks for at most one chunk at a time, so
// that other transfers get their turn.
func writeAdmitted(lane Outlet, length int64, write func(done, n int64) error) error {
	var done int64
	for done < length {
		n, err := lane.Admit(min(length-done, chunk.Size))
		if err != nil {
			return err
		}
		if err := write(done, n); err != nil {
			return err
		}
		done += n
	}
	return nil
}

// copyN is like [io.CopyN], but uses the given buffer, and returns [io.ErrUnexpectedEOF] if the reader ends early.
func copyN(to io.Writer, from io.Reader, n int64, buffer []byte) error {
	copied, err := io.CopyBuffer(to, io.LimitReader(from, n), buffer)
	if err == nil && copied < n {
		return io.ErrUnexpectedEOF
	}
	return err
}

// Prove implements [Handler].
func (Bytes) Prove(
	hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error),
) (Proof, error) {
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

// A proof holds the expected values of a run of one file's chunks.
type proof struct {
	size   int64 // of the file
	first  int64 // the index of the chunk that values starts with
	values []chunk.Hash
}

// matches reports whether data is the chunk with the given index.
func (p *proof) matches(data []byte, index int64) bool {
	return chunk.Value(data, p.size, index) == p.values[index-p.first]
}

func (p *proof) Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()

	piece := new(verifiedChunk) // reused, to save an allocation for each chunk
	for index := chunks.Lo; index < chunks.Hi; index++ {
		data := buffer[:chunk.Len(p.size, index)]
		if _, err := io.ReadFull(lane, data); err != nil {
			return err
		}
		if !p.matches(data, index) {
			return ErrDamaged
		}

		*piece = verifiedChunk{index: index, data: data}
		if err := use(piece); err != nil {
			return err
		}
	}
	return nil
}

func (p *proof) Reuse(ctx context.Context, file disk.File, chunks ranges.Range, use func(Piece) error) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()

	for index := chunks.Lo; index < chunks.Hi && ctx.Err() == nil; index++ {
		data, err := chunk.Read(file, p.size, index, buffer)
		if err != nil || !p.matches(data, index) {
			continue
		}
		if err := use(&verifiedChunk{index: index, data: data}); err != nil {
			return err
		}
	}
	return nil
}

// A verifiedChunk is a [Piece] that consists of one chunk in memory.
type verifiedChunk struct {
	index int64
	data  []byte
}

func (c *verifiedChunk) Chunks() ranges.Range { return ranges.New(c.index, c.index+1) }

func (c *verifiedChunk) Store(file io.WriterAt, _ ranges.Range) error {
	_, err := file.WriteAt(c.data, c.index*chunk.Size)
	return err
}
