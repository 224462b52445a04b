package posix

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// This file has the methods of [files] that create, rename and remove. A deletion uses them to probe whether two sites
// share a folder, to hide files, and finally to erase them.

func (f *files) CreateEmpty(name string) error {
	top, err := f.openTop()
	if err != nil {
		return err
	}
	defer top.Close()

	if err := top.MkdirAll(path.Dir(name), 0o777); err != nil {
		return err
	}
	file, err := top.Open(name, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	return file.Close()
}

func (f *files) Move(moves []pool.Move) ([]error, error) {
	top, err := f.openTop()
	if err != nil {
		return nil, err
	}
	defer top.Close()

	// A new folder must be durable before a file moves into it, or a crash could lose both.
	each := make([]error, len(moves))
	made := map[string]error{} // The result of creating each target folder.
	var parents []string
	for _, move := range moves {
		folder := path.Dir(move.To)
		if _, done := made[folder]; done {
			continue
		}
		made[folder] = top.MkdirAll(folder, 0o777)
		if made[folder] == nil {
			parents = append(parents, path.Dir(folder))
		}
	}
	if err := top.Sync(parents...); err != nil {
		return nil, err
	}

	source := &files{disk: f.disk, folder: f.folder, pinned: f.pinned}
	defer source.Close()
	target := &files{disk: f.disk, folder: f.folder, pinned: f.pinned}
	defer target.Close()

	sources, targets := map[string]bool{}, map[string]bool{}
	for i, move := range moves {
		each[i] = made[path.Dir(move.To)]
		if each[i] == nil {
			each[i] = moveOne(source, target, move)
		}
		if each[i] == nil {
			sources[path.Dir(move.From)] = true
			targets[path.Dir(move.To)] = true
		}
	}

	if err := top.Sync(slices.Collect(maps.Keys(targets))...); err != nil {
		return nil, err
	}
	return each, top.Sync(slices.Collect(maps.Keys(sources))...)
}

// moveOne renames one file. It uses two values of files, so that both folders stay open for the next move.
func moveOne(source, target *files, move pool.Move) error {
	from, err := source.enter(move.From)
	if err != nil {
		return err
	}
	to, err := target.enter(move.To)
	if err != nil {
		return err
	}
	return from.Move(path.Base(move.From), to, path.Base(move.To), false)
}

func (f *files) Remove(names ...string) error {
	defer f.Close() // The folder that is open may be among those that are removed.

	changed := map[string]bool{}
	for _, name := range names {
		parent, err := f.enter(name)
		if err == nil {
			err = parent.Remove(path.Base(name))
		}
		// A read-only file system returns EROFS even for a name that does not exist.
		if errors.Is(err, syscall.EROFS) {
			if _, statErr := f.Stat(name); isAbsent(statErr) {
				continue
			}
		}

		switch {
		case err == nil:
			changed[path.Dir(name)] = true
			delete(changed, name)
		case isAbsent(err), errors.Is(err, fs.ErrExist): // ErrExist stands for a folder that is not empty.
		default:
			return &fs.PathError{Op: "remove", Path: f.Location(name), Err: disk.Cause(err)}
		}
	}
	if len(changed) == 0 {
		return nil
	}

	top, err := f.openTop()
	if err != nil {
		return err
	}
	defer top.Close()
	return top.Sync(slices.Collect(maps.Keys(changed))...)
}
