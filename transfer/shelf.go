package transfer

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/store"
)

var errNotHeld = errors.New("this site does not hold the file")

// A shelf finds this site's copies on its disks, and notices those that are no longer there.
type shelf struct {
	catalog *catalog.Catalog
	root    store.Root
	lost    func(catalog.Copy, catalog.Name)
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

// copyOf returns this site's copy of an entry's content.
func (b *browser) copyOf(item manifest.Item) (held catalog.Copy, folder string, err error) {
	held, found, err := b.catalog.Copy(b.name, item.Path)
	if err == nil && (!found || held.Hash != item.Hash) {
		err = errNotHeld
	}
	if folder = held.Folder; folder == "" {
		folder = b.replica
	}
	return held, folder, err
}

func (b *browser) open(item manifest.Item) (disk.File, error) {
	held, folder, err := b.copyOf(item)
	if err != nil {
		return nil, err
	}
	file, err := b.Open(folder, item.Path, held.Stamp)
	// A missing file is lost only where a marker shows that the disk is mounted.
	if errors.Is(err, store.ErrChanged) || errors.Is(err, fs.ErrNotExist) && held.Folder == "" && b.root.Online() == nil {
		if b.catalog.Release(b.name, held) == nil {
			b.lost(held, b.name)
		}
	}
	return file, err
}

// has reports whether a copy is on the disk, with the size and time that it had.
func (b *browser) has(item manifest.Item) bool {
	if item.Kind == manifest.Folder {
		_, folder, err := b.copyOf(item)
		if err != nil {
			return false
		}
		dir, err := b.Disk.Open(filepath.Join(folder, item.Path))
		return err == nil && dir.Close() == nil
	}
	file, err := b.open(item)
	return err == nil && file.Close() == nil
}

// audit returns those of the held chunks of a page whose files are still on the disk.
func (b *browser) audit(id chunk.Hash, held ranges.Set) (there ranges.Set, totals manifest.Totals, err error) {
	if len(held) == 0 {
		return nil, totals, nil
	}
	page, err := b.catalog.Page(b.name, id)
	if err != nil {
		return nil, totals, err
	}
	for item := range page.Within(held) {
		if b.has(item) {
			there = there.Append(item.Chunks)
			totals.Add(item.Totals())
		}
	}
	return there, totals, nil
}
