package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// ReadFile returns the contents of a file of at most limit bytes.
func ReadFile(dir Dir, name string, limit int64) ([]byte, error) {
	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	data, err := io.ReadAll(io.NewSectionReader(file, 0, limit+1))
	if err == nil && int64(len(data)) > limit {
		err = fmt.Errorf("%s is over the limit of %d bytes", name, limit)
	}
	return data, err
}

// WriteFile durably replaces a file directly in dir. A crash leaves the old contents or the new.
func WriteFile(dir Dir, name string, data []byte, perm fs.FileMode) error {
	temporary := name + ".new"
	file, err := dir.Open(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}

	_, err = file.WriteAt(data, 0)
	err = errors.Join(err, file.Close())
	if err == nil {
		err = syncAndRename(dir, temporary, name)
	}
	if err != nil {
		_ = dir.Remove(temporary)
		return err
	}
	return dir.Sync(".")
}

// syncAndRename makes a file's contents durable, and only then gives the file its final name.
func syncAndRename(dir Dir, temporary, name string) error {
	if err := dir.Sync(temporary); err != nil {
		return err
	}
	return dir.Move(temporary, dir, name, true)
}

// Cause strips the name of the system call and the relative path from err. Use it for a message that already names the
// file.
func Cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return Cause(e.Err)
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}
