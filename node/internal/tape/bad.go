package tape

import (
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wake"
)

// A copy that is marked bad does not count. But a faulty drive may have caused the mark, and the copy may be the last
// copy anywhere. So a bad copy is still offered to transfers, and a good recall clears the mark. The copy is
// overwritten only with a file that has just been hashed.

// maxRecallPause is the longest wait between two recalls of a bad copy.
const maxRecallPause = 24 * time.Hour

// mayRecall reports whether a file may be recalled now. The wait before the next recall of a bad copy grows
// with each failure, so that the tape is not worn out.
func (f file) mayRecall() bool {
	if !f.Bad || f.Failures <= 1 {
		return true
	}
	return time.Since(time.UnixMilli(f.Failed)).Abs() >= wake.Backoff(2*f.Failures, maxRecallPause)
}

// isBad reports whether the copy of some content is marked bad.
func (a *Archive) isBad(name catalog.Name, hash chunk.Hash) bool {
	f, _, _ := files.Get(a.DB, rowKey(name, hash)) // A row that cannot be read is no copy at all.
	return f.Bad
}

// EachBad calls visit for each file of a dataset whose copy in the archive is marked bad.
func (a *Archive) EachBad(name catalog.Name, visit func(manifest.Item)) error {
	if !a.Has(name) {
		return nil
	}
	parts, err := a.partsNotOnTape(name)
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

// refreshBad finds the chunks of a dataset that belong to bad copies, and keeps them in memory for [Archive.Offer].
func (a *Archive) refreshBad(name catalog.Name) error {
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
