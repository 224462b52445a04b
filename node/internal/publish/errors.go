package publish

import (
	"errors"
	"fmt"
	"io/fs"
)

// These errors are reasons that [Job.Skip] may be given. Callers treat the exported ones as notes, and not as failures.
var (
	// ErrSpecial says that a path is neither a regular file nor a folder.
	ErrSpecial = errors.New("only regular files and folders are published")
	// ErrForeign says that a file was not adopted, because the dataset has no file at its path.
	ErrForeign = errors.New("the dataset has no such file")
	// ErrOwnCopies says that a folder is a storage root, or the replica of the dataset that is being published.
	ErrOwnCopies = errors.New("ferry keeps its own copies there; to publish some, name their folder")

	errHome       = errors.New("this node's home holds its key")
	errChanged    = errors.New("it changed while it was being read; publish again when it is complete")
	errSuperseded = errors.New(
		"it has been replaced or withdrawn since it was published; publish it by hand to bring it back")
)

// A skipError leaves one path out of the job, and is reported to [Job.Skip]. Any other error from examining a file,
// except errSilentSkip, ends the job.
type skipError struct{ error }

// errSilentSkip leaves one path out of the job without a report. The path is a duplicate, or a watch will return to it.
var errSilentSkip = errors.New("the path is skipped silently")

// checkRegular returns an error unless mode is the mode of a regular file.
func checkRegular(mode fs.FileMode) error {
	kind := "device"
	switch {
	case mode.IsRegular():
		return nil
	case mode&fs.ModeSymlink != 0:
		kind = "symbolic link"
	case mode&fs.ModeNamedPipe != 0:
		kind = "FIFO"
	case mode&fs.ModeSocket != 0:
		kind = "socket"
	case mode.IsDir(): // The walk saw a file here, so the file has been replaced by a folder.
		return errChanged
	}
	return fmt.Errorf("it is a %s, and %w", kind, ErrSpecial)
}
