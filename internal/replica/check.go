package replica

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// CheckOptions say how to compare this site's copies of a dataset with the catalog.
type CheckOptions struct {
	Dataset catalog.Name
	// Deep reads every file. Otherwise only the files whose times have changed are read.
	Deep bool
	// After is the last page that an earlier check finished.
	After chunk.Hash
	// Read is told of bytes as they are read, from any goroutine. It may wait.
	Read func(bytes int64)
	// Checked is told of each file. If nothing can be said of the file, unclear gives the reason.
	Checked func(item manifest.Item, unclear error)
	// Turned is told of each page that is finished.
	Turned func(page chunk.Hash) error
}

// Check marks the copies that are damaged, and counts again the copies that have been put right.
func (s *Store) Check(ctx context.Context, o CheckOptions) error {
	c := checker{CheckOptions: o, store: s, reader: s.Reader(o.Dataset)}
	defer c.reader.Close()

	return errors.Join(c.run(ctx), s.db.Sync())
}

type checker struct {
	CheckOptions
	store  *Store
	reader *Reader
}

func (c checker) run(ctx context.Context) error {
	known, err := kv.Collect(c.store.BadCopies(c.Dataset))
	if err != nil {
		return err
	}
	parts, err := kv.Collect(c.store.Holdings(c.Dataset))
	if err != nil {
		return err
	}

	for _, bad := range known {
		if err := c.review(ctx, bad); err != nil {
			return err
		}
	}
	for _, part := range parts {
		if bytes.Compare(part.Page[:], c.After[:]) <= 0 {
			continue
		}
		if err := c.checkPart(ctx, part); err != nil {
			return err
		}
	}
	return nil
}

func (c checker) checkPart(ctx context.Context, part catalogdb.Part) error {
	for item, err := range c.store.catalog.Within(c.Dataset, part) {
		if err != nil {
			return err
		}
		held, found, err := c.store.Copy(c.Dataset, item.Path)
		if err != nil {
			return err
		}
		if !found || held.Hash != item.Hash || item.Kind == manifest.Folder || c.reader.superseded(held) {
			continue
		}
		if err := c.checkCopy(ctx, Copy{Item: item, Place: held.Place}, nil); err != nil {
			return err
		}
	}
	return c.Turned(part.Page)
}

// review looks again at a copy that was damaged.
func (c checker) review(ctx context.Context, bad BadCopy) error {
	item, _, err := c.store.catalog.Lookup(c.Dataset, bad.Path)
	if err != nil || item.Hash != bad.Hash {
		return err
	}
	return c.checkCopy(ctx, Copy{Item: item, Place: bad.Place}, &bad)
}

// checkCopy checks one file. If the file was damaged before, earlier says how.
func (c checker) checkCopy(ctx context.Context, held Copy, earlier *BadCopy) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	bad, unclear := c.examine(ctx, held, earlier)
	c.Checked(held.Item, unclear)

	sound := bad.Damage == ""
	switch {
	case unclear != nil:
		return ctx.Err()
	case sound && (earlier != nil || !bad.Found.Resembles(held.Stamp)):
		held.Stamp = bad.Found
		return c.reinstate(held)
	case sound, sameDamage(earlier, bad):
		return nil
	default:
		return c.store.markBad(held, bad)
	}
}

func sameDamage(earlier *BadCopy, now BadCopy) bool {
	return earlier != nil && earlier.Damage == now.Damage && earlier.Found == now.Found
}

// examine returns what is wrong with a copy. The result has no Damage if the copy is sound.
func (c checker) examine(ctx context.Context, held Copy, earlier *BadCopy) (bad BadCopy, unclear error) {
	bad = newBadCopy(c.Dataset, held)
	files := c.reader.filesAt(held.Place)
	file, err := files.Open(held.Path, func(found disk.Stamp) bool {
		bad.Found = found
		return true
	})
	switch {
	case errors.Is(err, pool.ErrChanged):
		bad.Damage = Changed
		return bad, nil
	case isAbsent(err):
		bad.Damage = Missing
		return bad, files.Online()
	case err != nil:
		return bad, disk.Cause(err)
	}
	defer file.Close()

	untouched := bad.Found.Resembles(held.Stamp)
	bad.Damage = Changed
	if untouched {
		bad.Damage = Rotten
	}
	switch {
	case bad.Found.Size != held.Size, !c.Deep && sameDamage(earlier, bad):
		return bad, nil
	case !c.Deep && earlier == nil && untouched:
		return BadCopy{Found: bad.Found}, nil
	}

	digest, err := c.store.cargo.Digest(ctx, chunk.Digester{Progress: c.Read}, file, held.Size)
	after, statErr := file.Stat()
	switch {
	case statErr == nil && after.Stamp != bad.Found, errors.Is(err, io.ErrUnexpectedEOF):
		return bad, errors.New("it changed while it was being read")
	case errors.Is(err, syscall.EIO): // This is how a disk reports a bad sector.
	case err != nil:
		return bad, disk.Cause(err)
	case digest.Hash == held.Hash:
		bad.Damage = ""
	}
	return bad, nil
}

// reinstate counts a file that someone has touched or put back, and may not have synced.
func (c checker) reinstate(held Copy) error {
	if err := c.reader.filesAt(held.Place).Sync(held.Path); err != nil {
		return err
	}
	err := c.store.Hold(c.Dataset, []Copy{held})
	c.store.site.Changed(c.Dataset, held.Page)
	c.store.site.Grown(c.Dataset)
	return err
}

// isAbsent reports whether an error means that there is nothing at a path.
func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
