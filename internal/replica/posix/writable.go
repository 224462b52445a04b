package posix

import (
	"errors"
	"os"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
)

// ErrWriteOnce is the error for storage on which a file can be written only once, from start to end.
var ErrWriteOnce = errors.New("its file system cannot write a file out of order or add to it later, as ferry must; " +
	"give `rclone mount` the option `--vfs-cache-mode writes`, or use an ordinary disk")

// Probe checks that ferry can write to the root, by writing a small file and removing it. It may return [ErrWriteOnce].
func (r Root) Probe() error {
	dir, err := r.Disk.Open(r.Path)
	if err != nil {
		return disk.Cause(err)
	}
	defer dir.Close()

	name := ".ferry-probe-" + r.Owner
	if err := probeWrites(dir, name); err != nil {
		return disk.Cause(err)
	}
	return nil
}

// probeWrites writes a file in the way that chunks are written: out of order, and reopening the file for each write. It
// then removes the file.
func probeWrites(dir disk.Dir, name string) error {
	if err := writeByte(dir, name, os.O_CREATE|os.O_TRUNC, 0); err != nil {
		_ = dir.Remove(name)
		return err
	}

	err := writeByte(dir, name, 0, 2)
	if err == nil {
		err = writeByte(dir, name, 0, 1)
	}
	if isRefusal(err) || errors.Is(err, syscall.ESPIPE) {
		err = ErrWriteOnce
	}

	removeErr := dir.Remove(name)
	if err != nil {
		return err
	}
	return removeErr
}

func writeByte(dir disk.Dir, name string, flag int, offset int64) error {
	file, err := dir.Open(name, os.O_WRONLY|flag, 0o600)
	if err != nil {
		return err
	}

	_, err = file.WriteAt([]byte{0}, offset)
	closeErr := file.Close()
	if err != nil {
		return err
	}
	return closeErr
}

// explainWrite takes an error from writing a partial file. It returns [ErrWriteOnce] if write-once storage caused the
// error, and otherwise the error itself.
func (s *stage) explainWrite(err error) error {
	if errors.Is(err, syscall.ESPIPE) {
		return ErrWriteOnce
	}
	if isRefusal(err) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if errors.Is(probeWrites(s, "probe"+s.suffix), ErrWriteOnce) {
			return ErrWriteOnce
		}
	}
	return err
}
