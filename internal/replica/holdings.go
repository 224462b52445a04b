package replica

import (
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

var (
	// copies has a row for each copy that counts, by dataset and path.
	copies = kv.Table[copyRow]("copy")
	// heldPages says which chunks of each page those copies make up, by dataset and page.
	heldPages = kv.Table[catalogdb.Part]("held")
	// heldNames has a row for each dataset of which the site has ever held anything.
	heldNames = kv.Table[catalog.Name]("holding")
)

// A Place says where a file lies, and how the file looked when it was last verified.
type Place struct {
	// Folder is where the file was published or adopted. It is empty for a managed copy.
	Folder string `cbor:"2,keyasint,omitempty"`
	// Stamp is the file's stamp when its hash was last known to be right.
	Stamp disk.Stamp `cbor:"3,keyasint"`
}

// Managed reports whether the file is in the site's pool, where ferry looks after it.
func (p Place) Managed() bool { return p.Folder == "" }

// pooledBytes returns how many bytes of the pool a file at this place uses: its size if it is managed, or else zero.
func (p Place) pooledBytes(size int64) int64 {
	if !p.Managed() {
		return 0
	}
	return size
}

// A Copy is this site's copy of one entry of a dataset. Its entry has no attributes.
type Copy struct {
	manifest.Item
	Place
}

// bareCopy returns a Copy for a file whose entry is not at hand. The result has no size, page or chunks.
func bareCopy(path string, hash chunk.Hash, place Place) Copy {
	return Copy{Item: manifest.Item{Entry: &manifest.Entry{Path: path, Hash: hash}}, Place: place}
}

// A copyRow is a [Copy] as the database stores it.
type copyRow struct {
	Entry manifest.Entry `cbor:"1,keyasint"` // The path is left out, since the key has it.
	Place
	Page  chunk.Hash `cbor:"4,keyasint"`
	First int64      `cbor:"5,keyasint,omitempty"` // The number, within Page, of the first chunk.
}

func newCopyRow(c Copy) copyRow {
	row := copyRow{Entry: *c.Entry, Place: c.Place, Page: c.Page, First: c.Chunks.Lo}
	row.Entry.Path = ""
	row.Entry.Attrs = ""
	return row
}

// readCopy returns the copy at a path, and reports whether there is one. If there is none, the result's Entry is still
// not nil, so its fields are safe to read.
func readCopy(from kv.Reader, name catalog.Name, path string) (Copy, bool, error) {
	row, found, err := copies.Get(from, rowKey(name, path))
	return row.at(path), found, err
}

// at converts a row to a Copy, given the path from the row's key.
func (r copyRow) at(path string) Copy {
	r.Entry.Path = path
	chunks := ranges.New(r.First, r.First+chunk.Count(r.Entry.Size))
	return Copy{Item: manifest.Item{Entry: &r.Entry, Page: r.Page, Chunks: chunks}, Place: r.Place}
}

// Copy returns this site's copy at a path. The dataset may list other content at that path by now.
func (s *Store) Copy(name catalog.Name, path string) (Copy, bool, error) {
	return readCopy(s.db, name, path)
}

// CopyOf returns this site's copy of an entry. A file with other content at the entry's path is no copy of the entry.
func (s *Store) CopyOf(name catalog.Name, item manifest.Item) (held Copy, found bool, err error) {
	held, found, err = s.Copy(name, item.Path)
	return held, found && held.Hash == item.Hash, err
}

// Hold durably records copies. Each replaces any earlier copy at its path. The files must be durable already.
func (s *Store) Hold(name catalog.Name, held []Copy) error {
	return s.db.Commit(func(tx *kv.Tx) error { return addCopies(tx, name, held) })
}

// addCopies records copies. Each replaces any earlier copy at its path.
func addCopies(tx *kv.Tx, name catalog.Name, held []Copy) error {
	current, err := readCopies(tx, name, pathsOf(held))
	if err != nil {
		return err
	}
	return replaceCopies(tx, name, held, current)
}

// addFirstCopies is a faster addCopies for a dataset that this site has only just begun to hold. It reads the rows with
// a scan, which is fast because such a dataset has no deleted rows. The scan does not see the transaction, so the
// transaction must not have changed any copy yet.
func (s *Store) addFirstCopies(tx *kv.Tx, name catalog.Name, held []Copy) error {
	current, err := scanCopies(s.db, name, pathsOf(held))
	if err != nil {
		return err
	}
	return replaceCopies(tx, name, held, current)
}

// An addFunc is [addCopies] or [Store.addFirstCopies].
type addFunc func(tx *kv.Tx, name catalog.Name, held []Copy) error

// chooseAddFunc returns the faster way to record the copies of a transfer or publication that starts now.
func (s *Store) chooseAddFunc(name catalog.Name) addFunc {
	if s.HasHeld(name) {
		return addCopies
	}
	return s.addFirstCopies
}

// replaceCopies records copies, and updates every table that is derived from them. The map current has the copies that
// are now at the same paths, and replaceCopies keeps it up to date.
func replaceCopies(tx *kv.Tx, name catalog.Name, held []Copy, current copiesByPath) error {
	hadBadCopies, err := catalogdb.HadBadCopies(tx, name)
	if err != nil {
		return err
	}

	changes := catalogdb.Tallies{}
	folders := folderCounts{}
	var grown int64
	replacedAny := false
	for i, c := range held {
		if hadBadCopies {
			badCopies.Delete(tx, rowKey(name, c.Path))
		}

		old, found := current[c.Path]
		current[c.Path] = &held[i]
		if found {
			replacedAny = true
			changes.Remove(old.Item)
			folders.add(old.Place, -1)
			grown -= old.pooledBytes(old.Size)
		}
		// An earlier version that lies in another folder is still there, and can still be served.
		if found && !old.Managed() && old.Hash != c.Hash && old.Folder != c.Folder {
			if err := putAside(tx, name, *old); err != nil {
				return err
			}
		}

		if err := indexContent(tx, c.Hash, location{Dataset: name, Path: c.Path}); err != nil {
			return err
		}
		copies.Put(tx, rowKey(name, c.Path), newCopyRow(c))
		changes.Add(c.Item)
		folders.add(c.Place, 1)
		grown += c.pooledBytes(c.Size)
	}

	if len(held) > 0 {
		heldNames.Put(tx, catalogdb.FolderOf(name), name)
	}
	if replacedAny {
		if err := catalogdb.NoteChurn(tx, name); err != nil {
			return err
		}
	}
	if err := changes.Apply(tx, heldPages, name); err != nil {
		return err
	}
	if err := folders.apply(tx, name); err != nil {
		return err
	}
	return changeUsage(tx, name, func(u *DiskUsage) {
		u.Replica += grown
		u.Partial = max(u.Partial-max(grown, 0), 0)
		u.Used = time.Now().UnixMilli()
	})
}

// removeCopies stops counting copies. It skips a copy that has been replaced since the caller read it.
func removeCopies(tx *kv.Tx, name catalog.Name, gone ...Copy) error {
	current, err := readCopies(tx, name, pathsOf(gone))
	if err != nil {
		return err
	}
	return removeCurrentCopies(tx, name, gone, current)
}

// removeCurrentCopies is removeCopies for a caller that has read the copies which are now at the same paths. It keeps
// the map current up to date.
func removeCurrentCopies(tx *kv.Tx, name catalog.Name, gone []Copy, current copiesByPath) error {
	changes := catalogdb.Tallies{}
	folders := folderCounts{}
	var freed int64
	for _, c := range gone {
		now, found := current[c.Path]
		if !found || now.Place != c.Place {
			continue
		}
		delete(current, c.Path)
		copies.Delete(tx, rowKey(name, c.Path))
		changes.Remove(now.Item)
		folders.add(now.Place, -1)
		freed += now.pooledBytes(now.Size)
	}

	if err := changes.Apply(tx, heldPages, name); err != nil {
		return err
	}
	if err := folders.apply(tx, name); err != nil {
		return err
	}
	if err := catalogdb.NoteChurn(tx, name); err != nil {
		return err
	}
	return changeUsage(tx, name, func(u *DiskUsage) { u.Replica -= freed })
}

// Invalidate makes every subscription and rule examine the whole of a dataset again. Normally they examine only new
// publications, which would miss files that the site has gained or lost in another way. Afterwards, [Store.HasHeld] is
// true for the dataset.
func (s *Store) Invalidate(name catalog.Name) error {
	return s.db.Update(func(tx *kv.Tx) error {
		heldNames.Put(tx, catalogdb.FolderOf(name), name)
		return catalogdb.Invalidate(tx, name)
	})
}

// HasHeld reports whether this site holds, or has ever held, any file of a dataset.
func (s *Store) HasHeld(name catalog.Name) bool {
	_, found, _ := heldNames.Get(s.db, catalogdb.FolderOf(name))
	return found
}

// HeldNames yields the datasets for which [Store.HasHeld] is true.
func (s *Store) HeldNames() iter.Seq2[catalog.Name, error] { return heldNames.Values(s.db, "") }

// Held returns the chunks of a page that this site holds.
func (s *Store) Held(name catalog.Name, page chunk.Hash) (ranges.Set, error) {
	part, _, err := heldPages.Get(s.db, rowKey(name, page.String()))
	return part.Chunks, err
}

// Holdings yields the files that this site holds of a dataset, as one part for each page.
func (s *Store) Holdings(name catalog.Name) iter.Seq2[catalogdb.Part, error] {
	return heldPages.Values(s.db, catalogdb.FolderOf(name))
}

// HeldTotals returns how much this site holds of the present version of a dataset, and whether that is all of it.
func (s *Store) HeldTotals(name catalog.Name) (share manifest.Totals, complete bool, err error) {
	complete = s.catalog.Has(name) && s.catalog.Resolved(name)

	for part, err := range s.catalog.Parts(name) {
		if err != nil {
			return share, false, err
		}
		held, err := s.Held(name, part.Page)
		if err != nil {
			return share, false, err
		}
		if len(part.Chunks.Subtract(held)) == 0 {
			share.Add(part.Totals)
			continue
		}

		complete = false
		part.Chunks = part.Chunks.Intersect(held)
		for item, err := range s.catalog.Within(name, part) {
			if err != nil {
				return share, false, err
			}
			share.Add(item.Totals())
		}
	}
	return share, complete, nil
}

// Folder returns the [Place.Folder] of this site's first copy of a dataset, or the empty string if it has no copy.
func (s *Store) Folder(name catalog.Name) string {
	for row, err := range copies.Values(s.db, catalogdb.FolderOf(name)) {
		if err == nil {
			return row.Folder
		}
	}
	return ""
}

// CopiesOf returns this site's copies of the entries in a part.
func (s *Store) CopiesOf(name catalog.Name, part catalogdb.Part) ([]Copy, error) {
	files, err := s.ListFiles(name, part)
	if err != nil {
		return nil, err
	}

	var all []Copy
	for _, file := range files {
		if file.Copy != nil {
			all = append(all, *file.Copy)
		}
	}
	return all, nil
}
