package publish

import (
	"errors"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const (
	// batchFiles is how many files of one folder a worker takes at a time.
	batchFiles = 64
	// sortFiles is how many names are put in order together. A larger folder is sorted in parts, so
	// that memory stays flat.
	sortFiles = 16384
)

// A batch is files of one folder or, with no names, that folder if it is empty.
type batch struct {
	source  *source
	earlier []*source
	folder  string
	names   []string

	done     chan struct{} // closed once the rest is set
	findings []finding
	settled  *fingerprint // if nothing is left to do for any of it
}

// A walker lists one source.
type walker struct {
	*publisher
	source  *source
	earlier []*source
	send    func(*batch) error
}

func (w *walker) walk() error {
	if w.source.only == "" {
		return w.walkFolder(".", w.source.dir)
	}
	info, err := w.source.dir.Lstat(w.source.only)
	switch {
	case err != nil:
		w.skip(w.source, w.source.only, err)
	case info.Mode.IsDir():
		w.skip(w.source, w.source.only, fs.ErrPermission)
	case w.source.folder == w.Home:
		w.skip(w.source, w.source.only, errHome)
	case w.wanted(w.source.only, info.Mode):
		return w.emit(".", []string{w.source.only})
	}
	return nil
}

var errHome = errors.New("this node's home holds its key")

// ErrOwnCopies is the reason for passing over a storage root, or the replica that is being published into.
var ErrOwnCopies = errors.New("ferry keeps its own copies there; to publish some, name their folder")

// holdsOwnCopies reports whether a folder is one that ferry fills. The marker gives a root away under any name.
func (w *walker) holdsOwnCopies(folder string, dir disk.Dir) bool {
	path := filepath.Join(w.source.folder, folder)
	return path == w.Root || path == w.Replica && folder != "." || posix.IsRoot(dir)
}

func (w *walker) walkFolder(folder string, dir disk.Dir) error {
	if filepath.Join(w.source.folder, folder) == w.Home {
		w.skip(w.source, folder, errHome)
		return nil
	}
	if w.holdsOwnCopies(folder, dir) {
		w.skip(w.source, folder, ErrOwnCopies)
		return nil
	}

	var entries []disk.Entry
	empty := true
	for entry, err := range dir.List() {
		if err != nil {
			w.skip(w.source, folder, err)
			empty = false
			break
		}
		if strings.HasPrefix(entry.Name, manifest.Reserved) || !w.wanted(join(folder, entry.Name), entry.Type) {
			continue
		}
		entries, empty = append(entries, entry), false
		if len(entries) == sortFiles {
			if err := w.visit(folder, dir, entries); err != nil {
				return err
			}
			entries = entries[:0]
		}
	}
	if empty && folder != "." && w.Watch == nil && w.Filter.Passes(folder) {
		return w.emit(folder, nil)
	}
	return w.visit(folder, dir, entries)
}

// wanted reports whether a name is to be looked at, and names those that cannot be published.
func (w *walker) wanted(name string, mode fs.FileMode) bool {
	if mode.IsDir() && w.Filter.Excludes(name) || !mode.IsDir() && !w.Filter.Passes(name) {
		return false
	}
	err := manifest.CheckPath(name)
	if err == nil && !mode.IsDir() {
		err = checkRegular(mode)
	}
	if err != nil {
		w.skip(w.source, name, err)
	}
	return err == nil
}

func (w *walker) visit(folder string, dir disk.Dir, entries []disk.Entry) error {
	slices.SortFunc(entries, func(a, b disk.Entry) int { return strings.Compare(a.Name, b.Name) })
	var files []string
	for _, entry := range entries {
		if !entry.Type.IsDir() {
			files = append(files, entry.Name)
		}
	}
	for names := range slices.Chunk(files, batchFiles) {
		if err := w.emit(folder, names); err != nil {
			return err
		}
	}
	for _, entry := range entries {
		if entry.Type.IsDir() {
			if err := w.descend(path.Join(folder, entry.Name), dir, entry.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *walker) descend(folder string, parent disk.Dir, name string) error {
	old, found, err := w.Catalog.Lookup(w.Dataset, folder)
	if err != nil {
		return err
	}
	if found && old.Kind != manifest.Folder || slices.ContainsFunc(w.earlier, func(s *source) bool {
		info, ok := s.has(folder)
		return ok && !info.Mode.IsDir()
	}) {
		w.skip(w.source, folder, errors.New("the dataset has a file of this name"))
		return nil
	}
	dir, err := parent.Sub(name)
	if err != nil {
		w.skip(w.source, folder, err)
		return nil
	}
	defer dir.Close()
	return w.walkFolder(folder, dir)
}

func (w *walker) emit(folder string, names []string) error {
	return w.send(&batch{source: w.source, earlier: w.earlier, folder: folder, names: names, done: make(chan struct{})})
}

// join is [path.Join] for a folder and a name that need no cleaning.
func join(folder, name string) string {
	switch {
	case name == ".":
		return folder
	case folder == ".":
		return name
	default:
		return folder + "/" + name
	}
}
