// Package simdisk simulates a machine's storage in memory. The disk can fill up, fail and rot, and in a power cut it
// loses everything that was not synced.
//
// A [Disk] has two sides. A node uses it through [Disk.Boot], which returns the same interface as the real disk has,
// with folders, files and databases. Tests and faults act on it from outside, with methods such as [Disk.Plant],
// [Disk.Files], [Disk.Rot] and [Disk.PowerOff].
//
// A file's [Contents] are either real bytes or size-only. Size-only contents take no memory, so a simulation can move
// petabytes; a node handles them with a [SizeOnlyHandler].
//
// [Disk.Mount] shares a folder between disks, and an [Inventory] counts the physical copies on several disks.
package simdisk

import (
	"io/fs"
	"path"
	"syscall"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/disk"
)

// An Op is a kind of call on the disk. A [Fault] uses it to choose which calls fail.
type Op string

// The calls that can be made to fail.
const (
	OpOpen  Op = "open"
	OpRead  Op = "read"
	OpWrite Op = "write"
	OpSync  Op = "sync"
	OpMove  Op = "move"
)

// Removed marks an [Event] that reports a removed file. A [Fault] never sees this Op: to make removals fail, match
// OpMove.
const Removed Op = ""

// opNoFault is the Op of a call that a [Fault] cannot make fail, such as Lstat.
const opNoFault Op = ""

// A Fault returns the error that a call on a path should fail with, or nil. It must not use the disk.
type Fault func(op Op, path string) error

// Config describes a disk.
type Config struct {
	// Size is the disk's capacity in bytes. Files count towards it, and databases do not.
	Size int64
	// Fold, if set, normalises names. Two names with the same normal form name the same file, as on macOS and Windows.
	Fold func(name string) string
	// Watch, if set, is called just after a node has moved, removed or written to a file. It must not use the disk.
	Watch func(Event)
}

// An Event is something that a node did to a file.
type Event struct {
	Op Op // OpMove, OpWrite, or Removed
	// Path is the file's path. For a move, Path is the new path and From is the old path.
	Path, From string
	// Planted is set if the file that was written to, removed or replaced came from [Disk.Plant], and not from a node.
	Planted bool
	// Contents are the contents of a moved file, and Synced says whether they were durable at the time of the move.
	Contents Contents
	Synced   bool
}

// A Disk is one machine's storage.
type Disk struct {
	config Config

	mu      groupLock
	root    *inode
	used    int64    // the bytes that files occupy
	inodes  uint64   // the last inode number that was given out
	running *session // nil while the machine is off
	fault   Fault
	stores  map[string]*table // the databases, by path

	shares    map[*inode]*share // the shared folders that this disk mounts, by mount point
	exports   bool              // whether any disk mounts a folder of this disk
	inventory *Inventory        // nil if no inventory counts this disk
}

// A session is a disk as a node sees it, from when the machine is switched on until its power is cut. It implements
// [disk.Disk]. After the power cut, every call on the session, or on anything opened through it, fails.
type session struct {
	*Disk
	locks map[*inode]bool // the locked files; the value says whether other machines see the lock
}

// New returns an empty disk.
func New(config Config) *Disk {
	d := &Disk{config: config, stores: map[string]*table{}}
	d.mu.init(d)
	d.root = d.newInode(fs.ModeDir | 0o755)
	return d
}

// Boot switches the machine on if it is off. It returns the interface that a node uses, until the next power cut.
func (d *Disk) Boot() disk.Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.running == nil {
		d.running = &session{d, map[*inode]bool{}}
	}
	return d.running
}

// PowerOff cuts the power. Everything that is open fails from then on, and all changes that were not synced are lost.
func (d *Disk) PowerOff() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.powerOffShares()
	d.running = nil
	d.used = d.root.revert()
	for _, t := range d.stores {
		t.revert()
	}
}

// Flush makes some unsynced changes durable, as a real disk may at any moment. The arguments choose the entries of
// folders, the contents of files, and the databases.
func (d *Disk) Flush(folders, files, databases bool) {
	d.mu.Lock()
	defer d.mu.Unlock()

	d.root.visit(func(n *inode) {
		if (n.mode.IsDir() && folders) || (!n.mode.IsDir() && files) {
			n.sync()
		}
	})
	if databases {
		for _, t := range d.stores {
			t.sync()
		}
	}
}

// SetFault installs a function that chooses which calls fail. A nil function mends the disk.
func (d *Disk) SetFault(fault Fault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

// SetSize changes the disk's size.
func (d *Disk) SetSize(size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.config.Size = size
}

// check returns the error with which an operation must fail, because of a power cut or a fault. The caller holds the
// lock.
func (s *session) check(op Op, name string) error {
	if s.running != s {
		return pathError(name, syscall.EIO)
	}
	if s.fault == nil || op == opNoFault {
		return nil
	}
	return pathError(name, s.fault(op, name))
}

// pathError wraps an error as package os would. It returns nil if err is nil.
func pathError(name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: "simulated", Path: name, Err: err}
}

func (s *session) rootDir() *dir { return &dir{session: s, at: s.rootPlace(), path: "/"} }

// relative turns an absolute path into a path from the root folder.
func relative(absolute string) string { return path.Clean("./" + path.Clean("/"+absolute)) }

func (s *session) Open(absolute string) (disk.Dir, error) { return s.rootDir().Sub(relative(absolute)) }

func (s *session) Make(absolute string, perm fs.FileMode) (disk.Dir, error) {
	s.mu.Lock()
	err := s.check(OpWrite, absolute)
	if err == nil {
		_, err = s.makeAll(s.rootPlace(), relative(absolute), perm, true)
	}
	s.mu.Unlock()
	if err != nil {
		return nil, pathError(absolute, disk.Cause(err))
	}
	return s.Open(absolute)
}

func (s *session) Resolve(absolute string) (string, error) {
	_, err := s.rootDir().Lstat(relative(absolute))
	return path.Clean(absolute), err
}

func (s *session) Datastore(absolute string) (datastore.Batching, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stores[absolute] == nil {
		s.stores[absolute] = newTable()
	}
	return &store{session: s, table: s.stores[absolute], path: absolute}, s.check(OpOpen, absolute)
}
