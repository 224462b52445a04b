// Package simdisk is a disk in memory. It can fill up, fail, rot, and forget in a power cut all
// that was not synced. Its files hold real bytes, or are hollow and hold only a size.
//
// [Disk.Mount] shares a folder between disks, and an [Inventory] counts the physical copies on several.
package simdisk

import (
	"io/fs"
	"maps"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/disk"
)

// An Op is a kind of call, for a Fault to tell apart.
type Op string

// The calls that can be made to fail.
const (
	OpOpen  Op = "open"
	OpRead  Op = "read"
	OpWrite Op = "write"
	OpSync  Op = "sync"
	OpMove  Op = "move"
)

// Removed is the Op of an [Event] in which a file was removed. To a [Fault], a removal is an OpMove.
const Removed Op = ""

// A Fault returns the error that a call on a path should fail with, or nil. It must not use the disk.
type Fault func(op Op, path string) error

// Config describes a disk.
type Config struct {
	// Size is in bytes. Only files count towards it.
	Size int64
	// Fold, if set, makes the names that it maps alike the same name, as on macOS and Windows.
	Fold func(name string) string
	// Watch, if set, is told of each file that a node moves, removes or writes to, just after. It
	// must not use the disk.
	Watch func(Event)
}

// An Event is something that a node did to a file.
type Event struct {
	Op Op // OpMove, OpWrite, or empty for a removal
	// Path is where it is or was, and From where it was moved from.
	Path, From string
	// Planted is set if the file that was there had been put there from outside, not by a node.
	Planted bool
	// Contents are those of a file that was moved, and Synced says whether they were durable.
	Contents Contents
	Synced   bool
}

// A Disk is one machine's storage.
type Disk struct {
	config Config

	mu     groupLock
	root   *inode
	used   int64
	inodes uint64
	boot   *mount
	fault  Fault
	stores map[string]*table

	shares    map[*inode]*share // by the folder that each is mounted on
	exports   bool              // some folder of this disk has been mounted elsewhere
	inventory *Inventory        // nil if the disk is in none
}

// A mount is a disk from when its machine is switched on until it is switched off.
type mount struct {
	*Disk
	locks map[*inode]bool // true for a lock that other machines see too
}

// New returns an empty disk.
func New(config Config) *Disk {
	d := &Disk{config: config, stores: map[string]*table{}}
	d.mu.init(d)
	d.root = d.newInode(fs.ModeDir | 0o755)
	return d
}

// Boot returns the disk as a node sees it, until the next power cut.
func (d *Disk) Boot() disk.Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.boot == nil {
		d.boot = &mount{d, map[*inode]bool{}}
	}
	return d.boot
}

// PowerOff makes everything that is open fail, and forgets all that was not synced.
func (d *Disk) PowerOff() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.powerOffShares()
	d.boot, d.used = nil, d.root.revert()
	for _, t := range d.stores {
		t.revert()
	}
}

// Flush makes some of what was not synced durable, as a disk may at any moment: the entries of folders, the contents of
// files, or the databases.
func (d *Disk) Flush(folders, files, databases bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var flush func(*inode)
	flush = func(n *inode) {
		if n.mode.IsDir() && folders || !n.mode.IsDir() && files {
			n.sync()
		}
		for _, e := range n.entries {
			flush(e.inode)
		}
	}
	flush(d.root)
	for _, t := range d.stores {
		if databases {
			t.synced = t.live.Clone()
		}
	}
}

// SetFault makes calls fail; nil mends the disk.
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

// check is called with the lock held, before each operation.
func (m *mount) check(op Op, name string) error {
	var err error
	if m.boot != m {
		err = syscall.EIO
	} else if m.fault != nil && op != "" {
		err = m.fault(op, name)
	}
	return pathError(name, err)
}

func pathError(name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: "simulated", Path: name, Err: err}
}

func (m *mount) top() *dir { return &dir{m, m.origin(), "/"} }

func relative(absolute string) string { return path.Clean("./" + path.Clean("/"+absolute)) }

func (m *mount) Open(absolute string) (disk.Dir, error) { return m.top().Sub(relative(absolute)) }

func (m *mount) Make(absolute string, perm fs.FileMode) (disk.Dir, error) {
	m.mu.Lock()
	err := m.check(OpWrite, absolute)
	if err == nil {
		_, err = m.makeAll(m.origin(), relative(absolute), perm, true)
	}
	m.mu.Unlock()
	if err != nil {
		return nil, pathError(absolute, disk.Cause(err))
	}
	return m.Open(absolute)
}

func (m *mount) Resolve(absolute string) (string, error) {
	_, err := m.top().Lstat(relative(absolute))
	return path.Clean(absolute), err
}

func (m *mount) Datastore(absolute string) (datastore.Batching, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stores[absolute] == nil {
		m.stores[absolute] = newTable()
	}
	return &store{mount: m, table: m.stores[absolute], path: absolute}, m.check(OpOpen, absolute)
}

