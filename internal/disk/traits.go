package disk

import "io/fs"

// Traits say which facts about its files a file system makes up. The zero value describes a file
// system that makes up none, such as ext4.
type Traits struct {
	Modes ModeSupport
	// UnstableInodes is set if a file's inode number can change while the file does not, as it does
	// with each mount of sshfs or exFAT.
	UnstableInodes bool
}

// ModeSupport says whether a file system stores the permission bits of its files.
type ModeSupport int

const (
	// ModesStored means that each file has a mode of its own.
	ModesStored ModeSupport = iota
	// ModesAbsent means that all files show the same mode, as on exFAT.
	ModesAbsent
	// ModesRelayed means that the file system shows the modes of another one, which may have none.
	ModesRelayed
)

// Inspectable is a [Dir] that knows the traits of its file system.
type Inspectable interface{ Traits() Traits }

// TraitsOf returns the traits of the file system that a folder is on.
func TraitsOf(dir Dir) Traits {
	if inspectable, ok := dir.(Inspectable); ok {
		return inspectable.Traits()
	}
	return Traits{}
}

// IsRealMode reports whether a mode that the file system shows says anything about the file.
func (t Traits) IsRealMode(mode fs.FileMode) bool {
	if t.Modes == ModesRelayed {
		return mode.Perm() != fs.ModePerm
	}
	return t.Modes == ModesStored
}

// Stable returns a stamp without the fields that can change while the file does not.
func (t Traits) Stable(stamp Stamp) Stamp {
	if t.UnstableInodes {
		stamp.Inode = 0
	}
	return stamp
}

// Unchanged reports whether two stamps, taken at different times, show the same file with the same contents.
func (t Traits) Unchanged(before, now Stamp) bool { return t.Stable(before) == t.Stable(now) }
