package tape

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// wantedFor is how long a file stays wanted after the last request for it. Transfers repeat their requests. A file
	// that is no longer wanted is not recalled, and if it has been recalled it may be deleted to make room.
	wantedFor = 3 * transfer.RecallRenewal
	// keepRecalled is how long a recalled file stays on disk after the last request, if nothing needs the room.
	keepRecalled = 10 * time.Minute
	// batchBytes is the size at which a batch ends, so that its files can be sent while the next batch is read.
	batchBytes = 8 << 30
	// maxRecalls is the most files that may be queued, being read or ready.
	maxRecalls = 1 << 18
)

// A recall is one file that a transfer has asked to have read from tape.
type recall struct {
	file
	dataset catalog.Name
	// chunks has the chunks that were asked for, by page. Several entries may have this file's content.
	chunks     map[chunk.Hash]ranges.Set
	firstAsked time.Time
	lastAsked  time.Time
	stage      stage
	// failure is the reason for the stage failed.
	failure error
}

func (rc *recall) key() string      { return rowKey(rc.dataset, rc.Entry.Hash) }
func (rc *recall) fileName() string { return recalledName(rc.dataset, rc.Entry.Hash) }

// pages returns the pages that list the entries that were asked for. The caller holds the lock.
func (rc *recall) pages() []chunk.Hash { return slices.Collect(maps.Keys(rc.chunks)) }

// A stage says how far a recall has got.
type stage int

const (
	queued  stage = iota // The recall waits for a drive.
	reading              // A drive is reading the file, or the recalled file is being deleted.
	ready                // The file is on disk, has been hashed, and can be sent.
	failed               // Requests get the failure, until the recall lapses.
)

// recalls is the part of an Archive that reads files from tape for transfers. Recalled files are kept in a folder of
// their own, apart from the replicas, and do not count as a copy.
type recalls struct {
	archive *Archive
	// path is the folder for recalled files.
	path   string
	signal wake.Signal // Wakes a drive.

	lock sync.Mutex
	// byKey has the recalls, under rowKey(dataset, content hash).
	byKey map[string]*recall
	// offered has the chunks that are ready, under rowKey(dataset, page hash).
	offered map[string]ranges.Set
	// busyVolumes marks the volumes that a drive is reading.
	busyVolumes map[string]bool
	// batchTime is a moving average of how long a batch takes to recall.
	batchTime time.Duration
}

func newRecalls(a *Archive) *recalls {
	return &recalls{
		archive:     a,
		path:        filepath.Join(a.Root.Path, ".ferry-recall", a.Self.String()),
		signal:      wake.New(),
		byKey:       map[string]*recall{},
		offered:     map[string]ranges.Set{},
		busyVolumes: map[string]bool{},
		batchTime:   a.config.Wait.Duration,
	}
}

// Offer returns the chunks of a page that can be recalled, and the chunks that have been recalled. It includes the bad
// copies, because a bad copy may be the last copy and may yet be read correctly.
func (r *recalls) Offer(name catalog.Name, page chunk.Hash) (taped, ready ranges.Set) {
	taped = r.archive.Taped(name, page).Union(r.archive.badChunks(name, page))
	if len(taped) == 0 {
		return nil, nil
	}

	r.lock.Lock()
	defer r.lock.Unlock()
	return taped, r.offered[rowKey(name, page)]
}

