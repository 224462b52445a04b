// Package pool defines the interfaces between ferry and the storage in which a site keeps copies of files.
//
// A [Pool] is storage that ferry writes to, such as a folder on a disk. It holds one [Replica] for each dataset, and
// some [Notes] that describe those datasets. Reading, moving and removing go through [Files], which is part of every
// Replica. A folder from which files were published in place is only a Files: ferry adds no data to it.
//
// New files enter a replica in three steps. [Replica.Receive] opens a [Receiver]. [Receiver.Begin] returns an
// [Incoming] for each file. A [ChunkWriter] then stores chunks that the caller has verified. Once a file is complete
// and durable, the receiver gives the file its final name and reports an [Outcome].
//
// The interfaces ask for nothing that an object store lacks. A file is written once and appears when it is complete.
// Moving a file may copy it. No inode number or change time is needed.
//
// # Adding a kind of storage
//
// First, create a package beside posix, which implements a pool on an ordinary file system. Implement [Pool] (which
// includes [Notes]), [Replica] (which includes [Files]), [Receiver], [Incoming] and [ChunkWriter]. The shortest example
// is the in-memory object store in pooltest/bucket_test.go. A pool only stores bytes: package replica decides what to
// store and delete, and records it in the database.
//
// Second, pass the conformance suite by calling pooltest.Run from a test, as posix/conformance_test.go does. The suite
// injects no crashes and uses one goroutine, so test durability and concurrent use separately.
//
// Third, wire the pool in, in node/adapt_storage.go. There newReplicaStore passes the pool to the replica store, and
// newDescriber passes it to the service that writes the notes. A node has one pool, and today that is always a
// posix.Root. Several other parts still use the posix.Root directly, because they need a local folder: the set-up and
// the checks of the storage root, publishing, the rebuild, hooks, the tape archive and the relay's buffer. Search for
// posix.Root to find them.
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
	// ErrChanged means that a file has changed since it was hashed.
	ErrChanged = errors.New("the file has changed")
	// ErrDiffers means that a received file was not stored, because a different file is at its path.
	ErrDiffers = errors.New("a different file is there")
	// ErrClash means that a received file was not stored, because the storage treats its path as equal to another
	// file's. A disk that ignores letter case does that.
	ErrClash = errors.New("this disk cannot tell its name from another file's")
)

// A Pool is one place where a site keeps replicas. It is safe for concurrent use.
type Pool interface {
	Notes

	// Online returns an error while the pool cannot be reached. During that time, a missing file does not count as
	// lost.
	Online() error
	// Free returns how many more bytes of dataset files the pool can store.
	Free() (int64, error)
	// Replica returns the part of the pool that belongs to a dataset, which is given as scope:name. The replica need
	// not exist yet.
	Replica(dataset string) Replica
}

// Notes stores the small files in which a pool keeps a description of its own contents. Notes are kept outside all
// replicas, and other users of the storage cannot read them. A note's name is a path with slashes.
type Notes interface {
	// WriteNote durably creates or replaces a note. A crash leaves the old contents or the new.
	WriteNote(name string, data []byte) error
	// ReadNote returns a note's contents. It fails if the note is longer than limit bytes, and fails with
	// [io/fs.ErrNotExist] if there is no such note.
	ReadNote(name string, limit int64) ([]byte, error)
	// ListNotes yields the names of all notes below a folder, or of all notes if the folder is ".", in no order.
	ListNotes(folder string) iter.Seq2[string, error]
	// RemoveNote removes a note. Removing a note that does not exist is not an error.
	RemoveNote(name string) error
}

// Files gives access to the files of one dataset in one place. Paths are relative to that place, and use slashes. A
// Files is not safe for concurrent use, and must be closed.
type Files interface {
	// Online returns an error if the storage may be unreachable or unmounted. A missing file counts as lost only while
	// Online returns nil.
	Online() error
	// Location returns the full name of a file, such as its absolute path, for use by people and other programs.
	Location(path string) string

	// Stat describes a file, or fails with [io/fs.ErrNotExist].
	Stat(path string) (disk.Info, error)
	// Open opens a file for reading. It calls accept with the file's stamp, and fails with [ErrChanged] if accept
	// returns false.
	Open(path string, accept func(disk.Stamp) bool) (disk.File, error)
	// HasFolder reports whether a folder exists.
	HasFolder(path string) bool
	// List yields the paths of all files, in no order.
	List() iter.Seq2[string, error]

	// Sync makes files durable. It is for files that another program has written.
	Sync(paths ...string) error
	// CreateEmpty creates a file with no bytes, and its folder. The file need not survive a crash.
	CreateEmpty(path string) error
	// Move durably renames files. It returns an error for each move, or one error if the whole call failed. It never
	// replaces a file: a move to a path that is taken fails with [io/fs.ErrExist]. After a crash a file has its old
	// path, its new path, or both.
	Move(moves []Move) (each []error, err error)
	// Remove durably removes files and empty folders. It skips paths that do not exist, and folders that are not empty.
	Remove(paths ...string) error

	// Close releases any open handles. The Files can still be used afterwards.
	Close()
}

