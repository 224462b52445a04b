package tape

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// These tables are the index of what is on tape.
var (
	// files has a row for each copy on tape, under rowKey(dataset, content hash). Empty files have no row.
	files = kv.Table[file]("tape-file")
	// pages has the chunks of each page that count as on tape, under rowKey(dataset, page hash).
	pages = kv.Table[ranges.Set]("tape-page")
	// datasets marks the datasets that have ever had a file on tape, under datasetKey(dataset).
	datasets = kv.Table[bool]("tape-dataset")
)

func datasetKey(name catalog.Name) string { return chunk.Sum([]byte(name)).String()[:32] }

func rowKey(name catalog.Name, hash chunk.Hash) string { return datasetKey(name) + "/" + hash.String() }

// A file is the index's row for one copy on tape.
type file struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	// Volume and Position say where the copy is, as the status command reported. Recalls are sorted by them.
	Volume   string `cbor:"2,keyasint,omitempty"`
	Position int64  `cbor:"3,keyasint,omitempty"`
	// Bad is set if recalls brought the wrong bytes. Whatever the status command says, the copy then does not count
	// until it has been archived again or a recall has brought the right bytes.
	Bad bool `cbor:"4,keyasint,omitempty"`
	// Written is when this copy was recorded, in Unix nanoseconds. It distinguishes two writes of the same file.
	Written int64 `cbor:"5,keyasint,omitempty"`
	// Proven is set if the latest recall of this copy brought the published bytes.
	Proven bool `cbor:"6,keyasint,omitempty"`
	// Failures counts the recalls that have failed in a row.
	Failures int `cbor:"7,keyasint,omitempty"`
	// Failed is when the latest of those recalls failed, in Unix milliseconds.
	Failed int64 `cbor:"8,keyasint,omitempty"`
}

// sameCopy reports whether two rows describe the same write of a file.
func (f file) sameCopy(g file) bool {
	return f.Written == g.Written && f.Volume == g.Volume && f.Position == g.Position
}

// Has reports whether any file of a dataset has been put in the archive.
func (a *Archive) Has(name catalog.Name) bool {
	if !a.Exists() {
		return false
	}
	_, found, _ := datasets.Get(a.DB, datasetKey(name))
	return found
}

// Holds reports whether the archive has a copy of an entry that counts. It returns true for an empty file or a folder,
// because the list of files is enough to restore these.
func (a *Archive) Holds(name catalog.Name, e *manifest.Entry) bool {
	if e.Size == 0 {
		return true
	}
	f, found, _ := files.Get(a.DB, rowKey(name, e.Hash))
	return found && !f.Bad
}

// Taped returns the chunks of a page that count as on tape.
func (a *Archive) Taped(name catalog.Name, page chunk.Hash) ranges.Set {
	if !a.Exists() {
		return nil
	}
	taped, _, _ := pages.Get(a.DB, rowKey(name, page)) // A row that cannot be read does not count.
	return taped
}

// partsNotOnTape returns the parts of a dataset that do not count as on tape.
func (a *Archive) partsNotOnTape(name catalog.Name) ([]catalogdb.Part, error) {
	parts, err := kv.Collect(a.Catalog.Parts(name))
	for i := range parts {
		parts[i].Chunks = parts[i].Chunks.Subtract(a.Taped(name, parts[i].Page))
	}
	return parts, err
}

// inBatches goes through the entries of some parts, and calls do with batches of the entries that include accepts.
func (a *Archive) inBatches(
	name catalog.Name, parts []catalogdb.Part, include func(manifest.Item) bool, do func([]manifest.Item) error,
) error {
	var batch []manifest.Item
	for item, err := range a.Catalog.WithinAll(name, parts) {
		if err != nil {
			return err
		}
		if !include(item) {
			continue
		}

		batch = append(batch, item)
		if len(batch) == a.config.Batch {
			if err := do(batch); err != nil {
				return err
			}
			batch = nil
		}
	}

	if len(batch) == 0 {
		return nil
	}
	return do(batch)
}

// refreshStatus runs the status command for some entries, updates the index, and returns a report for each entry.
func (a *Archive) refreshStatus(ctx context.Context, name catalog.Name, items []manifest.Item) ([]report, error) {
	var requests []request
	for _, item := range items {
		if item.Size > 0 {
			requests = append(requests, requestFor(name, item.Entry))
		}
	}
	answers, err := a.status(ctx, requests)
	if err != nil {
		return nil, err
	}

	reports := make([]report, len(items))
	for i, item := range items {
		if item.Size == 0 { // An entry without bytes needs no copy.
			reports[i].State = archived
			continue
		}
		reports[i] = answers[0]
		answers = answers[1:]
	}

	changed, err := a.recordStatus(name, items, reports)
	if changed {
		for i, item := range items {
			if i == 0 || item.Page != items[i-1].Page {
				a.Site.OfferChanged(name, item.Page)
			}
		}
		a.Site.Changed(name)
	}
	return reports, err
}

