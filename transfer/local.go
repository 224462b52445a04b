package transfer

import (
	"context"
	"errors"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// This file joins the two things from which this site can send: its copies on disk, and what its archive has recalled.

// openLocal opens an entry's content wherever this site has it for the dataset.
func (e *Engine) openLocal(copies *replica.Reader, name catalog.Name, item manifest.Item) (disk.File, error) {
	file, err := copies.Open(item)
	if err == nil {
		return file, nil
	}
	if recalled, err := e.archive.Open(name, item.Hash); err == nil {
		return recalled, nil
	}
	return nil, err
}

// openRehashed is openLocal for a caller that can wait for a touched file to be hashed, however large it is.
func (e *Engine) openRehashed(
	ctx context.Context, copies *replica.Reader, name catalog.Name, item manifest.Item,
) (disk.File, error) {
	file, err := e.openLocal(copies, name, item)
	if !errors.Is(err, replica.ErrTouched) {
		return file, err
	}
	if err := copies.Rehash(ctx, item); err != nil {
		return nil, err
	}
	return e.openLocal(copies, name, item)
}

// offer returns the chunks of a page that this site can send. For a past version it also looks for the content of each
// entry that it does not hold as such.
func (e *Engine) offer(name catalog.Name, page chunk.Hash, past bool) (sched.Offer, error) {
	held, err := e.copies.Held(name, page)
	taped, ready := e.archive.Offer(name, page)
	offer := sched.Offer{Page: page, Have: held.Union(ready), Taped: taped.Subtract(held)}
	if err != nil || !past {
		return offer, err
	}

	copies := e.copies.Reader(name)
	defer copies.Close()
	hasContent := func(item manifest.Item) bool {
		file, err := e.openLocal(copies, name, item)
		return err == nil && file.Close() == nil
	}

	rest := catalogdb.WholePage(page)
	rest.Chunks = rest.Chunks.Subtract(held)
	elsewhere, _ := e.catalog.Narrow(name, rest, hasContent) // A site that lacks the page has nothing of it.
	offer.Have = offer.Have.Union(elsewhere.Chunks)
	return offer, nil
}

// offeredPages yields the pages of which this site may have something to offer.
func (e *Engine) offeredPages(name catalog.Name, past bool) iter.Seq2[chunk.Hash, error] {
	if past || e.archive.Has(name) {
		return e.catalog.FoldedPages(name)
	}
	return func(yield func(chunk.Hash, error) bool) {
		for part, err := range e.copies.Holdings(name) {
			if !yield(part.Page, err) {
				return
			}
		}
	}
}

// Pulling reports whether a pull that other sites can fetch from is bringing some of a dataset.
func (e *Engine) Pulling(name catalog.Name) bool { return e.board.pulling(name) }
