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

// A Reader opens this site's copies of one dataset, and marks any copy that it finds to be damaged. It is for one
// goroutine, and must be closed.
type Reader struct {
	store *Store
	name  catalog.Name

	// files gives access to the place that was used last, and folder is that place's [Place.Folder].
	files  pool.Files
	folder string
	// rehashed is how much of rehashBudget the reader has spent.
	rehashed int64
}

// Reader returns a reader of a dataset's copies.
func (s *Store) Reader(name catalog.Name) *Reader { return &Reader{store: s, name: name} }

// Close releases the folders that the reader keeps open.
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
		r.files = r.store.filesIn(r.name, place.Folder)
		r.folder = place.Folder
	}
	return r.files
}

// copyAt returns this site's copy at a path. It fails with [ErrNotHeld] unless the copy has the given hash.
func (r *Reader) copyAt(path string, hash chunk.Hash) (Copy, error) {
	held, found, err := r.store.Copy(r.name, path)
	if err == nil && (!found || held.Hash != hash) {
		err = ErrNotHeld
	}
	return held, err
}

// openAt opens the copy at a path, provided that it has the given hash. If the file was touched, openAt hashes it
// first, as long as that is cheap.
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

// openAsRecorded opens the copy at a path, provided that it has the given hash and its recorded size and time. It marks
// a copy that has changed or is missing.
func (r *Reader) openAsRecorded(path string, hash chunk.Hash) (disk.File, error) {
	held, err := r.copyAt(path, hash)
	if err != nil {
		return nil, err
	}

	bad := newBadCopy(r.name, held)
	file, err := r.filesAt(held.Place).Open(path, func(found disk.Stamp) bool {
		bad.Found = found
		return found.SameSizeAndTime(held.Stamp)
	})
	sameSize := bad.Found != (disk.Stamp{}) && bad.Found.Size == held.Size
	switch {
	case errors.Is(err, pool.ErrChanged) && sameSize && !r.superseded(held):
		return nil, ErrTouched
	case errors.Is(err, pool.ErrChanged):
		bad.Damage = Changed
	// An absent file is known to be lost only in the pool, whose marker shows that its disk is mounted.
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

// superseded reports whether the dataset no longer lists a copy's content at the copy's path.
func (r *Reader) superseded(held Copy) bool {
	now, found, _ := r.store.catalog.Lookup(r.name, held.Path)
	return !found || now.Hash != held.Hash
}

// Open opens a file with an entry's content. It tries the entry's path, the name under which a deletion has hidden the
// file, another path of the same dataset, and the dataset's asides.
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
		return r.filesAt(a.Place).Open(a.Path, a.Place.Stamp.SameSizeAndTime)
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

// Find reports whether this site has an intact copy with a path and a hash. If so, it returns the folder to which the
// path is relative.
func (r *Reader) Find(path string, hash chunk.Hash) (folder string, found bool) {
	held, err := r.copyAt(path, hash)
	if err != nil || !r.Has(held.Item) {
		return "", false
	}
	return r.filesAt(held.Place).Location("."), true
}

// Location returns the full name of this site's copy of an entry, and reports whether the copy is there and unchanged.
func (s *Store) Location(name catalog.Name, item manifest.Item) (location string, found bool) {
	r := s.Reader(name)
	defer r.Close()

	held, err := r.copyAt(item.Path, item.Hash)
	return r.filesAt(held.Place).Location(item.Path), err == nil && r.Has(item)
}

// Audit narrows a part to the entries that this site counts and still finds on the disk.
func (r *Reader) Audit(part catalogdb.Part) (catalogdb.Part, error) {
	held, err := r.store.Held(r.name, part.Page)
	if err != nil {
		return catalogdb.Part{}, err
	}
	part.Chunks = held.Intersect(part.Chunks)
	return r.store.catalog.Narrow(r.name, part, r.Has)
}

// filesInQuickCheck is the most files that [Reader.QuickCheck] looks for.
const filesInQuickCheck = 64

// QuickCheck looks for a few copies from each of the dataset's first pages, and reports whether it found them all. That
// is enough to notice a folder that has been moved or unmounted.
func (r *Reader) QuickCheck() bool {
	left := filesInQuickCheck
	for part, err := range r.store.catalog.Parts(r.name) {
		if err != nil || left <= 0 {
			return err == nil
		}
		held, err := r.store.Held(r.name, part.Page)
		if err != nil {
			return false
		}

		stop := left / 2 // Each page gets half of the remaining files.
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

// MarkRotten marks a copy as rotten, after the caller has read a wrong chunk from the open file. It does nothing if the
// file has been written to, which is not rot. It ignores failures, since the scrub finds rot too.
func (r *Reader) MarkRotten(item manifest.Item, file disk.File) {
	held, err := r.copyAt(item.Path, item.Hash)
	if err != nil {
		return
	}
	info, err := file.Stat()
	if err != nil || !info.SameSizeAndTime(held.Stamp) {
		return
	}

	bad := newBadCopy(r.name, held)
	bad.Damage = Rotten
	bad.Found = info.Stamp
	_ = r.store.markBad(held, bad)
}

// openHidden opens a copy that a deletion has hidden. A hidden copy is served until it is erased.
func (r *Reader) openHidden(item manifest.Item) (disk.File, error) {
	path, hidden := r.store.unfinished.hiddenAt(r.name, item.Path)
	if !hidden {
		return nil, ErrNotHeld
	}
	held, err := r.copyAt(item.Path, item.Hash)
	if err != nil {
		return nil, err
	}
	return r.filesAt(held.Place).Open(path, held.Stamp.SameSizeAndTime)
}
