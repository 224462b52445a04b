package posix

import (
	"path"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/ferrymesh/ferry/internal/disk"
)

// isAlias reports whether a path finds a file that is stored under a different spelling. That happens on disks that
// ignore letter case or Unicode normalization.
func (f *Folder) isAlias(name string) bool {
	info, err := f.dir.Lstat(name)
	if err != nil {
		return false
	}

	findsSameFile := func(spelling string) bool {
		other, err := f.dir.Lstat(spelling)
		// Some exFAT drivers give each spelling its own inode, and cache its size and times separately.
		return spelling != name && err == nil && (other == info || f.hasUnstableInodes(path.Dir(name)))
	}
	spellings := []string{strings.ToLower(name), strings.ToUpper(name), norm.NFC.String(name), norm.NFD.String(name)}
	if !slices.ContainsFunc(spellings, findsSameFile) {
		return false // The disk tells the spellings apart, so there is no need to list folders.
	}

	// Only a listing shows the spelling under which each element of the path is stored.
	for ; name != "."; name = path.Dir(name) {
		if !f.hasExactName(path.Dir(name), path.Base(name)) {
			return true
		}
	}
	return false
}

// hasUnstableInodes reports whether a folder is on a file system whose inode numbers do not identify files.
func (f *Folder) hasUnstableInodes(folder string) bool {
	dir, err := f.dir.Sub(folder)
	if err != nil {
		return false
	}
	defer dir.Close()
	return disk.TraitsOf(dir).UnstableInodes
}

// hasExactName reports whether a folder's listing has an entry with exactly the given name.
func (f *Folder) hasExactName(folder, name string) bool {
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
