package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// A Checkup holds this site's copies of a dataset to the catalog.
type Checkup struct {
	Dataset catalog.Name
	// Deep reads all of them. Otherwise only those are read whose times have changed.
	Deep bool
	// After is the page to go on from.
	After chunk.Hash
	// Read is told of bytes as they are read, from any goroutine, and may wait.
	Read func(bytes int64)
	// Checked is told of each file, with the reason if nothing can be said of it, and Turned of each page.
	Checked func(item manifest.Item, unclear error)
	Turned  func(page chunk.Hash) error
}

// Check condemns the copies that are damaged, and counts again those that have been put right.
func (e *Engine) Check(ctx context.Context, c Checkup) error {
	b := e.shelf.browse(c.Dataset)
	defer b.Close()
	check := checker{c, e, b}
	flaws, flawsErr := kv.Collect(e.catalog.Flaws(c.Dataset))
	parts, err := kv.Collect(e.catalog.Holdings(c.Dataset))
	err = cmp.Or(flawsErr, err)
	for i := 0; i < len(flaws) && err == nil; i++ {
		err = cmp.Or(check.review(ctx, flaws[i]), ctx.Err())
	}
	for i := 0; i < len(parts) && err == nil; i++ {
		if bytes.Compare(parts[i].Page[:], c.After[:]) > 0 {
			err = check.part(ctx, parts[i])
		}
	}
	return cmp.Or(err, e.catalog.Sync())
}

type checker struct {
	Checkup
	engine  *Engine
	browser *browser
}

func (c checker) part(ctx context.Context, part catalogdb.Part) error {
	cat := c.engine.catalog
	for item, err := range cat.Within(c.Dataset, part) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		held, found, err := cat.Copy(c.Dataset, item.Path)
		if err == nil && found && held.Hash == item.Hash && item.Kind != manifest.Folder && !c.browser.superseded(held) {
			err = c.copy(ctx, catalogdb.Copy{Item: item, Place: held.Place}, nil)
		}
		if err != nil {
			return err
		}
	}
	return c.Turned(part.Page)
}

// review looks again at a copy that was damaged.
func (c checker) review(ctx context.Context, flaw catalogdb.Flaw) error {
	item, _, err := c.engine.catalog.Lookup(c.Dataset, flaw.Path)
	if err != nil || item.Hash != flaw.Hash {
		return err
	}
	return c.copy(ctx, catalogdb.Copy{Item: item, Place: flaw.Place}, &flaw)
}

func (c checker) copy(ctx context.Context, held catalogdb.Copy, earlier *catalogdb.Flaw) error {
	flaw, unclear := c.examine(ctx, held, earlier)
	switch c.Checked(held.Item, unclear); {
	case unclear != nil:
		return ctx.Err()
	case flaw.Damage == "" && (earlier != nil || !flaw.Found.Resembles(held.Stamp)):
		held.Stamp = flaw.Found
		return c.reinstate(held)
	case flaw.Damage == "", same(earlier, flaw):
		return nil
	default:
		return c.browser.condemn(held, flaw)
	}
}

func same(earlier *catalogdb.Flaw, now catalogdb.Flaw) bool {
	return earlier != nil && earlier.Damage == now.Damage && earlier.Found == now.Found
}

// examine returns a flaw with no damage for a copy that is sound.
func (c checker) examine(ctx context.Context, held catalogdb.Copy, earlier *catalogdb.Flaw) (_ catalogdb.Flaw, unclear error) {
	flaw := c.browser.flawOf(held)
	file, err := c.browser.Open(cmp.Or(held.Folder, c.browser.replica), held.Path, func(s disk.Stamp) bool { flaw.Found = s; return true })
	switch {
	case errors.Is(err, store.ErrChanged):
		flaw.Damage = catalogdb.Changed
		return flaw, nil
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		flaw.Damage = catalogdb.Missing
		return flaw, c.browser.mounted(held.Folder)
	case err != nil:
		return flaw, disk.Cause(err)
	}
	defer file.Close()
	if flaw.Damage = catalogdb.Changed; flaw.Found.Resembles(held.Stamp) {
		flaw.Damage = catalogdb.Rotten
	}
	switch {
	case flaw.Found.Size != held.Size, !c.Deep && same(earlier, flaw):
		return flaw, nil
	case !c.Deep && earlier == nil && flaw.Damage == catalogdb.Rotten:
		return catalogdb.Flaw{Found: flaw.Found}, nil
	}
	digest, err := c.engine.cargo.Digest(ctx, chunk.Digester{Progress: c.Read}, file, held.Size)
	if after, statErr := file.Stat(); statErr == nil && after.Stamp != flaw.Found || errors.Is(err, io.ErrUnexpectedEOF) {
		return flaw, errors.New("it changed while it was being read")
	} else if err != nil && !errors.Is(err, syscall.EIO) { // which is how a disk reports a bad sector
		return flaw, disk.Cause(err)
	}
	if err == nil && digest.Hash == held.Hash {
		flaw.Damage = ""
	}
	return flaw, nil
}

// reinstate counts a file that someone has touched or put back, and may not have synced.
func (c checker) reinstate(held catalogdb.Copy) error {
	dir, err := c.browser.Disk.Open(cmp.Or(held.Folder, c.browser.replica))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err = dir.Sync(held.Path, filepath.Dir(held.Path)); err == nil {
		err = c.engine.catalog.Hold(c.Dataset, []catalogdb.Copy{held})
	}
	c.engine.board.touch(c.Dataset, held.Page)
	c.engine.mesh.Grown(c.Dataset)
	return err
}

// mounted fails unless a file's absence from a folder means that it is gone. Outside the storage root there
// is no marker, so anything else in the folder must do.
func (s *shelf) mounted(folder string) error {
	if folder == "" {
		return s.root.Online()
	}
	if dir, err := s.root.Disk.Open(folder); err == nil {
		defer dir.Close()
		for _, err := range dir.List() {
			return err
		}
	}
	return fmt.Errorf("%s is empty or gone; is its disk mounted?", folder)
}
