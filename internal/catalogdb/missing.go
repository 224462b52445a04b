package catalogdb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
)

// A MissingPublication is a publication whose record or list of files this site lacks.
type MissingPublication struct {
	ID   chunk.Hash
	Loss Loss
	// The remaining fields are zero if the record is missing.
	Author  peer.ID
	Time    time.Time
	Changes catalog.Changes
}

func describeMissing(e historyEntry) MissingPublication {
	if e.Publication == nil {
		return MissingPublication{ID: e.ID, Loss: LostRecord}
	}
	return MissingPublication{
		ID: e.ID, Loss: LostList, Author: e.Author, Time: time.UnixMilli(e.Time).UTC(), Changes: e.Publication.Changes,
	}
}

// Missing returns the publications that this site needs before a dataset is complete. Publications whose lists are
// absent or malformed come first, and then parents whose records have not arrived.
func (c *Catalog) Missing(ctx context.Context, name Name) ([]MissingPublication, error) {
	queued, err := kv.Collect(unfolded.Values(c.db, folderOf(name)))
	if err != nil {
		return nil, err
	}

	var missing []MissingPublication
	for _, p := range queued {
		usable, err := c.hasUsableList(ctx, name, p)
		if err != nil {
			return nil, err
		}
		if !usable {
			e, _ := c.historyEntry(name, p.Rank.ID)
			missing = append(missing, describeMissing(e))
		}
	}
	if !c.HasGaps(name) {
		return missing, nil
	}

	for e, err := range history.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, err
		}
		if e.Publication == nil && !c.isRecordWrittenOff(name, e.ID) {
			missing = append(missing, describeMissing(e))
		}
	}
	return missing, nil
}

func (c *Catalog) isRecordWrittenOff(name Name, id chunk.Hash) bool {
	w, _, _ := writeOffs.Get(c.db, hashKey(name, id))
	return w.Loss == LostRecord
}

// Author returns the author of a publication, or "" if its record has not arrived.
func (c *Catalog) Author(name Name, id chunk.Hash) peer.ID {
	e, _ := c.historyEntry(name, id)
	return e.Author
}

// Found describes a publication that was written off, and reports whether its record and its list are here now.
func (c *Catalog) Found(ctx context.Context, w WriteOff) (MissingPublication, bool, error) {
	e, _ := c.historyEntry(w.Dataset, w.Publication)
	if e.Publication == nil || e.Void {
		return MissingPublication{ID: w.Publication, Loss: LostRecord}, false, nil
	}
	usable, err := c.hasUsableList(ctx, w.Dataset, e.list())
	return describeMissing(e), usable, err
}

// missingListError returns an error that names the publication whose list could not be fetched, and the remedy.
func (c *Catalog) missingListError(name Name, id chunk.Hash, cause error) error {
	if errors.Is(cause, errkind.ErrDenied) {
		return &IncompleteError{cause}
	}
	e, _ := c.historyEntry(name, id)
	return &IncompleteError{fmt.Errorf("%w; that is the list of publication %s by %s%s",
		cause, VersionAfter(id), c.MemberName(e.Author), c.mendAdvice(name))}
}

// missingParentError returns an error that names a publication which has not arrived, and the remedy.
func (c *Catalog) missingParentError(name Name) error {
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return err
	}
	for _, child := range slices.SortedFunc(maps.Values(arrived), latestFirst) {
		for _, parent := range child.Publication.Parents {
			if _, found := arrived[parent]; found || c.isRecordWrittenOff(name, parent) {
				continue
			}
			author := c.MemberName(child.Author)
			return &IncompleteError{fmt.Errorf("%w: %s, which publication %s by %s follows%s",
				errGap.cause, VersionAfter(parent), VersionAfter(child.ID), author, c.mendAdvice(name))}
		}
	}
	return errGap
}

// mendAdvice returns the end of an error message, which says how to go on without a lost publication.
func (c *Catalog) mendAdvice(name Name) string {
	s, _, _ := summaries.Get(c.db, summaryKey(name))
	if s.Closing != nil {
		return "" // a closed dataset cannot be mended
	}
	return fmt.Sprintf("; if it is lost for good, the dataset's owner can run `ferry mend %s`", name)
}
