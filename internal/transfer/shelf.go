package transfer

import (
	"cmp"
	"errors"
	"io/fs"
	"math"
	"path/filepath"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/store"
	"github.com/ferrymesh/ferry/internal/transfer/internal/sched"
)

var errNotHeld = errors.New("this site does not hold the file")

// A shelf finds this site's copies on its disks, and notices those that are no longer there.
type shelf struct {
	catalog *catalogdb.Catalog
	root    store.Root
	archive Archive
	lost    func(catalogdb.Flaw, chunk.Hash)
}

// A browser opens the copies of one dataset for one goroutine, and must be closed.
type browser struct {
	*shelf
	store.Reader
	name    catalog.Name
	replica string
}

func (s *shelf) browse(name catalog.Name) *browser {
	return &browser{s, store.Reader{Disk: s.root.Disk}, name, s.root.Folder(string(name))}
}

// copyAt returns this site's copy at a path, if that has some content.
func (b *browser) copyAt(path string, hash chunk.Hash) (held catalogdb.Copy, folder string, err error) {
	held, found, err := b.catalog.Copy(b.name, path)
	if err == nil && (!found || held.Hash != hash) {
		err = errNotHeld
	}
	return held, cmp.Or(held.Folder, b.replica), err
}

func (b *browser) openAt(path string, hash chunk.Hash) (disk.File, error) {
	held, folder, err := b.copyAt(path, hash)
	if err != nil {
		return nil, err
	}
	flaw := b.flawOf(held)
	file, err := b.Open(folder, path, func(found disk.Stamp) bool { flaw.Found = found; return found.Resembles(held.Stamp) })
	switch {
	case errors.Is(err, store.ErrChanged):
		flaw.Damage = catalogdb.Changed
	// A missing file is lost only where a marker shows that the disk is mounted.
	case errors.Is(err, fs.ErrNotExist) && held.Folder == "" && b.root.Online() == nil:
		flaw.Damage = catalogdb.Missing
	default:
		return file, err
	}
	if _, leaving, _ := b.catalog.Aside(b.name, hash); !leaving || held.Folder != "" || !b.superseded(held) {
		_ = b.condemn(held, flaw) // the next look will try again
	}
	return nil, err
}

func (b *browser) flawOf(held catalogdb.Copy) catalogdb.Flaw {
	return catalogdb.Flaw{Dataset: b.name, Path: held.Path, Hash: held.Hash, Place: held.Place}
}

func (b *browser) condemn(held catalogdb.Copy, flaw catalogdb.Flaw) error {
	err := b.catalog.Condemn(flaw)
	if err == nil {
		b.lost(flaw, held.Page)
	}
	return err
}

// superseded reports whether a copy is no longer what the dataset has at its path.
func (b *browser) superseded(held catalogdb.Copy) bool {
	now, found, _ := b.catalog.Lookup(b.name, held.Path)
	return !found || now.Hash != held.Hash
}

// open finds an entry's content in the dataset: at its path, at another, set aside, or recalled.
func (b *browser) open(item manifest.Item) (disk.File, error) {
	file, err := b.openAt(item.Path, item.Hash)
	if err == nil {
		return file, nil
	}
	if name, path, found, _ := b.catalog.Twin(item.Hash); found && name == b.name && path != item.Path {
		if file, err := b.openAt(path, item.Hash); err == nil {
			return file, nil
		}
	}
	if a, found, _ := b.catalog.Aside(b.name, item.Hash); found {
		if file, err = b.openAside(a); err == nil {
			return file, nil
		}
	}
	if file, err := b.archive.Open(b.name, item.Hash); err == nil {
		return file, nil
	}
	return nil, err
}

func (b *browser) openAside(a catalogdb.Aside) (disk.File, error) {
	if a.Place.Folder != "" {
		return b.Open(a.Place.Folder, a.Path, a.Place.Stamp.Resembles)
	}
	return b.Open(b.root.Aside(string(b.name)), a.Hash.String(), func(s disk.Stamp) bool { return s.Size == a.Size })
}

func (s *shelf) hasAside(a catalogdb.Aside) bool {
	b := s.browse(a.Dataset)
	defer b.Close()
	file, err := b.openAside(a)
	return err == nil && file.Close() == nil
}

// has reports whether a copy is on the disk, with the size and time that it had.
func (b *browser) has(item manifest.Item) bool {
	if item.Kind == manifest.Folder {
		_, folder, err := b.copyAt(item.Path, item.Hash)
		if err != nil {
			return false
		}
		dir, err := b.Disk.Open(filepath.Join(folder, item.Path))
		return err == nil && dir.Close() == nil
	}
	file, err := b.openAt(item.Path, item.Hash)
	return err == nil && file.Close() == nil
}

// audit returns what is held of a part, and still on the disk.
func (b *browser) audit(part catalogdb.Part) (catalogdb.Part, error) {
	held, err := b.catalog.Held(b.name, part.Page)
	if err != nil {
		return catalogdb.Part{}, err
	}
	part.Chunks = held.Intersect(part.Chunks)
	return b.catalog.Narrow(b.name, part, b.has)
}

// offer returns the chunks of a page that this site can send. For a past version, it also looks for each
// entry that it does not hold as such.
func (s *shelf) offer(name catalog.Name, page chunk.Hash, past bool) (sched.Offer, error) {
	held, err := s.catalog.Held(name, page)
	taped, ready := s.archive.Offer(name, page)
	offer := sched.Offer{Page: page, Have: held.Union(ready), Taped: taped.Subtract(held)}
	if err != nil || !past {
		return offer, err
	}
	b := s.browse(name)
	defer b.Close()
	elsewhere, _ := s.catalog.Narrow(name, catalogdb.Part{Page: page, Chunks: everything.Subtract(held)}, func(item manifest.Item) bool { // without the page, it has nothing
		file, err := b.open(item)
		return err == nil && file.Close() == nil
	})
	offer.Have = offer.Have.Union(elsewhere.Chunks)
	return offer, nil
}

// everything is all the chunks that any page has.
var everything = ranges.Of(ranges.New(0, math.MaxInt64))
