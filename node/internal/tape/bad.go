package tape

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wake"
)

// A copy that is marked bad does not count, but the mark may be the fault of a drive and the copy may be the last.
// So it is still offered to pulls, a good recall clears the mark, and only a file that has just been hashed replaces it.

// maxRecallPause is the longest that a bad copy rests between recalls.
const maxRecallPause = 24 * time.Hour

// mayRecall reports whether a file may be recalled now. The wait before the next recall of a bad copy grows
// with each failure, so that the tape is not worn out.
func (f file) mayRecall() bool {
	if !f.Bad || f.Failures <= 1 {
		return true
	}
	return time.Since(time.UnixMilli(f.Failed)).Abs() >= wake.Backoff(2*f.Failures, maxRecallPause)
}

func (a *Archive) isBad(name catalog.Name, hash chunk.Hash) bool {
	f, _, _ := files.Get(a.DB, key(name, hash)) // A row that cannot be read is no copy at all.
	return f.Bad
}

// EachBad calls visit for each file of a dataset whose copy in the archive is marked bad.
func (a *Archive) EachBad(name catalog.Name, visit func(manifest.Item)) error {
	if !a.Has(name) {
		return nil
	}
	parts, err := a.untaped(name)
	if err != nil {
		return err
	}

	for item, err := range a.Catalog.WithinAll(name, parts) {
		if err != nil {
			return err
		}
		if a.isBad(name, item.Hash) {
			visit(item)
		}
	}
	return nil
}

// findBad notes which chunks of a dataset belong to bad copies.
func (a *Archive) findBad(name catalog.Name) error {
	byPage := map[chunk.Hash]ranges.Set{}
	err := a.EachBad(name, func(item manifest.Item) {
		byPage[item.Page] = byPage[item.Page].Union(ranges.Of(item.Chunks))
	})
	if err != nil {
		return err
	}

	a.setBad(name, byPage)
	return nil
}

func (a *Archive) setBad(name catalog.Name, byPage map[chunk.Hash]ranges.Set) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(byPage) == 0 {
		delete(a.bad, name)
	} else {
		a.bad[name] = byPage
	}
}

func (a *Archive) badChunks(name catalog.Name, page chunk.Hash) ranges.Set {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.bad[name][page]
}

// store runs the archive command, and forgets what was known about any copies that the command replaces.
func (a *Archive) store(
	ctx context.Context, name catalog.Name, items []manifest.Item, requests []request,
) (runErr, err error) {
	keys := map[string]bool{}
	for _, item := range items {
		keys[key(name, item.Hash)] = true
	}
	a.setReplacing(keys)
	defer a.setReplacing(nil)

	_, runErr = a.run(ctx, a.config.Archive, requests)

	err = a.DB.Update(func(tx *kv.Tx) error {
		for k := range keys {
			f, found, err := files.Get(tx, k)
			switch {
			case err != nil:
				return err
			case found && runErr == nil:
				files.Delete(tx, k) // The status command decides again whether the file counts.
			case found:
				f.Proven, f.Written = false, time.Now().UnixNano() // The command may have written some of the files.
				files.Put(tx, k, f)
			}
		}
		return nil
	})
	return runErr, err
}

func (a *Archive) setReplacing(keys map[string]bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.replacing = keys
}

func (a *Archive) isBeingReplaced(t *target) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.replacing[t.key()]
}

// Mend archives again, from this site's disks, the files of a dataset that the archive has lost or spoiled.
func (a *Archive) Mend(ctx context.Context, name catalog.Name) error {
	_, err := a.write(ctx, name)
	return err
}