// An inode is a file or a folder.
type inode struct {
	disk    *Disk // where it is stored
	writer  *Disk // the machine that last changed it
	number  uint64
	planted bool
	removed bool
	state
	synced state

	entries map[string]*entry // by folded name
	undo    map[string]*entry // what a power cut would restore; nil for no entry
	// home is the entry that last became durable. A rename is atomic, so no older one comes back.
	home *entry
}

type state struct {
	Contents
	mode              fs.FileMode
	modified, changed int64
}

type entry struct {
	name  string
	inode *inode
}

func (d *Disk) newInode(mode fs.FileMode) *inode {
	d.inodes++
	n := &inode{disk: d, number: d.inodes, state: state{mode: mode &^ 0o022}}
	n.touch()
	if mode.IsDir() {
		n.entries, n.undo = map[string]*entry{}, map[string]*entry{}
	}
	n.synced = n.state
	return n
}

// touch makes the times differ from all earlier ones, even though the clock may stand still.
func (n *inode) touch() {
	n.changed = max(time.Now().UnixNano()|1, n.changed+2)
	n.modified = n.changed
}

func (n *inode) info() disk.Info {
	return disk.Info{Mode: n.mode, Stamp: disk.Stamp{Size: n.size, ModTime: n.modified, ChangeTime: n.changed, Inode: n.number}}
}

func (d *Disk) fold(name string) string {
	if d.config.Fold == nil {
		return name
	}
	return d.config.Fold(name)
}

// link sets or, with nil, removes an entry of a folder.
func (at place) link(name string, to *inode) {
	folder := at.inode
	key := folder.disk.fold(name)
	defer at.share.refreshName(folder, key)

	if _, noted := folder.undo[key]; !noted {
		folder.undo[key] = folder.entries[key]
	}
	if to == nil {
		delete(folder.entries, key)
	} else {
		folder.entries[key] = &entry{name, to}
	}
}

func (n *inode) sync() {
	n.shared = true
	n.synced = n.state
	for key := range n.undo {
		if e := n.entries[key]; e != nil {
			e.inode.home = e
		}
	}
	clear(n.undo)
}

// revert returns the bytes that remain in use.
func (n *inode) revert() (used int64) {
	n.state, n.removed = n.synced, false
	maps.Copy(n.entries, n.undo)
	clear(n.undo)
	for key, e := range n.entries {
		if e == nil || e.inode.home != e {
			delete(n.entries, key)
		} else {
			used += e.inode.revert()
		}
	}
	return used + n.occupied()
}

func elements(name string) ([]string, error) {
	name = path.Clean(name)
	switch {
	case name == ".":
		return nil, nil
	case name == ".." || strings.HasPrefix(name, "../") || strings.HasPrefix(name, "/"):
		return nil, fs.ErrInvalid
	}
	parts := strings.Split(name, "/")
	for _, part := range parts {
		if len(part) > 255 {
			return nil, syscall.ENAMETOOLONG
		}
	}
	return parts, nil
}

// A place is a file or a folder as one machine reaches it.
type place struct {
	*inode
	share *share // nil on the machine's own disk
}

// origin returns the top folder.
func (d *Disk) origin() place { return place{inode: d.root} }

// child returns what a folder has under a name, or nil.
func (n *inode) child(name string) *inode {
	if e := n.entries[n.disk.fold(name)]; e != nil {
		return e.inode
	}
	return nil
}

func (d *Disk) find(from place, name string) (place, error) {
	return d.walk(from, name, func(folder place, name string) *inode { return folder.child(name) })
}

// walk follows a path across mount points, and asks lookup for each of its elements.
func (d *Disk) walk(from place, name string, lookup func(folder place, name string) *inode) (place, error) {
	parts, err := elements(name)
	if err != nil {
		return place{}, err
	}
	for _, part := range parts {
		if !from.mode.IsDir() {
			return place{}, syscall.ENOTDIR
		}
		next := lookup(from, part)
		if next == nil {
			return place{}, syscall.ENOENT
		}
		from, err = d.enter(place{next, from.share})
		if err != nil {
			return place{}, err
		}
	}
	return from, nil
}

func (d *Disk) findFolder(from place, name string) (place, error) {
	n, err := d.find(from, name)
	if err == nil && !n.mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return n, err
}

func (d *Disk) makeAll(from place, name string, perm fs.FileMode, durable bool) (place, error) {
	made, err := d.walk(from, name, func(folder place, name string) *inode {
		if folder.child(name) == nil && !folder.removed {
			folder.link(name, folder.disk.newInode(fs.ModeDir|perm))
			if durable {
				folder.sync()
			}
		}
		return folder.child(name)
	})
	if err == nil && !made.mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return made, err
}
