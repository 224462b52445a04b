package posix

import (
	"iter"
	"path"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
)

// notesName is the folder of a root's notes. No scope can have this name.
const notesName = ".ferry-catalog"

func (r Root) notesFolder(folder string) string { return filepath.Join(r.Path, notesName, folder) }

// WriteNote implements [pool.Notes].
func (r Root) WriteNote(name string, data []byte) error {
	if err := r.Online(); err != nil {
		return err
	}
	top, err := r.Disk.Make(r.notesFolder("."), 0o700)
	if err != nil {
		return err
	}
	defer top.Close()

	dir, err := r.Disk.Make(r.notesFolder(path.Dir(name)), 0o700)
	if err != nil {
		return err
	}
	defer dir.Close()
	return disk.WriteFile(dir, path.Base(name), data, 0o600)
}

// ReadNote implements [pool.Notes].
func (r Root) ReadNote(name string, limit int64) ([]byte, error) {
	dir, err := r.Disk.Open(r.notesFolder(path.Dir(name)))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return disk.ReadFile(dir, path.Base(name), limit)
}

// ListNotes implements [pool.Notes].
func (r Root) ListNotes(folder string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := r.Online(); err != nil {
			yield("", err)
			return
		}
		for name, err := range InPlace(r.Disk, r.notesFolder(folder)).List() {
			unfinished := strings.HasSuffix(name, ".new")
			if !unfinished && !yield(path.Join(folder, name), err) {
				return
			}
		}
	}
}

// RemoveNote implements [pool.Notes]. It also removes the folders that this leaves empty.
func (r Root) RemoveNote(name string) error {
	if err := r.Online(); err != nil {
		return err
	}
	var names []string
	for ; name != "."; name = path.Dir(name) {
		names = append(names, name)
	}
	return InPlace(r.Disk, r.notesFolder(".")).Remove(names...)
}
