package simdisk

import (
	"io/fs"
	"maps"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// An inode is a file or a folder. It keeps both its live state and the state that a power cut would restore.
type inode struct {
	disk    *Disk // the disk that stores the inode
	writer  *Disk // the disk of the machine that last changed the inode
	number  uint64
	planted bool // whether the file came from Plant
	removed bool // whether the inode has been removed, though it may still be open
	state
	synced state // the state at the last sync

	// entries are a folder's children, by folded name.
	entries map[string]*entry
	// undo has the names that have changed since the folder's last sync. It maps each to the entry that a power cut
	// would restore, or to nil if the name was unused.
	undo map[string]*entry
	// durableEntry is the entry that most recently became this inode's durable name. A rename is atomic, so a power
	// cut never brings back an older name as well.
	durableEntry *entry
}

// A state is the part of an inode that a sync makes durable, apart from a folder's entries.
type state struct {
	Contents
	mode              fs.FileMode
	modified, changed int64 // in Unix nanoseconds
}

// An entry is a name in a folder.
type entry struct {
	name  string
	inode *inode
}

const umask = 0o022

func (d *Disk) newInode(mode fs.FileMode) *inode {
	d.inodes++
	n := &inode{disk: d, number: d.inodes, state: state{mode: mode &^ umask}}
	n.touch()
	if mode.IsDir() {
		n.entries = map[string]*entry{}
		n.undo = map[string]*entry{}
	}
	n.synced = n.state
	return n
}

// touch updates the inode's times. The new times differ from all earlier times, even if the virtual clock has not
// moved. They are odd, so that a node never takes them for the times of a file system that counts whole seconds.
func (n *inode) touch() {
	n.changed = max(time.Now().UnixNano()|1, n.changed+2)
	n.modified = n.changed
}

func (n *inode) info() disk.Info {
	stamp := disk.Stamp{Size: n.size, ModTime: n.modified, ChangeTime: n.changed, Inode: n.number}
	return disk.Info{Mode: n.mode, Stamp: stamp}
}

// fold returns the key under which a folder stores a name.
func (d *Disk) fold(name string) string {
	if d.config.Fold == nil {
		return name
	}
	return d.config.Fold(name)
}

// link gives an inode a name in this folder. A nil inode removes the name.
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

// sync makes a file's contents, or a folder's entries, durable.
func (n *inode) sync() {
	n.shared = true
	n.synced = n.state
	for key := range n.undo {
		if e := n.entries[key]; e != nil {
			e.inode.durableEntry = e
		}
	}
	clear(n.undo)
}

// revert undoes the unsynced changes to an inode and to everything below it. It returns the bytes that remain in use.
func (n *inode) revert() (used int64) {
	n.state = n.synced
	n.removed = false
	maps.Copy(n.entries, n.undo)
	clear(n.undo)

	for key, e := range n.entries {
		if e == nil || e.inode.durableEntry != e {
			delete(n.entries, key)
		} else {
			used += e.inode.revert()
		}
	}
	return used + n.occupied()
}

// visit calls use for an inode, and for every inode below it on the same disk.
func (n *inode) visit(use func(*inode)) {
	use(n)
	for _, e := range n.entries {
		e.inode.visit(use)
	}
}
