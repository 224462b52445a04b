package replica

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A copy in place is offline while its folder is empty, gone or unreadable, as when its disk is not mounted. An offline
// copy does not count, but it is not damaged either. If the file comes back with the same size and time, it counts
// again without being hashed.

var offlineCopies = kv.Table[copyRow]("offline-copy") // by dataset and path

// An offlineError says why the folder of a copy in place cannot be reached.
type offlineError struct{ error }

// whyUnreadable classifies the failure to open a copy. It returns nil if the file is really gone, an [offlineError] if
// the folder of a copy in place is offline, and some other error if nothing can be concluded.
func (r *Reader) whyUnreadable(held Copy, openErr error) error {
	overloaded := errors.Is(openErr, syscall.EMFILE) || errors.Is(openErr, syscall.ENFILE)
	offline := r.filesAt(held.Place).Online()
	switch {
	case offline != nil && !held.Managed() && !overloaded:
		return offlineError{offline}
	case isAbsent(openErr):
		return offline
	default:
		return disk.Cause(openErr)
	}
}

// markOffline stops counting some copies whose folders cannot be reached.
func (s *Store) markOffline(name catalog.Name, gone []Copy) error {
	if len(gone) == 0 {
		return nil
	}

	err := s.db.Update(func(tx *kv.Tx) error {
		for _, c := range gone {
			now, found, err := readCopy(tx, name, c.Path)
			if err != nil {
				return err
			}
			if found && now.Place == c.Place {
				offlineCopies.Put(tx, rowKey(name, c.Path), newCopyRow(now))
			}
		}
		if err := removeCopies(tx, name, gone...); err != nil {
			return err
		}
		return catalogdb.Invalidate(tx, name)
	})
	if err != nil {
		return err
	}

	for _, c := range gone {
		if s.watch.noteOffline(name, c.Folder) {
			s.log.Warn("a folder is empty or gone, so its files do not count", "dataset", name, "folder", c.Folder)
		}
	}
	s.watch.scheduleRecheck(name)
	s.site.Changed(name, pagesOf(gone)...)
	s.site.CopiesOffline(name)
	return nil
}

// pagesOf returns the pages that list some copies, without duplicates.
func pagesOf(all []Copy) (pages []chunk.Hash) {
	for _, c := range all {
		if !slices.Contains(pages, c.Page) {
			pages = append(pages, c.Page)
		}
	}
	return pages
}

// recheckOffline counts again the offline copies whose folders are back, and reports the others as unclear.
func (c *checker) recheckOffline(ctx context.Context) error {
	s := c.store
	reasons := map[string]error{} // Why each folder is offline, or nil if it is back.
	stillOffline := map[string]bool{}
	var settled []Copy

	for row, err := range offlineCopies.Scan(s.db, catalogdb.FolderOf(c.Dataset)) {
		if err != nil {
			return err
		}
		if err := c.pace(ctx); err != nil {
			return err
		}

		was := row.Value.at(row.Key)
		reason, known := reasons[was.Folder]
		if !known {
			reason = c.reader.filesAt(was.Place).Online()
			reasons[was.Folder] = reason
		}
		if reason != nil && c.isWanted(was) {
			stillOffline[was.Folder] = true
			c.Checked(was.Item, reason)
			continue
		}

		settled = append(settled, was)
		if len(settled) == batchLen {
			if err := c.endOffline(settled); err != nil {
				return err
			}
			settled = nil
		}
	}

	s.watch.setOffline(c.Dataset, stillOffline)
	return c.endOffline(settled)
}

// isWanted reports whether an offline copy is still worth waiting for: the dataset still lists its content at its path,
// and the site has no other copy there.
func (c *checker) isWanted(was Copy) bool {
	_, replaced, _ := c.store.Copy(c.Dataset, was.Path) // If this fails, so does endOffline.
	return !replaced && !c.reader.superseded(was)
}

// endOffline removes the offline rows of some copies. Each copy then counts again, is marked as damaged, or is
// forgotten because it is no longer wanted.
func (c *checker) endOffline(settled []Copy) error {
	if len(settled) == 0 {
		return nil
	}

	s := c.store
	back, damaged, err := c.examineReturned(settled)
	if err != nil {
		return err
	}

	err = s.db.Update(func(tx *kv.Tx) error {
		// A copy that has taken the path meanwhile is newer, and must stay.
		vacant := map[string]bool{}
		for _, was := range settled {
			_, found, err := readCopy(tx, c.Dataset, was.Path)
			if err != nil {
				return err
			}
			vacant[was.Path] = !found
			offlineCopies.Delete(tx, rowKey(c.Dataset, was.Path))
		}

		back = slices.DeleteFunc(back, func(held Copy) bool { return !vacant[held.Path] })
		damaged = slices.DeleteFunc(damaged, func(bad BadCopy) bool { return !vacant[bad.Path] })
		for _, bad := range damaged {
			if err := putBad(tx, bad); err != nil {
				return err
			}
		}
		return addCopies(tx, c.Dataset, back)
	})
	if err != nil || len(back) == 0 {
		return err
	}

	s.site.Changed(c.Dataset, pagesOf(back)...)
	s.site.CopiesGained(c.Dataset)
	return nil
}

// examineReturned compares offline copies with the files that are now at their paths. It leaves out the copies that
// their dataset no longer lists.
func (c *checker) examineReturned(returned []Copy) (back []Copy, damaged []BadCopy, _ error) {
	for _, was := range returned {
		item, listed, err := c.store.catalog.Lookup(c.Dataset, was.Path)
		if err != nil {
			return nil, nil, err
		}
		if !listed || item.Hash != was.Hash || item.Kind == manifest.Folder {
			continue
		}

		held := Copy{Item: item, Place: was.Place}
		bad := newBadCopy(c.Dataset, held)
		info, err := c.reader.filesAt(held.Place).Stat(held.Path)
		switch {
		case err != nil:
			bad.Damage = Missing
			damaged = append(damaged, bad)
		case !info.SameSizeAndTime(held.Stamp):
			bad.Damage = Changed
			bad.Found = info.Stamp
			damaged = append(damaged, bad)
		default:
			back = append(back, held)
		}
	}
	return back, damaged, nil
}
