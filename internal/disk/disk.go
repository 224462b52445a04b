// Package disk is the interface through which a node reaches its files and its database.
//
// A [Disk] opens a folder as a [Dir], and a Dir opens a [File]. [OS] is the real disk. The simulator has another
// implementation, and one set of tests checks both. Abilities that only some disks have are optional interfaces, such
// as [Linker], [Pinner], [Mounted] and [Inspectable].
package disk

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"syscall"

	"github.com/ipfs/go-datastore"
)

var (
	// ErrLocked is returned for a lock that someone else holds.
	ErrLocked = errors.New("in use by another process")
	// ErrNoLocks is returned by Lock on a file system without locks, such as Lustre without the option flock.
	ErrNoLocks = errors.New("its file system has no locks")
	// ErrFull is the error for a lack of space. Other errors can mean the same, so test with [IsFull].
	ErrFull error = syscall.ENOSPC
)

// A Disk opens folders by absolute path. All other access is relative to an open folder.
type Disk interface {
	// Open opens an existing folder.
	Open(path string) (Dir, error)
	// Make opens a folder, after durably creating it and its parents if need be.
	Make(path string, perm fs.FileMode) (Dir, error)
	// Resolve returns path with its symbolic links followed.
	Resolve(path string) (string, error)
	// Datastore opens the database in a folder. Its keys are ordered and its batches atomic.
	Datastore(path string) (datastore.Batching, error)
}

// A Dir is an open folder. The names that its methods take are relative, use slashes, and cannot escape the folder.
type Dir interface {
	// Sub opens a folder below this one.
	Sub(name string) (Dir, error)
	// Open opens a file with the flags of [os.OpenFile]. It never waits, even for a FIFO.
	Open(name string, flag int, perm fs.FileMode) (File, error)
	// Lstat describes a file or folder. It does not follow a symbolic link.
	Lstat(name string) (Info, error)
	// List yields the folder's entries in no particular order, without holding them all in memory.
	List() iter.Seq2[Entry, error]
	MkdirAll(name string, perm fs.FileMode) error
	// Remove removes a file or an empty folder.
	Remove(name string) error
	Chmod(name string, perm fs.FileMode) error
	Chgrp(name string, group int) error
	SetModTime(name string, unixNano int64) error
	// Move renames a file directly in this folder to a name directly in another. Unless replace is
	// set, it fails with [fs.ErrExist] if that name is taken.
	Move(name string, to Dir, newName string, replace bool) error
	// Sync makes the named files' contents, and the named folders' entries, durable.
	Sync(names ...string) error
	// Lock creates and locks a file, or fails with [ErrLocked] or [ErrNoLocks]. A lock ends with its process.
	Lock(name string) (io.Closer, error)
	Space() (Space, error)
	Close() error
}

// A Linker is a [Dir] that can give a file a second name.
type Linker interface {
	// Link is like Move without replace, but the old name stays.
	Link(name string, to Dir, newName string) error
}

// A WriteDetector is a [File] that can tell whether any process has the file open for writing.
type WriteDetector interface{ BeingWritten() bool }

// A File is an open file.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Stat() (Info, error)
	Truncate(size int64) error
	// WriteBack starts writing a finished range to the disk, so that a later Sync has little left to do. It is a hint.
	WriteBack(offset, length int64)
	// SendTo copies a range to w, within the kernel if w is a socket that allows it.
	SendTo(w io.Writer, offset, length int64) error
}

// An Entry is a name in a folder.
type Entry struct {
	Name string
	Type fs.FileMode
}

// Info describes a file.
type Info struct {
	Mode fs.FileMode
	Stamp
}

// A Stamp is the metadata that changes whenever a file's contents change. Comparing stamps shows whether a file must be
// hashed again. Times are Unix nanoseconds, and fields that the platform lacks are zero.
type Stamp struct {
	_          struct{} `cbor:",toarray"`
	Size       int64
	ModTime    int64
	ChangeTime int64
	Inode      uint64
}

// SameSizeAndTime reports whether two stamps have the same size and modification time, which survive a chmod or a move.
func (s Stamp) SameSizeAndTime(t Stamp) bool { return s.Size == t.Size && s.ModTime == t.ModTime }

// Space is the free and total size of a file system, in bytes.
type Space struct {
	Free, Total int64
}

// ForData returns how many more bytes may be filled with datasets. The rest is reserved for the database, which may
// share the file system, and must still be able to record what happens.
func (s Space) ForData() int64 { return s.Free - min(64<<20, s.Total/20) }

// forDatabase returns how many more bytes of new writes the database may accept.
func (s Space) forDatabase() int64 { return s.Free - min(databaseReserve, s.Total/100) }

// databaseReserve is the most free space that is held back from the database, so that it can finish accepted writes.
const databaseReserve = 8 << 20
