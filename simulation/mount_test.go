package simulation

import (
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// The ways in which a site can see another site's folder.
var (
	// bindMount shows the real inode numbers, and every change at once.
	bindMount = simdisk.MountOptions{}
	// fuseMount invents inode numbers.
	fuseMount = simdisk.MountOptions{InventInodes: true}
	// cachedMount also answers List and Lstat from listings that are up to five minutes old.
	cachedMount = simdisk.MountOptions{InventInodes: true, CacheFor: 5 * time.Minute}
	// staleMount also opens a file by a cached name that the file no longer has.
	staleMount = simdisk.MountOptions{InventInodes: true, CacheFor: 5 * time.Minute, StaleOpens: true}
)

// mount makes the owner's folder appear at this site too, at the path at. Both sites may be running.
func (s site) mount(at string, owner site, folder string, how simdisk.MountOptions) {
	s.t.Helper()
	check.OK(s.t, s.Disk.Mount(at, owner.Disk, folder, how))
}

// copiesOf counts the good, durable files with some content on all disks, under any name. A shared file counts once.
func (m mesh) copiesOf(content []byte) int {
	var disks []*simdisk.Disk
	for _, s := range m.Sites {
		disks = append(disks, s.Disk)
	}
	return simdisk.Count(simdisk.Real(content), disks...)
}
