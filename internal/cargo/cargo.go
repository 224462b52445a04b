// Package cargo is the only code that touches the contents of files: it hashes them, sends them,
// and verifies them as they arrive.
//
// It belongs to the disk seam. A simulated disk that keeps only sizes brings its own [Handler],
// and all the rest of a node runs unchanged over petabytes.
package cargo

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// ErrDamaged is returned for bytes that are not the published ones.
var ErrDamaged = errors.New("the bytes do not match their hash")

// A Handler handles the contents of one disk's files.
type Handler interface {
	// Digest reads a whole file.
	Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error)
	// Top returns the first branch that Prove will load for a file, if it will load any.
	Top(hash chunk.Hash, size int64) (chunk.Branch, bool)
	// Prove prepares to verify some chunks of a file.
	Prove(hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error)) (Proof, error)
	// Send sends a range of a file's bytes, for one call of [Proof.Receive] to take.
	Send(lane Outlet, file disk.File, offset, length int64) error
}

// An Outlet is the sending end of a lane.
type Outlet interface {
	io.Writer
	WriteFile(file disk.File, offset, length int64) error
	Flush() error
	// Conn returns the connection that carries the lane.
	Conn() net.Conn
}

// A Proof verifies some chunks of one file. It is safe for concurrent use.
type Proof interface {
	// Receive reads chunks from a lane, and hands them to use in pieces, each once it is verified.
	Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error
	// Intact returns those of the chunks that are right in a file.
	Intact(ctx context.Context, file disk.File, chunks ranges.Range) ranges.Set
}

// A Piece is verified chunks. It lasts only for the call that it is given to.
type Piece interface {
	Chunks() ranges.Range
	// Store writes some of them at their place in a file.
	Store(file io.WriterAt, chunks ranges.Range) error
}

// Extent returns where some chunks lie in a file of the given size.
func Extent(size int64, chunks ranges.Range) (offset, length int64) {
	offset = chunks.Lo * chunk.Size
	return offset, min(size, chunks.Hi*chunk.Size) - offset
}

// Bytes is the handler of real files.
type Bytes struct{}

// Digest implements [Handler].
func (Bytes) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	return how.Digest(ctx, file, size)
}

// Top implements [Handler].
func (Bytes) Top(hash chunk.Hash, size int64) (chunk.Branch, bool) { return chunk.Top(hash, size) }

// Send implements [Handler].
func (Bytes) Send(lane Outlet, file disk.File, offset, length int64) error {
	return lane.WriteFile(file, offset, length)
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

func (p *proof) holds(data []byte, index int64) bool {
	return chunk.Value(data, p.size, index) == p.values[index-p.first]
}

func (p *proof) Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	one := new(oneChunk)
	for one.index = chunks.Lo; one.index < chunks.Hi; one.index++ {
		one.data = buffer[:chunk.Len(p.size, one.index)]
		if _, err := io.ReadFull(lane, one.data); err != nil {
			return err
		}
		if !p.holds(one.data, one.index) {
			return ErrDamaged
		}
		if err := use(one); err != nil {
			return err
		}
	}
	return nil
}

func (p *proof) Intact(ctx context.Context, file disk.File, chunks ranges.Range) (intact ranges.Set) {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	for index := chunks.Lo; index < chunks.Hi && ctx.Err() == nil; index++ {
		if data, err := chunk.Read(file, p.size, index, buffer); err == nil && p.holds(data, index) {
			intact = intact.Append(ranges.New(index, index+1))
		}
	}
	return intact
}

type oneChunk struct {
	index int64
	data  []byte
}

func (c *oneChunk) Chunks() ranges.Range { return ranges.New(c.index, c.index+1) }

func (c *oneChunk) Store(file io.WriterAt, _ ranges.Range) error {
	_, err := file.WriteAt(c.data, c.index*chunk.Size)
	return err
}
