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
	// filesPerBatch is the most files in a batch.
	filesPerBatch = 64
	// namesPerSort is the most names of one folder that are sorted together. A larger folder is handled in parts, so
	// that memory does not grow with the size of the folder.
	namesPerSort = 16384
)

// A walker lists one source, and sends its files to the pipeline in batches.
type walker struct {
	*publisher
	source *source
	// earlier lists the sources before this source that could have the same paths.
	earlier []*source
	send    func(*batch) error
}

// walkSources walks the sources in order, and calls send for each batch.
func (p *publisher) walkSources(sources []*source, send func(*batch) error) error {
	for i, s := range sources {
		w := walker{publisher: p, source: s, earlier: overlapping(sources[:i], s), send: send}
		if err := w.walk(); err != nil {
			return err
		}
	}
	return nil
}

// overlapping returns the sources among others that could have a path in common with s.
func overlapping(others []*source, s *source) []*source {
	var found []*source
	for _, other := range others {
		if other.isFolder() || s.isFolder() || other.file == s.file {
			found = append(found, other)
		}
	}
	return found
}

func (w *walker) walk() error {
	if w.source.isFolder() {
		return w.walkFolder(".", w.source.dir)
	}

	name := w.source.file
	info, err := w.source.dir.Lstat(name)
	switch {
	case err != nil:
		w.skip(w.source, name, err)
	case info.Mode.IsDir(): // Pin takes a folder that it cannot open for a file.
		w.skip(w.source, name, fs.ErrPermission)
	case w.source.folder == w.Home:
		w.skip(w.source, name, errHome)
	case w.admit(name, info.Mode):
		return w.sendNames(".", []string{name})
	}
	return nil
}

// holdsOwnCopies reports whether a folder is a storage root, or is the dataset's replica and was not named by the user.
// A storage root has a marker file, by which it is recognised even under another path.
func (w *walker) holdsOwnCopies(folder string, dir disk.Dir) bool {
	fullPath := filepath.Join(w.source.folder, folder)
	isNestedReplica := fullPath == w.Replica && folder != "."
	return fullPath == w.Root || isNestedReplica || posix.IsRoot(dir)
}

// walkFolder walks the open folder dir, whose path within the source is folder.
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
		if strings.HasPrefix(entry.Name, manifest.Reserved) || !w.admit(join(folder, entry.Name), entry.Type) {
			continue
		}

		empty = false
		entries = append(entries, entry)
		if len(entries) == namesPerSort {
			if err := w.walkEntries(folder, dir, entries); err != nil {
				return err
			}
			entries = entries[:0]
		}
	}

	// An empty folder gets an entry of its own, except in a watch, where its files are probably still to come.
	if empty && folder != "." && w.Watch == nil && w.Filter.Passes(folder) {
		return w.sendNames(folder, []string{selfName})
	}
	return w.walkEntries(folder, dir, entries)
}

// admit reports whether a path passes the job's filter and can be published. If the path passes the filter but cannot
// be published, admit reports the path as skipped.
func (w *walker) admit(name string, mode fs.FileMode) bool {
	if mode.IsDir() && w.Filter.Excludes(name) {
		return false
	}
	if !mode.IsDir() && !w.Filter.Passes(name) {
		return false
	}

	err := manifest.CheckPath(name)
	if err == nil && !mode.IsDir() {
		err = checkRegular(mode)
	}
	if err != nil {
		w.skip(w.source, name, err)
		return false
	}
	return true
}

// walkEntries sorts some entries of a folder, sends the files among them, and then walks the subfolders.
func (w *walker) walkEntries(folder string, dir disk.Dir, entries []disk.Entry) error {
	slices.SortFunc(entries, func(a, b disk.Entry) int { return strings.Compare(a.Name, b.Name) })
	var files, subfolders []string
	for _, entry := range entries {
		if entry.Type.IsDir() {
			subfolders = append(subfolders, entry.Name)
		} else {
			files = append(files, entry.Name)
		}
	}

	for names := range slices.Chunk(files, filesPerBatch) {
		if err := w.sendNames(folder, names); err != nil {
			return err
		}
	}
	for _, name := range subfolders {
		if err := w.walkSubfolder(path.Join(folder, name), dir, name); err != nil {
			return err
		}
	}
	return nil
}

// walkSubfolder opens the folder called name in parent, and walks it. It skips the folder if the dataset or an earlier
// source has a file at the same path.
func (w *walker) walkSubfolder(folder string, parent disk.Dir, name string) error {
	old, found, err := w.Catalog.Lookup(w.Dataset, folder)
	if err != nil {
		return err
	}
	hasFileHere := func(s *source) bool {
		info, found := s.stat(folder)
		return found && !info.Mode.IsDir()
	}
	if found && old.Kind != manifest.Folder || slices.ContainsFunc(w.earlier, hasFileHere) {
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

// sendNames sends some names in a folder to the pipeline, as one batch.
func (w *walker) sendNames(folder string, names []string) error {
	return w.send(&batch{
		source:  w.source,
		earlier: w.earlier,
		folder:  folder,
		names:   names,
		done:    make(chan struct{}),
	})
}

// join is a faster [path.Join], for a folder and a name that need no cleaning.
func join(folder, name string) string {
	switch {
	case name == selfName:
		return folder
	case folder == ".":
		return name
	default:
		return folder + "/" + name
	}
}
