package posix

import (
	"path"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/ferrymesh/ferry/internal/disk"
)

// aliased reports whether what is found at a path really has another name, as happens on disks
// that ignore letter case or the way that accents are spelled.
func (f *Folder) aliased(name string) bool {
	info, err := f.dir.Lstat(name)
	if err != nil {
		return false
	}
	spellings := []string{strings.ToLower(name), strings.ToUpper(name), norm.NFC.String(name), norm.NFD.String(name)}
	if !slices.ContainsFunc(spellings, func(other string) bool {
		twin, err := f.dir.Lstat(other)
		// Some drivers of exFAT give each spelling an inode of its own, and cache its size and times apart.
		return other != name && err == nil && (twin == info || f.inventsInodes(path.Dir(name)))
	}) {
		return false // the disk tells them apart, which spares the listing
	}
	for ; name != "."; name = path.Dir(name) {
		if !f.lists(path.Dir(name), path.Base(name)) {
			return true
		}
	}
	return false
}

func (f *Folder) inventsInodes(folder string) bool {
	dir, err := f.dir.Sub(folder)
	if err != nil {
		return false
	}
	defer dir.Close()
	return disk.TraitsOf(dir).UnstableInodes
}

func (f *Folder) lists(folder, name string) bool {
	dir, err := f.dir.Sub(folder)
	if err != nil {
		return false
	}
	defer dir.Close()
	for entry, err := range dir.List() {
		if err == nil && entry.Name == name {
			return true
		}
	}
	return false
}
