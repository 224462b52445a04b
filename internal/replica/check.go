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

var (
	errBeingWritten = errors.New("it changed while it was being read")
	errNeedsHashing = errors.New("only its hash can tell whether it is sound")
)

// CheckOptions say how to compare this site's copies of a dataset with the catalog. The functions may be nil.
type CheckOptions struct {
	Dataset catalog.Name
	// Deep reads every file. Otherwise only the files whose times have changed are read.
	Deep bool
	// After resumes an interrupted check. It is the last page that was passed to PageDone.
	After chunk.Hash
	// OnlyUncounted limits the check to the copies that have stopped counting, because they are offline or damaged.
	OnlyUncounted bool
	// Read is called with the number of bytes just read, from any goroutine. It may block to slow the check down.
	Read func(bytes int64)
	// Checked is called for each file. If the check could not tell whether the file is sound, unclear gives the reason.
	Checked func(item manifest.Item, unclear error)
	// PageDone is called after the last file of each page of the dataset's list. An error from it ends the check.
	PageDone func(page chunk.Hash) error
}

// Check compares this site's copies of a dataset with the catalog. It marks the copies that are damaged, and counts
// again the copies that someone has restored.
func (s *Store) Check(ctx context.Context, o CheckOptions) error {
	c := s.newChecker(o)
	defer c.reader.Close()

	return errors.Join(c.run(ctx), c.flush(), s.db.Sync())
}

// CheckFile hashes this site's copy of one entry. It fails unless the copy is sound, and marks a copy that is damaged.
func (s *Store) CheckFile(ctx context.Context, name catalog.Name, item manifest.Item) error {
	unclear := ErrNotHeld
	noteUnclear := func(_ manifest.Item, reason error) { unclear = reason }
	c := s.newChecker(CheckOptions{Dataset: name, Deep: true, Checked: noteUnclear})
	defer c.reader.Close()

	if err := errors.Join(c.checkItem(ctx, item), c.flush()); err != nil {
		return err
	}
	if unclear != nil {
		return unclear
	}
	if !c.reader.Has(item) {
		return errDamaged
	}
	return nil
}

// A checker makes one pass over copies of one dataset.
type checker struct {
	CheckOptions
	store  *Store
	reader *Reader

	// stampsOnly keeps the pass from reading files. A file that needs hashing is queued for the background hasher.
	stampsOnly bool
	// filesSeen, unless it is nil, counts the files of a background round, which rests after each batch of files.
	filesSeen *int

	// rechecked has the paths of the bad copies that this pass has checked. If such a copy counts again, the pass does
	// not check it a second time.
	rechecked map[string]bool
	// damaged and offline are the findings that [checker.flush] has yet to record.
	damaged []damagedCopy
	offline []Copy
}

func (s *Store) newChecker(o CheckOptions) *checker {
	if o.Checked == nil {
		o.Checked = func(manifest.Item, error) {}
	}
	if o.PageDone == nil {
		o.PageDone = func(chunk.Hash) error { return nil }
	}
	return &checker{CheckOptions: o, store: s, reader: s.Reader(o.Dataset), rechecked: map[string]bool{}}
}

