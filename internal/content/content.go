// Package content is the only code that touches the contents of files: it hashes them, sends them,
// and verifies them as they arrive.
//
// It belongs to the disk seam. A simulated disk that keeps only sizes brings its own [Handler],
// and all the rest of a node runs unchanged over petabytes.
package content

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
	// Stream reads a whole file in order, for a checksum of another kind.
	Stream(ctx context.Context, to io.Writer, file disk.File, size int64) error
	// Top returns the first branch that Prove will load for a file, if it will load any.
	Top(hash chunk.Hash, size int64) (chunk.Branch, bool)
	// Prove prepares to verify some chunks of a file.
	Prove(hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error)) (Proof, error)
	// Send sends a range of a file's bytes. Several in a row read as one, but the other end must take
	// each with one call: of [Proof.Receive], Pass or Keep.
	Send(lane Outlet, file disk.File, offset, length int64) error
	// Pass sends on so many bytes as they arrive, unverified.
	Pass(to Outlet, from io.Reader, length int64) error
	// Keep writes them to an empty file instead, from which Send can send any range. It tells kept how
	// many are there so far.
	Keep(file disk.File, from io.Reader, length int64, kept func(int64)) error
}

// An Outlet is the sending end of a lane.
type Outlet interface {
	io.Writer
	// Admit waits until some of so many bytes of a file may be written, and returns how many.
	Admit(bytes int64) (int64, error)
	WriteFile(file disk.File, offset, length int64) error
	Flush() error
	// Conn returns the connection that carries the lane.
	Conn() net.Conn
}

// A Proof verifies some chunks of one file. It is safe for concurrent use.
type Proof interface {
	// Receive reads chunks from a lane, and hands them to use in pieces, each once it is verified.
	Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error
	// Reuse hands to use those of the chunks that are right in a file. Only use can make it fail.
	Reuse(ctx context.Context, file disk.File, chunks ranges.Range, use func(Piece) error) error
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
