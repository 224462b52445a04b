package simdisk

import (
	"cmp"
	"path"
	"slices"
)

// An Inventory counts the physical copies of contents on several disks. A file counts once, however many machines
// mount it and whatever its name is, and only if its contents are durable and have not rotted.
type Inventory struct {
	removed func(Removal)
	anchor  *Disk // an empty disk, whose lock all the inventory's disks share
	disks   []*Disk
}

// A Copy is a file, named as on the disk that stores it.
type Copy struct {
	Disk *Disk
	Path string
}

// A Removal reports that a node has removed, replaced or overwritten a file that was not empty.
type Removal struct {
	// By is the disk of the node's machine, and Path is the file's path on that machine.
	By   *Disk
	Path string
	// Contents are the file's former contents, and Left is how many copies of those contents remain.
	Contents Contents
	Left     int
}

// NewInventory returns an empty inventory. It calls removed just after each removal, while no disk can change.
// That function must use neither the disks nor the inventory.
func NewInventory(removed func(Removal)) *Inventory {
	return &Inventory{removed: removed, anchor: New(Config{})}
}

// Add adds a disk, which may be in use.
func (v *Inventory) Add(d *Disk) {
	join(v.anchor, d)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.inventory = v
	v.disks = append(v.disks, d)
}

// Copies returns the files that hold some contents, in the order of their disks and then of their paths.
func (v *Inventory) Copies(contents Contents) []Copy {
	v.anchor.mu.Lock()
	defer v.anchor.mu.Unlock()
	return v.copies(contents)
}

// Rot flips a bit in the copy that choose picks, if it picks one. No disk changes between the choice and the damage.
// The function must use neither the disks nor the inventory.
func (v *Inventory) Rot(contents Contents, offset int64, choose func([]Copy) (Copy, bool)) error {
	v.anchor.mu.Lock()
	defer v.anchor.mu.Unlock()
	victim, chosen := choose(v.copies(contents))
	if !chosen {
		return nil
	}
	return victim.Disk.rot(victim.Path, offset)
}

// Count returns how many copies of some contents the disks store, as an inventory would count them. It looks at one
// disk at a time.
func Count(contents Contents, disks ...*Disk) int {
	count := 0
	for _, d := range disks {
		d.mu.Lock()
		count += len(d.copies(contents))
		d.mu.Unlock()
	}
	return count
}

func (v *Inventory) copies(contents Contents) []Copy {
	var all []Copy
	for _, d := range v.disks {
		all = append(all, d.copies(contents)...)
	}
	return all
}

// copies finds the durable copies of some contents that the disk itself stores. It does not search mounted folders.
func (d *Disk) copies(contents Contents) []Copy {
	var found []Copy
	var search func(folder *inode, name string)
	search = func(folder *inode, name string) {
		for _, e := range folder.entries {
			if e.inode.mode.IsDir() {
				search(e.inode, path.Join(name, e.name))
			} else if e.inode.Equal(contents) && e.inode.synced.Equal(contents) {
				found = append(found, Copy{d, path.Join(name, e.name)})
			}
		}
	}
	search(d.root, "/")
	slices.SortFunc(found, func(a, b Copy) int { return cmp.Compare(a.Path, b.Path) })
	return found
}

// reportRemoval tells the inventory that this machine has destroyed a file's contents.
func (d *Disk) reportRemoval(name string, contents Contents) {
	if d.inventory != nil && contents.size > 0 {
		left := len(d.inventory.copies(contents))
		d.inventory.removed(Removal{By: d, Path: name, Contents: contents, Left: left})
	}
}