// A Move is a change of one file's path.
type Move struct{ From, To string }

// AnyStamp is an accept function for [Files.Open] that accepts every file.
func AnyStamp(disk.Stamp) bool { return true }

// A Replica is a pool's copy of some or all of a dataset.
type Replica interface {
	Files

	// Enclosed reports whether the replica is certainly stored inside this pool, and this node owns the pool. It
	// returns false if the replica is reached through a link or a mount, because another site might then share the same
	// files.
	Enclosed() bool
	// Aside returns the files that were set aside because they were replaced or withdrawn. The path of each file is its
	// hash.
	Aside() Files
	// Receive opens a receiver, through which files are added and set aside. A replica has at most one open receiver: a
	// second call fails with [disk.ErrLocked].
	Receive(options ReceiveOptions) (Receiver, error)
	// Unfinished reports whether a receiver has left partial files behind, and their total size.
	Unfinished() (bytes int64, found bool)
	// Free returns how many more bytes the replica can take. Parts of a pool may lie on disks of their own.
	Free() (int64, error)
	// Restrict stops other users of the storage from reading the replica's existing files, as far as the pool can.
	Restrict() error
	// Prune removes the replica's empty folders.
	Prune()
}

// ReceiveOptions configure a [Receiver].
type ReceiveOptions struct {
	// Report is called with the outcomes of files, in batches and never concurrently. If it returns an error, the
	// receiver stops.
	Report func([]Outcome) error
	// BeforeSetAside is called before any file is set aside. If it returns an error, the files stay where they are.
	BeforeSetAside func() error
	// Restricted stops other users of the storage from reading the files, unless the site has configured who may read
	// them.
	Restricted bool
	// Warn is called once for each feature that the storage lacks and the receiver can work without, such as locks. It
	// may be nil.
	Warn func(warning string)
}

// An Outcome is the result of receiving one entry. If Err is nil, the entry is durably stored under its final name.
type Outcome struct {
	manifest.Item
	Err error
}

// A Receiver adds files to a replica. A file gets its final name only when it is complete, so a final name never holds
// a wrong byte. A Receiver is safe for concurrent use.
type Receiver interface {
	// Lookup reports whether a file or folder already exists at a path, and describes it. It fails for a path that the
	// pool cannot store.
	Lookup(path string) (info disk.Info, found bool, err error)
	// Stamps returns the stamps of reported files, in the order of outcomes. It skips outcomes that have an error. If
	// it cannot read a file's stamp, it sets Err in that file's outcome.
	Stamps(outcomes []Outcome) []disk.Stamp
	// Open opens a finished file, as [Files.Open] does.
	Open(path string, accept func(disk.Stamp) bool) (disk.File, error)
	// Peek opens a file that is being received, to read the chunks written so far. A pool that cannot read partial
	// files returns an error.
	Peek(item manifest.Item) (disk.File, error)

	// Begin starts receiving a file, or resumes a partial file that an earlier receiver left. The file may replace an
	// existing file only if replace is set.
	Begin(item manifest.Item, replace bool) (Incoming, error)
	// Adopt reports an entry that needs no download: an empty folder, or a file that is already at its path and whose
	// hash the caller has checked. It makes the entry durable first.
	Adopt(item manifest.Item) error
	// MatchMode sets or clears the executable bit of an existing file to match its entry, if the pool stores modes.
	MatchMode(item manifest.Item, found disk.Info) error
	// SetAside moves entries to [Replica.Aside]. It returns an error for each item, or one error if the whole call
	// failed. A file that no longer matches its stamp is not the file that ferry wrote, and is left alone.
	SetAside(items []manifest.Item, stamps []disk.Stamp) (each []error, err error)

	// Flush waits until every complete file has been reported. Close all chunk writers first, and begin no file
	// afterwards.
	Flush() error
	// Close flushes and releases the replica. It keeps partial files for the next receiver, unless nothingLeft says
	// that the caller wants no more files.
	Close(nothingLeft bool) error
}

// An Incoming is a file that is being received. Each chunk is written once, in any order and by any goroutine. The
// receiver reports the file after its last chunk has been written.
type Incoming interface {
	// Displace arranges for the existing file at the same path to be set aside before it is replaced. The argument is
	// the hash of the existing file.
	Displace(old chunk.Hash)
	// Salvage returns the chunks in the given range that an earlier receiver left intact. Those chunks count as
	// written.
	Salvage(ctx context.Context, proof content.Proof, chunks ranges.Range) (ranges.Set, error)
	// Writer returns a chunk writer for use by one goroutine. The caller must close it.
	Writer() ChunkWriter
	// FinishEmpty completes a file of size zero, which has no chunks to write.
	FinishEmpty() error
}

// A ChunkWriter stores verified chunks of one file.
type ChunkWriter interface {
	// Write stores some chunks of a piece.
	Write(piece content.Piece, chunks ranges.Range) error
	// Close marks the stored chunks as written. If they were the last missing chunks, the file is complete.
	Close() error
}
