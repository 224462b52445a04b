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

// copyFile stands in for a rename that the system refuses: between mounts, Btrfs subvolumes or quota projects. The
// copy is whole and durable before it gets its name. The caller syncs the target folder, and removes the original.
func (f *Folder) copyFile(from disk.Dir, name string, to disk.Dir, newName string, replace bool) error {
	// After a crash, the next attempt writes over what this one left.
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
	target, err := to.Open(newName, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, f.newMode(executable)&before.Mode.Perm()|0o200)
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
	if !after.Resembles(before.Stamp) {
		return pool.ErrChanged
	}

	if err := f.finishFile(to, newName, before.ModTime, executable); err != nil {
		return err
	}
	return to.Sync(newName)
}
