package posix

import (
	"errors"
	"io"
	"os"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// copyFile copies a file where the system refuses to rename it: between mounts, Btrfs subvolumes or quota projects. The
// copy is complete and durable before it gets its name. The caller must sync the target folder and remove the original.
func (f *Folder) copyFile(from disk.Dir, name string, to disk.Dir, newName string, replace bool) error {
	// The temporary name is the same on every attempt, so a retry overwrites any file that a crash left.
	temporary := manifest.Reserved + "-copy-" + chunk.Sum([]byte(f.owner + newName)).String()[:16]

	err := f.writeCopy(from, name, to, temporary)
	if err == nil {
		err = to.Move(temporary, to, newName, replace)
	}
	if err != nil {
		_ = to.Remove(temporary)
	}
	return err
}

// writeCopy writes and syncs a copy of a file. It fails with [pool.ErrChanged] if the source changes meanwhile.
func (f *Folder) writeCopy(from disk.Dir, name string, to disk.Dir, newName string) error {
	source, err := openIf(from, name, pool.AnyStamp)
	if err != nil {
		return err
	}
	defer source.Close()

	before, err := source.Stat()
	if err != nil {
		return err
	}
	space, err := to.Space()
	if err != nil {
		return err
	}
	if space.ForData() < before.Size {
		return disk.ErrFull
	}

	executable := before.Mode&0o100 != 0 && disk.TraitsOf(from).IsRealMode(before.Mode)
	mode := f.newMode(executable)&before.Mode.Perm() | 0o200
	target, err := to.Open(newName, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	copyErr := source.SendTo(io.NewOffsetWriter(target, 0), 0, before.Size)
	if err := errors.Join(copyErr, target.Close()); err != nil {
		return err
	}

	after, err := source.Stat()
	if err != nil {
		return err
	}
	if !after.SameSizeAndTime(before.Stamp) {
		return pool.ErrChanged
	}

	if err := f.finishFile(to, newName, before.ModTime, executable); err != nil {
		return err
	}
	return to.Sync(newName)
}