// run checks the copies that have stopped counting, and then the copies that count, in order of page.
func (c *checker) run(ctx context.Context) error {
	if err := c.recheckUncounted(ctx); err != nil {
		return err
	}
	if c.OnlyUncounted {
		return nil
	}

	parts, err := kv.Collect(c.store.Holdings(c.Dataset))
	if err != nil {
		return err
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

func (c *checker) checkPart(ctx context.Context, part catalogdb.Part) error {
	for item, err := range c.store.catalog.Within(c.Dataset, part) {
		if err != nil {
			return err
		}
		if c.rechecked[item.Path] {
			continue
		}
		if err := c.checkItem(ctx, item); err != nil {
			return err
		}
	}

	if err := c.flush(); err != nil {
		return err
	}
	return c.PageDone(part.Page)
}

// checkItem checks this site's copy of an entry, if the site has a copy. It locks the file, so that concurrent callers
// do not all hash the same touched file.
func (c *checker) checkItem(ctx context.Context, item manifest.Item) error {
	// A deep check may be slowed down on purpose, so it takes no lock that would make others wait.
	if !c.Deep {
		unlock, err := c.store.hashLocks.lock(ctx, rowKey(c.Dataset, item.Path))
		if err != nil {
			return err
		}
		defer unlock()
	}
	return c.checkHeld(ctx, item)
}

// checkHeld is checkItem without the lock.
func (c *checker) checkHeld(ctx context.Context, item manifest.Item) error {
	held, found, err := c.store.CopyOf(c.Dataset, item)
	if err != nil {
		return err
	}
	if !found || item.Kind == manifest.Folder || c.reader.superseded(held) {
		return nil
	}
	return c.checkCopy(ctx, held, nil)
}

// recheckUncounted checks the copies that have stopped counting because they were offline or damaged.
func (c *checker) recheckUncounted(ctx context.Context) error {
	if err := c.recheckOffline(ctx); err != nil {
		return err
	}

	for bad, err := range c.store.BadCopies(c.Dataset) {
		if err != nil {
			return err
		}
		if err := c.pace(ctx); err != nil {
			return err
		}
		if err := c.recheckBadCopy(ctx, bad); err != nil {
			return err
		}
	}
	return nil
}

// recheckBadCopy checks a bad copy again, unless the dataset now has other content at its path.
func (c *checker) recheckBadCopy(ctx context.Context, bad BadCopy) error {
	item, _, err := c.store.catalog.Lookup(c.Dataset, bad.Path)
	if err != nil || item.Hash != bad.Hash {
		return err
	}
	if !c.stampsOnly {
		c.rechecked[bad.Path] = true
	}
	return c.checkCopy(ctx, Copy{Item: item, Place: bad.Place}, &bad)
}

// checkCopy checks one file, and acts on the result. If the file is known as a bad copy, earlier is its row.
func (c *checker) checkCopy(ctx context.Context, held Copy, earlier *BadCopy) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	bad, unclear := c.examine(ctx, held, earlier)
	c.Checked(held.Item, unclear)

	sound := bad.Damage == ""
	// Recording the same damage again is useful only to note that the file has now been hashed.
	nothingNew := sameDamage(earlier, bad) && (earlier.Hashed || !bad.Hashed)
	switch {
	case errors.Is(unclear, errNeedsHashing):
		c.store.watch.rehashLater(c.Dataset)
		return nil
	case errors.As(unclear, new(offlineError)) && earlier == nil:
		c.offline = append(c.offline, held)
	case errors.Is(unclear, errBeingWritten) && earlier == nil && bad.Damage == Changed:
		c.damaged = append(c.damaged, damagedCopy{held, bad}) // A later check hashes the file again.
	case unclear != nil:
		return ctx.Err()
	case sound && (earlier != nil || !bad.Found.SameSizeAndTime(held.Stamp)):
		return c.reinstate(held, bad.Found)
	case sound, nothingNew:
		return nil
	default:
		bad.Consent = sameDamage(earlier, bad) && earlier.Consent
		c.damaged = append(c.damaged, damagedCopy{held, bad})
	}

	// A check that reads files may take long to fill a batch, so it records damage at once.
	urgent := !c.stampsOnly && len(c.damaged) > 0
	if urgent || len(c.damaged)+len(c.offline) >= batchLen {
		return c.flush()
	}
	return nil
}

// flush records the findings that have been gathered since the last flush.
func (c *checker) flush() error {
	damaged := c.damaged
	offline := c.offline
	c.damaged = nil
	c.offline = nil
	return errors.Join(c.store.markAllBad(damaged), c.store.markOffline(c.Dataset, offline))
}

// sameDamage reports whether a finding repeats an earlier finding, which may be nil.
func sameDamage(earlier *BadCopy, now BadCopy) bool {
	return earlier != nil && earlier.Damage == now.Damage && earlier.Found == now.Found
}

// examine returns what is wrong with a copy, and records nothing. The result has no Damage if the copy is sound. If
// examine cannot tell, unclear gives the reason. It hashes the file only if the stamp does not settle the question, or
// if the check is deep.
func (c *checker) examine(ctx context.Context, held Copy, earlier *BadCopy) (bad BadCopy, unclear error) {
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
	case err != nil:
		bad.Damage = Missing
		return bad, c.reader.whyUnreadable(held, err)
	}
	defer file.Close()

	untouched := bad.Found.SameSizeAndTime(held.Stamp)
	bad.Damage = Changed
	if untouched {
		bad.Damage = Rotten
	}
	confirmedEarlier := sameDamage(earlier, bad) && (earlier.Hashed || untouched)
	switch {
	case bad.Found.Size != held.Size, !c.Deep && confirmedEarlier:
		return bad, nil
	case !c.Deep && earlier == nil && untouched:
		return BadCopy{Found: bad.Found}, nil
	case c.stampsOnly:
		return bad, errNeedsHashing
	}
	return c.examineByHash(ctx, held, file, bad)
}

// examineByHash hashes an open copy. It returns the suspected damage if the hash confirms it, or else no damage.
func (c *checker) examineByHash(
	ctx context.Context, held Copy, file disk.File, suspected BadCopy,
) (bad BadCopy, unclear error) {
	bad = suspected
	digest, err := c.store.content.Digest(ctx, chunk.Digester{Progress: c.Read}, file, held.Size)
	after, statErr := file.Stat()
	switch {
	case statErr == nil && after.Stamp != bad.Found, errors.Is(err, io.ErrUnexpectedEOF):
		return bad, errBeingWritten
	case errors.Is(err, syscall.EIO): // This is how a disk reports a bad sector.
	case err != nil:
		return bad, disk.Cause(err)
	case digest.Hash == held.Hash:
		bad.Damage = ""
	}
	bad.Hashed = true
	return bad, nil
}

// reinstate counts a sound file that someone has touched or restored. It syncs the file first, since that person may
// not have. It changes no row if the copy has been deleted or replaced meanwhile.
func (c *checker) reinstate(held Copy, stamp disk.Stamp) error {
	if err := c.reader.filesAt(held.Place).Sync(held.Path); err != nil {
		return err
	}

	// If a crash loses this change, the file is only hashed again.
	err := c.store.db.Update(func(tx *kv.Tx) error {
		known, err := isKnownAt(tx, c.Dataset, held.Path, held.Place)
		if err != nil || !known {
			return err
		}
		held.Stamp = stamp
		return addCopies(tx, c.Dataset, []Copy{held})
	})
	c.store.site.Changed(c.Dataset, held.Page)
	c.store.site.CopiesGained(c.Dataset)
	return err
}

// isAbsent reports whether an error means that there is nothing at a path.
func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