// recordStatus brings the index into line with the status command's reports. It returns true if a copy was added,
// moved or lost.
func (a *Archive) recordStatus(name catalog.Name, items []manifest.Item, reports []report) (changed bool, _ error) {
	var lost []chunk.Hash
	err := a.DB.Update(func(tx *kv.Tx) error {
		for i, item := range items {
			change, err := recordReport(tx, name, item, reports[i])
			if err != nil {
				return err
			}
			if change == copyAdded {
				changed = true
			}
			if change == copyLost {
				lost = append(lost, item.Hash)
			}
		}
		return nil
	})
	if err != nil {
		return changed, err
	}

	if len(lost) > 0 {
		changed = true
		a.Log.Warn("the archive no longer has some files", "dataset", name, "files", len(lost))
		if err := a.stopCounting(name, lost); err != nil {
			return true, err
		}
	}
	if !changed {
		return false, nil
	}
	return true, a.DB.Sync()
}

// An indexChange says how one report changed the copies that count.
type indexChange int

const (
	noChange  indexChange = iota
	copyAdded             // The copy is new, has moved, or has come to count for another entry.
	copyLost              // The file's row was deleted. The caller must still update the pages.
)

// recordReport updates the index with the report on one entry.
func recordReport(tx *kv.Tx, name catalog.Name, item manifest.Item, r report) (indexChange, error) {
	fileKey := rowKey(name, item.Hash)
	old, found, err := files.Get(tx, fileKey)
	if err != nil {
		return noChange, err
	}
	pageKey := rowKey(name, item.Page)
	taped, _, err := pages.Get(tx, pageKey)
	if err != nil {
		return noChange, err
	}

	if r.State != archived {
		if !found || old.Bad {
			return noChange, nil
		}
		files.Delete(tx, fileKey)
		return copyLost, nil
	}

	// A copy that has not moved keeps its row, and with the row its proof.
	row := old
	isNew := !found || old.Volume != r.Volume || old.Position != r.Position
	if isNew {
		row = file{
			Entry:    manifest.Entry{Path: item.Path, Size: item.Size, Hash: item.Hash, Adler32: item.Adler32},
			Volume:   r.Volume,
			Position: r.Position,
			Written:  time.Now().UnixNano(),
			Bad:      old.Bad,
		}
	}

	if old.Bad {
		if isNew {
			files.Put(tx, fileKey, row) // The copy stays bad, but the next recall must name the new volume.
		}
		return noChange, nil
	}
	if taped.Covers(item.Chunks) && (item.Size == 0 || !isNew) {
		return noChange, nil
	}

	if item.Size > 0 {
		files.Put(tx, fileKey, row)
	}
	pages.Put(tx, pageKey, taped.Union(ranges.Of(item.Chunks)))
	datasets.Put(tx, datasetKey(name), true)
	return copyAdded, nil
}

// stopCounting durably removes the files with the given content hashes from the chunks that count as on tape. The
// same content may be listed in many pages, so it goes through the whole dataset.
func (a *Archive) stopCounting(name catalog.Name, hashes []chunk.Hash) error {
	isAffected := func(item manifest.Item) bool { return slices.Contains(hashes, item.Hash) }

	var changedPages []chunk.Hash
	err := a.DB.Commit(func(tx *kv.Tx) error {
		for part, err := range a.Catalog.Parts(name) {
			if err != nil {
				return err
			}
			part.Chunks = a.Taped(name, part.Page)
			affected, err := a.Catalog.Narrow(name, part, isAffected)
			if err != nil {
				return err
			}

			if len(affected.Chunks) > 0 {
				pages.Put(tx, rowKey(name, part.Page), part.Chunks.Subtract(affected.Chunks))
				changedPages = append(changedPages, part.Page)
			}
		}
		return nil
	})

	// Even after a failure, the site must look again at which files it needs on disk.
	a.Site.OfferChanged(name, changedPages...)
	return errors.Join(err, a.Copies.Invalidate(name))
}

// Audit runs the status command for every file of a dataset. Copies that the index has forgotten start to count again.
// Copies that the archive has lost stop counting, and Audit calls lost for each.
func (a *Archive) Audit(ctx context.Context, name catalog.Name, lost func(manifest.Item)) error {
	parts, err := kv.Collect(a.Catalog.Parts(name))
	if err != nil {
		return err
	}
	hadAny := a.Has(name)

	hasBytes := func(item manifest.Item) bool { return item.Size > 0 }
	notHeld := func(item manifest.Item) bool { return !a.Holds(name, item.Entry) }
	err = a.inBatches(name, parts, hasBytes, func(items []manifest.Item) error {
		heldBefore := slices.DeleteFunc(slices.Clone(items), notHeld)
		_, err := a.refreshStatus(ctx, name, items)
		for _, item := range heldBefore {
			if notHeld(item) {
				lost(item)
			}
		}
		return err
	})
	if err != nil {
		return err
	}

	if !hadAny && a.Has(name) {
		return a.Copies.Invalidate(name)
	}
	return nil
}
