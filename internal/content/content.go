// Package content is the only code that touches the contents of files: it hashes them, sends them,
// and verifies them as they arrive.
//
// Everything goes through the [Handler] interface, and [Bytes] is the handler for real files. A simulated disk that
// stores only the sizes of files supplies its own handler, so the rest of a node runs unchanged over petabytes.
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

// ErrDamaged is returned for bytes that do not match the published hash.
var ErrDamaged = errors.New("the bytes do not match their hash")

// A Handler hashes, sends and verifies the contents of the files on one disk.
type Handler interface {
	// Digest computes the checksums of a whole file.
	Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error)
	// Stream writes a whole file to a writer, in order, so that the caller can compute another kind of checksum.
	Stream(ctx context.Context, to io.Writer, file disk.File, size int64) error
	// Top returns the first branch that Prove will load for a file. It returns false if Prove needs no branch.
	Top(hash chunk.Hash, size int64) (chunk.Branch, bool)
	// Prove returns a Proof that can verify some chunks of a file. It calls load for the branches that it needs.
	Prove(hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error)) (Proof, error)
	// Send sends a range of a file's bytes. The receiver must read the range with a single call of [Proof.Receive],
	// Pass or Keep. Several ranges of a file that are sent in a row count as one range.
	Send(lane Outlet, file disk.File, offset, length int64) error
	// Pass forwards length bytes as they arrive, without verifying them.
	Pass(to Outlet, from io.Reader, length int64) error
	// Keep writes length bytes to an empty file as they arrive, without verifying them. After each write it calls kept
	// with the total so far. Send can then send any range of the bytes that have been written.
	Keep(file disk.File, from io.Reader, length int64, kept func(int64)) error
}

// An Outlet is the sending end of a lane, which is a data connection between two sites.
type Outlet interface {
	io.Writer
	// Admit waits until the caller may write some file content. It returns how many bytes, up to the number asked for.
	Admit(bytes int64) (int64, error)
	// WriteFile writes a range of a file to the lane.
	WriteFile(file disk.File, offset, length int64) error
	// Flush sends any bytes that are buffered.
	Flush() error
	// Conn returns the connection that carries the lane.
	Conn() net.Conn
}

// A Proof verifies some chunks of one file. It is safe for concurrent use.
type Proof interface {
	// Receive reads chunks from a lane, and calls use with each piece once the piece is verified. It returns
	// [ErrDamaged] at the first chunk that is wrong.
	Receive(lane io.Reader, chunks ranges.Range, use func(Piece) error) error
	// Reuse reads chunks from a local file, and calls use with the chunks that are correct. It skips chunks that are
	// wrong or unreadable, and stops early if ctx ends. The only errors that it returns come from use.
	Reuse(ctx context.Context, file disk.File, chunks ranges.Range, use func(Piece) error) error
}

// A Piece is one or more verified chunks. It is valid only during the call that receives it.
type Piece interface {
	// Chunks returns the indexes of the piece's chunks within their file.
	Chunks() ranges.Range
	// Store writes the given chunks of the piece to a file, at their own offsets.
	Store(file io.WriterAt, chunks ranges.Range) error
}

// Extent returns the range of bytes that some chunks occupy in a file of the given size.
func Extent(size int64, chunks ranges.Range) (offset, length int64) {
	offset = chunks.Lo * chunk.Size
	return offset, min(size, chunks.Hi*chunk.Size) - offset
}
