package simdisk

import (
	"errors"
	"syscall"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// MountOptions say how a shared folder looks to the machine that mounts it. The zero value is a bind mount.
type MountOptions struct {
	// InventInodes gives files other inode numbers than they have on their own disk, and new numbers after each power
	// cut, as FUSE does.
	InventInodes bool
	// CacheFor is how long List and Lstat answer from a folder's last listing, and so miss other machines' changes.
	// Opening and reading go to the real folder.
	CacheFor time.Duration
	// StaleOpens lets a name that is still cached be opened for reading after another machine has renamed the file,
	// as on NFS. A name that is not cached, or whose file has been removed, is looked up in the real folder.
	StaleOpens bool
	// LocalLocks keeps this machine's locks from the other machines, and theirs from this one.
	LocalLocks bool
}

// A share is a folder of some disk, as one machine has mounted it.
type share struct {
	MountOptions
	id     uint64 // the mount ID
	source *Disk
	path   string // the folder's path from the root of the source

	cache        cache
	invented     map[*inode]uint64 // the inode numbers that InventInodes has given out
	lastInvented uint64
}

// Mount makes a folder of the source disk appear on this disk, under another name. It creates both folders if need
// be. The source may be this disk, and both may be in use. Mounts outlast power cuts.
//
// The folder behaves as if it were on a file server that never fails. In detail:
//
//   - The folder can still be used while the source's machine is off.
//   - A machine's calls in the folder fail only because of that machine's own [Fault].
//   - A machine's power cut releases only its own locks, and loses only the contents that it wrote and did not sync.
//   - Changes to names, anywhere on the source, survive every power cut.
//   - Files take up room on the source, and cannot be moved across the mount point.
func (d *Disk) Mount(absolute string, source *Disk, folder string, options MountOptions) error {
	join(d, source)
	d.mu.Lock()
	defer d.mu.Unlock()

	shared, err := source.makeAll(source.rootPlace(), relative(folder), 0o755, true)
	if err != nil {
		return pathError(folder, err)
	}
	point, err := d.makeAll(d.rootPlace(), relative(absolute), 0o755, true)
	if err != nil {
		return pathError(absolute, err)
	}
	if shared.share != nil || point.share != nil {
		return errors.New("a mount can neither lead to another mount nor lie in one")
	}

	if d.shares == nil {
		d.shares = map[*inode]*share{}
	}
	id := ownMountID + 1 + uint64(len(d.shares))
	d.shares[point.inode] = &share{MountOptions: options, id: id, source: source, path: relative(folder)}
	source.exports = true
	return nil
}

// crossMount returns the shared folder if the place is a mount point, and otherwise the place itself. The shared folder
// is looked up by its path each time, so the mount is missing while the source has no such folder.
func (d *Disk) crossMount(at place) (place, error) {
	s := d.shares[at.inode]
	if s == nil {
		return at, nil
	}
	top, err := s.source.findFolder(s.source.rootPlace(), s.path)
	if err != nil {
		return place{}, syscall.ENOENT
	}
	return place{top.inode, s}, nil
}

// ownMountID identifies the machine's own disk.
const ownMountID = 1

// MountID implements [disk.Mounted].
func (d *dir) MountID() (uint64, bool) {
	if d.at.share == nil {
		return ownMountID, true
	}
	return d.at.share.id, true
}

// asMounted returns a file's attributes as its mount shows them.
func (at place) asMounted(info disk.Info) disk.Info {
	s := at.share
	if s == nil || !s.InventInodes {
		return info
	}
	if s.invented == nil {
		s.invented = map[*inode]uint64{}
	}
	if s.invented[at.inode] == 0 {
		s.lastInvented++
		s.invented[at.inode] = s.id<<32 | s.lastInvented
	}
	info.Inode = s.invented[at.inode]
	return info
}

// lockedElsewhere reports whether some running machine holds a lock on a file that other machines can see.
func (d *Disk) lockedElsewhere(file *inode) bool {
	for _, other := range d.mu.disks() {
		if other.running != nil && other.running.locks[file] {
			return true
		}
	}
	return false
}

// powerOffShares is the part of a power cut that concerns shared folders. It must run before the disk itself reverts.
func (d *Disk) powerOffShares() {
	// In the folders that this machine mounts, its own unsynced writes are lost.
	for _, s := range d.shares {
		s.cache = cache{}
		s.invented = nil
		s.source.root.visit(func(n *inode) {
			if n.writer == d && !n.mode.IsDir() {
				n.disk.used += n.synced.occupied() - n.occupied()
				n.state = n.synced
			}
		})
	}

	// On a disk that other machines mount, all names and the other machines' writes survive.
	if d.exports {
		d.root.visit(func(n *inode) {
			if n.mode.IsDir() || n.writer != d {
				n.sync()
			}
		})
	}
}
