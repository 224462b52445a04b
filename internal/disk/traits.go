package disk

import "io/fs"

// Traits says which metadata a file system invents instead of storing. The zero value describes a file system that
// stores everything, such as ext4.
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
	// ModesRelayed means that the file system passes on the modes of another file system, which may not store any.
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

// IsRealMode reports whether a mode that the file system shows was really set on the file. On a file system that relays
// modes, 0777 is assumed to be invented.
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
