// Package pool defines the places in which a site keeps copies of files.
//
// A [Pool] is storage that ferry writes to, such as a folder on a disk. It holds one [Replica] for each dataset. A
// folder from which files were published in place is only a set of [Files], to which ferry adds nothing.
//
// The interfaces ask for nothing that an object store lacks. A file is written once and appears when it is whole.
// Moving a file may copy it. No inode number or change time is needed. Package pooltest checks every kind of pool
// against this contract.
package pool

import (
	"context"
	"errors"
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

var (
	// ErrChanged is returned for a file that is not as it was when it was hashed.
	ErrChanged = errors.New("the file has changed")
	// ErrDiffers is the outcome for a path at which there is something else.
	ErrDiffers = errors.New("a different file is there")
	// ErrClash is the outcome for a path that the storage cannot tell from another.
	ErrClash = errors.New("this disk cannot tell its name from another file's")
)

// A Pool is one place where a site keeps replicas. It is safe for concurrent use.
type Pool interface {
	Notes

	// Online returns an error while the pool cannot be reached. A file that is absent then is not lost.
	Online() error
	// Free returns how many more bytes of datasets the pool takes.
	Free() (int64, error)
	// Replica returns the part of the pool that belongs to a dataset, which is given as scope:name. The replica need
	// not exist yet.
	Replica(dataset string) Replica
}

// Notes are the small files in which a pool describes itself. They lie outside all replicas, and only the site can
// read them. A note's name is a path with slashes.
type Notes interface {
	// WriteNote durably creates or replaces a note. A crash leaves the old contents or the new.
	WriteNote(name string, data []byte) error
	// ReadNote returns a note of at most limit bytes, or [io/fs.ErrNotExist].
	ReadNote(name string, limit int64) ([]byte, error)
	// ListNotes yields the names of all notes below a folder, or of all notes if the folder is ".", in no order.
	ListNotes(folder string) iter.Seq2[string, error]
	// RemoveNote removes a note. It is no error if there is none.
	RemoveNote(name string) error
}

// Files are the files of one dataset in one place. Their paths use slashes. A Files serves one goroutine, and must be
// closed.
type Files interface {
	// Online returns an error unless the absence of a file from this place means that the file is gone.
	Online() error
	// Location returns the name by which people and other programs find a path.
	Location(path string) string

	// Stat describes a file, or fails with [io/fs.ErrNotExist].
	Stat(path string) (disk.Info, error)
	// Open opens a file for reading. It fails with [ErrChanged] unless accept passes the file's stamp.
	Open(path string, accept func(disk.Stamp) bool) (disk.File, error)
	// HasFolder reports whether a folder exists.
	HasFolder(path string) bool
	// List yields the paths of all files, in no order.
	List() iter.Seq2[string, error]

	// Sync makes files durable that some other program has written.
	Sync(paths ...string) error
	// CreateEmpty creates a file with no bytes, and its folder. The file need not survive a crash.
	CreateEmpty(path string) error
	// Move gives files other paths, durably, and returns an error for each file or else one for all. It replaces
	// nothing: a move to a path that is taken fails with [io/fs.ErrExist]. After a crash a file has its old path, its
	// new path, or both.
	Move(moves []Move) (each []error, err error)
	// Remove durably removes files and empty folders. It passes over a path at which there is nothing, and a folder
	// that is not empty.
	Remove(paths ...string) error

	// Close releases what is kept open. The Files can be used again.
	Close()
}

// A Move is a change of one file's path.
type Move struct{ From, To string }

// AnyStamp accepts every file in [Files.Open].
func AnyStamp(disk.Stamp) bool { return true }

// A Replica is a pool's copy of some or all of a dataset.
type Replica interface {
	Files

	// Enclosed reports whether the replica certainly lies in this pool, and the pool is this node's alone to answer
	// for. It is false if a link or a mount leads to the replica, which could then be another site's too.
	Enclosed() bool
	// Aside returns the files that have been replaced or withdrawn. Each has its hash as its path.
	Aside() Files
	// Receive starts to change the replica. Only one receiver is open at a time, and a second fails with
	// [disk.ErrLocked].
	Receive(options ReceiveOptions) (Receiver, error)
	// Unfinished reports whether a receiver has left anything behind, and how many bytes that takes.
	Unfinished() (bytes int64, found bool)
	// Free returns how many more bytes the replica can take. Parts of a pool may lie on disks of their own.
	Free() (int64, error)
	// Restrict keeps what the replica has already from other users of the storage, as far as the pool can.
	Restrict() error
	// Prune removes the replica's empty folders.
	Prune()
}

// ReceiveOptions configure a [Receiver].
type ReceiveOptions struct {
	// Report gets the outcomes of files in batches, one call at a time. An error from it stops the receiver.
	Report func([]Outcome) error
	// BeforeSetAside is called before any file is set aside. An error from it keeps the files where they are.
	BeforeSetAside func() error
	// Restricted keeps the files from other users of the storage, unless the site has chosen who may read them.
	Restricted bool
	// Warn, unless it is nil, is told once of each thing that the storage lacks and the receiver does without.
	Warn func(warning string)
}

// An Outcome says that an entry is durably under its final name, or why it is not.
type Outcome struct {
	manifest.Item
	Err error
}

// A Receiver brings files into a replica, so that a final name never holds a wrong byte. It is safe for concurrent use.
type Receiver interface {
	// Look describes what is at a path already, if anything. It fails for a path that the pool cannot store.
	Look(path string) (info disk.Info, found bool, err error)
	// Stamps returns the stamp of each file that has been reported without an error. If it cannot read a stamp, it
	// puts the error into the file's outcome.
	Stamps(outcomes []Outcome) []disk.Stamp
	// Open is [Files.Open].
	Open(path string, accept func(disk.Stamp) bool) (disk.File, error)
	// Peek opens a file to read the chunks that have been written so far. A pool that cannot do so returns an error.
	Peek(item manifest.Item) (disk.File, error)

	// Begin starts a file, or resumes the one that an earlier receiver left. Only if replace is set may the file take
	// the place of another.
	Begin(item manifest.Item, replace bool) (Incoming, error)
	// Adopt accepts an empty folder, or a file that is in place with the right hash, and reports it.
	Adopt(item manifest.Item) error
	// MatchMode gives a file that is in place the entry's executable bit, if the pool keeps modes.
	MatchMode(item manifest.Item, found disk.Info) error
	// SetAside moves entries to [Replica.Aside], and returns an error for each or else one for all. A file that no
	// longer has its stamp is not the file that ferry wrote, and stays.
	SetAside(items []manifest.Item, stamps []disk.Stamp) (each []error, err error)

	// Flush reports the files that are whole, once all writers have closed. No file may be begun afterwards.
	Flush() error
	// Close flushes. Unfinished files are kept for the next receiver, unless nothingLeft says that none is wanted.
	Close(nothingLeft bool) error
}

// An Incoming is a file that is being put together. Each chunk is written once, in any order and by any goroutine.
// The file is reported after its last chunk.
type Incoming interface {
	// Displace has the file that this one replaces set aside first, under its hash.
	Displace(old chunk.Hash)
	// Salvage returns which of some chunks an earlier receiver left intact. They count as written.
	Salvage(ctx context.Context, proof content.Proof, chunks ranges.Range) (ranges.Set, error)
	// Writer returns a writer for one goroutine, which must be closed.
	Writer() ChunkWriter
	// Touch finishes a file that has no bytes.
	Touch() error
}

// A ChunkWriter takes verified chunks of one file.
type ChunkWriter interface {
	// Write stores some chunks of a piece.
	Write(piece content.Piece, chunks ranges.Range) error
	// Close counts the chunks as written.
	Close() error
}
