package replica

import (
	"errors"
	"io/fs"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// ErrNotHeld is returned for a file of which this site has no copy.
var ErrNotHeld = errors.New("this site does not hold the file")

// A Reader opens this site's copies of one dataset, and marks those that are no longer as they should be. It serves one
// goroutine, and must be closed.
type Reader struct {
	store *Store
	name  catalog.Name

	// files is the place that was used last, and folder is its [Place.Folder].
	files  pool.Files
	folder string
	// rehashed is how much of the budget for hashing touched files has been spent.
	rehashed int64
}

// Reader returns a reader of a dataset's copies.
func (s *Store) Reader(name catalog.Name) *Reader { return &Reader{store: s, name: name} }

// Close releases what the reader keeps open.
func (r *Reader) Close() {
	if r.files != nil {
		r.files.Close()
		r.files = nil
	}
}

// filesAt returns the dataset's files at a place. They stay open until another place is used.
func (r *Reader) filesAt(place Place) pool.Files {
	if r.files == nil || r.folder != place.Folder {
		r.Close()
		r.files, r.folder = r.store.filesIn(r.name, place.Folder), place.Folder
	}
	return r.files
}

// copyAt returns this site's copy at a path, if that has the given content.
func (r *Reader) copyAt(path string, hash chunk.Hash) (Copy, error) {
	held, found, err := r.store.Copy(r.name, path)
	if err == nil && (!found || held.Hash != hash) {
		err = ErrNotHeld
	}
	return held, err
}

// openAt opens the copy at a path, if that has the given content. It hashes a touched file first, if that is cheap.
func (r *Reader) openAt(path string, hash chunk.Hash) (disk.File, error) {
	file, err := r.openAsRecorded(path, hash)
	if !errors.Is(err, ErrTouched) {
		return file, err
	}

	held, copyErr := r.copyAt(path, hash)
	if copyErr != nil || !r.rehashSoon(held) {
		return nil, err
	}
	return r.openAsRecorded(path, hash)
}

// openAsRecorded opens the copy at a path, if that has the given content and its recorded size and time.
func (r *Reader) openAsRecorded(path string, hash chunk.Hash) (disk.File, error) {
	held, err := r.copyAt(path, hash)
	if err != nil {
		return nil, err
	}

	bad := newBadCopy(r.name, held)
	file, err := r.filesAt(held.Place).Open(path, func(found disk.Stamp) bool {
		bad.Found = found
		return found.Resembles(held.Stamp)
	})
	sameSize := bad.Found != (disk.Stamp{}) && bad.Found.Size == held.Size
	switch {
	case errors.Is(err, pool.ErrChanged) && sameSize && !r.superseded(held):
		return nil, ErrTouched
	case errors.Is(err, pool.ErrChanged):
		bad.Damage = Changed
	// A file that is absent is lost only where a marker shows that its disk is mounted.
	case errors.Is(err, fs.ErrNotExist) && held.Managed() && r.store.ReplicaOnline(r.name) == nil:
		bad.Damage = Missing
	case isAbsent(err) && !held.Managed() && !r.superseded(held):
		r.store.watch.scheduleFullCheck(r.name) // The watcher tells a lost file from a folder that is offline.
		return nil, err
	default:
		return file, err
	}

	if !r.isMovingAside(held) {
		_ = r.store.markBad(held, bad)          // If this fails, the next reader tries again.
		r.store.watch.scheduleFullCheck(r.name) // Files are seldom lost alone.
	}
	return nil, err
}

// isMovingAside reports whether a copy has left its path only because it is being replaced or withdrawn.
func (r *Reader) isMovingAside(held Copy) bool {
	_, noted, _ := r.store.Aside(r.name, held.Hash)
	return noted && held.Managed() && r.superseded(held)
}

// superseded reports whether a copy is no longer what the dataset has at its path.
func (r *Reader) superseded(held Copy) bool {
	now, found, _ := r.store.catalog.Lookup(r.name, held.Path)
	return !found || now.Hash != held.Hash
}

// Open finds an entry's content in the dataset: at the entry's path, at another path, or set aside.
func (r *Reader) Open(item manifest.Item) (disk.File, error) {
	file, err := r.openAt(item.Path, item.Hash)
	if err == nil {
		return file, nil
	}
	if file, err := r.openHidden(item); err == nil {
		return file, nil
	}

	name, path, found, _ := r.store.FindContent(item.Hash)
	if found && name == r.name && path != item.Path {
		if file, err := r.openAt(path, item.Hash); err == nil {
			return file, nil
		}
	}

	if aside, found, _ := r.store.Aside(r.name, item.Hash); found {
		if file, err := r.openAside(aside); err == nil {
			return file, nil
		}
	}
	return nil, err
}

func (r *Reader) openAside(a Aside) (disk.File, error) {
	if !a.Place.Managed() {
		return r.filesAt(a.Place).Open(a.Path, a.Place.Stamp.Resembles)
	}

	aside := r.store.replica(r.name).Aside()
	defer aside.Close()
	return aside.Open(a.Hash.String(), func(found disk.Stamp) bool { return found.Size == a.Size })
}

// Has reports whether the copy of an entry is on the disk, with the size and time that it had when it was last hashed.
func (r *Reader) Has(item manifest.Item) bool {
	if item.Kind == manifest.Folder {
		held, err := r.copyAt(item.Path, item.Hash)
		return err == nil && r.filesAt(held.Place).HasFolder(item.Path)
	}
	file, err := r.openAt(item.Path, item.Hash)
	if err != nil {
		file, err = r.openHidden(item)
	}
	return err == nil && file.Close() == nil
}

// Find returns the top folder of the place at which this site has some content under a path, if it still does.
func (r *Reader) Find(path string, hash chunk.Hash) (folder string, found bool) {
	held, err := r.copyAt(path, hash)
	if err != nil || !r.Has(held.Item) {
		return "", false
	}
	return r.filesAt(held.Place).Location("."), true
}

// Location returns where the copy of an entry lies, if it is still there.
func (s *Store) Location(name catalog.Name, item manifest.Item) (location string, found bool) {
	r := s.Reader(name)
	defer r.Close()

	held, err := r.copyAt(item.Path, item.Hash)
	return r.filesAt(held.Place).Location(item.Path), err == nil && r.Has(item)
}

// Audit returns the entries of a part that are held, and still on the disk.
func (r *Reader) Audit(part catalogdb.Part) (catalogdb.Part, error) {
	held, err := r.store.Held(r.name, part.Page)
	if err != nil {
		return catalogdb.Part{}, err
	}
	part.Chunks = held.Intersect(part.Chunks)
	return r.store.catalog.Narrow(r.name, part, r.Has)
}

// filesInQuickCheck is how many files LooksRight looks for.
const filesInQuickCheck = 64

// LooksRight looks for a few files of each of the first pages. That is enough to notice a folder that has been moved
// or unmounted.
func (r *Reader) LooksRight() bool {
	left := filesInQuickCheck
	for part, err := range r.store.catalog.Parts(r.name) {
		if err != nil || left <= 0 {
			return err == nil
		}
		held, err := r.store.Held(r.name, part.Page)
		if err != nil {
			return false
		}

		stop := left / 2
		part.Chunks = part.Chunks.Intersect(held)
		for item, err := range r.store.catalog.Within(r.name, part) {
			if err != nil || !r.Has(item) {
				return false
			}
			left--
			if left <= stop {
				break
			}
		}
	}
	return true
}

// MarkRotten is told that an open copy has a wrong chunk. It may fail in silence, since the scrub finds rot too.
func (r *Reader) MarkRotten(item manifest.Item, file disk.File) {
	held, err := r.copyAt(item.Path, item.Hash)
	if err != nil {
		return
	}
	info, err := file.Stat()
	if err != nil || !info.Resembles(held.Stamp) {
		return
	}

	bad := newBadCopy(r.name, held)
	bad.Damage, bad.Found = Rotten, info.Stamp
	_ = r.store.markBad(held, bad)
}

// openHidden opens a copy that a deletion has hidden. Until it is erased, it is served like any other.
func (r *Reader) openHidden(item manifest.Item) (disk.File, error) {
	path, hidden := r.store.unfinished.hiddenAt(r.name, item.Path)
	if !hidden {
		return nil, ErrNotHeld
	}
	held, err := r.copyAt(item.Path, item.Hash)
	if err != nil {
		return nil, err
	}
	return r.filesAt(held.Place).Open(path, held.Stamp.Resembles)
}