// Open opens a recalled file by its content hash. It returns [fs.ErrNotExist] if the file is not ready.
func (r *recalls) Open(name catalog.Name, hash chunk.Hash) (disk.File, error) {
	r.lock.Lock()
	rc := r.byKey[rowKey(name, hash)]
	isReady := rc != nil && rc.stage == ready
	r.lock.Unlock()
	if !isReady {
		return nil, fs.ErrNotExist
	}

	dir, err := r.archive.Root.Disk.Open(r.path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Open(rc.fileName(), os.O_RDONLY, 0)
}

// Wait estimates how long a new recall would take. It assumes one batch for each volume that is ahead in the queue.
func (r *recalls) Wait() time.Duration {
	r.lock.Lock()
	defer r.lock.Unlock()

	volumes := map[string]bool{}
	for _, rc := range r.byKey {
		if rc.stage == queued || rc.stage == reading {
			volumes[rc.Volume] = true
		}
	}
	batches := 1 + len(volumes)/max(r.archive.config.Drives, 1)
	return min(r.batchTime*time.Duration(batches), link.MaxCost)
}

// Recall queues the files of some parts for recall, and does not wait for them. The caller must repeat the call for as
// long as it wants the files. Recall returns the parts that cannot be recalled, and the reason for the last of them.
func (r *recalls) Recall(name catalog.Name, parts []catalogdb.Part) (failures []catalogdb.Part, reason error) {
	for _, part := range parts {
		page, err := r.archive.Catalog.Page(name, part.Page)
		if err != nil {
			failures = append(failures, part)
			reason = err
			continue
		}

		var failedChunks ranges.Set
		for _, run := range part.Chunks {
			for item := range page.Items(run) {
				if err := r.recallItem(name, item); err != nil {
					failedChunks = failedChunks.Union(ranges.Of(item.Chunks))
					reason = fmt.Errorf("%q cannot be recalled from tape: %w", item.Path, err)
				}
			}
		}
		if len(failedChunks) > 0 {
			failures = append(failures, catalogdb.Part{Page: part.Page, Chunks: failedChunks})
		}
	}
	return failures, reason
}

// recallItem starts or renews the recall of one entry.
func (r *recalls) recallItem(name catalog.Name, item manifest.Item) error {
	row, found, err := files.Get(r.archive.DB, rowKey(name, item.Hash))
	if err != nil {
		return err
	}

	offered, err := r.startOrRenew(name, item, row, found)
	if offered {
		r.archive.Site.OfferChanged(name, item.Page)
	}
	return err
}

// startOrRenew records a request for an entry, given the entry's row in the index. It returns true if the entry is
// newly offered, which happens if its content has already been recalled for another entry.
func (r *recalls) startOrRenew(name catalog.Name, item manifest.Item, row file, found bool) (offered bool, _ error) {
	r.lock.Lock()
	defer r.lock.Unlock()

	key := rowKey(name, item.Hash)
	rc := r.byKey[key]
	if rc == nil {
		switch {
		case !row.mayRecall():
			return false, ErrWrong
		case !found || !r.archive.Exists():
			return false, errors.New("the archive does not have it")
		case len(r.byKey) >= maxRecalls:
			return false, fmt.Errorf("the site is at the limit of %d recalls", maxRecalls)
		}
		rc = &recall{file: row, dataset: name, chunks: map[chunk.Hash]ranges.Set{}, firstAsked: time.Now()}
		r.byKey[key] = rc
		r.signal.Notify()
	}
	if rc.stage == failed {
		return false, rc.failure
	}

	isNewEntry := !rc.chunks[item.Page].Covers(item.Chunks)
	rc.chunks[item.Page] = rc.chunks[item.Page].Union(ranges.Of(item.Chunks))
	rc.lastAsked = time.Now()
	if isNewEntry && rc.stage == ready {
		r.startOffering(rc)
		return true, nil
	}
	return false, nil
}

// startOffering adds a recalled file's chunks to the chunks that are ready. The caller holds the lock.
func (r *recalls) startOffering(rc *recall) {
	for page, chunks := range rc.chunks {
		key := rowKey(rc.dataset, page)
		r.offered[key] = r.offered[key].Union(chunks)
	}
}

// stopOffering undoes startOffering. The caller holds the lock.
func (r *recalls) stopOffering(rc *recall) {
	for page, chunks := range rc.chunks {
		key := rowKey(rc.dataset, page)
		r.offered[key] = r.offered[key].Subtract(chunks)
		if len(r.offered[key]) == 0 {
			delete(r.offered, key)
		}
	}
}

// deleteFile deletes a recall's file from disk, and gives the file's room back to the quota.
func (r *recalls) deleteFile(rc *recall) {
	if dir, err := r.archive.Root.Disk.Open(r.path); err == nil {
		defer dir.Close()
		_ = dir.Remove(rc.fileName()) // A failed recall may have left no file.
	}
	r.archive.Site.GiveBack(rc.dataset.Scope(), rc.Entry.Size)
}

// DeleteUnwanted makes room on disk, by deleting the recalled files that are no longer wanted.
func (r *recalls) DeleteUnwanted() { r.expire(wantedFor) }

// expire deletes the recalled files that nobody has asked for within keep, and drops the queued and failed recalls
// that are no longer wanted. It reports whether any recall remains.
func (r *recalls) expire(keep time.Duration) (anyLeft bool) {
	var expired []*recall

	r.lock.Lock()
	for key, rc := range r.byKey {
		idle := time.Since(rc.lastAsked)
		switch {
		case rc.stage == ready && idle > keep:
			// The recall stays in the map, so that no drive writes the file again while it is being deleted.
			rc.stage = reading
			r.stopOffering(rc)
			expired = append(expired, rc)
		case (rc.stage == queued || rc.stage == failed) && idle > wantedFor:
			delete(r.byKey, key)
		}
	}
	anyLeft = len(r.byKey) > len(expired)
	r.lock.Unlock()

	for _, rc := range expired {
		r.deleteFile(rc)

		r.lock.Lock()
		delete(r.byKey, rc.key())
		changedPages := rc.pages()
		r.lock.Unlock()

		r.archive.Site.OfferChanged(rc.dataset, changedPages...)
	}
	return anyLeft
}
