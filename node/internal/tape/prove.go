package tape

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/units"
)

// maxQueued is the most files that a readQueue gathers before it sorts them and reads them back.
const maxQueued = 1 << 16

// Prove asks the archive about some parts of a dataset, and returns two sets of chunks for each part:
//
//   - confirmed has the chunks of the copies that the status command reports as archived now.
//   - proven has the confirmed chunks whose bytes are known to be right. Either the copy has been read back and hashed
//     since it was written, or the archive gave a matching checksum of its own. Empty files are always proven.
//
// If readBack is set, Prove first recalls and hashes the copies that are not proven. It stores the result of each
// batch, so an interrupted proof keeps its progress. A file that cannot be read back is logged and stays unproven;
// that is not an error.
func (a *Archive) Prove(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, readBack bool,
) (confirmed, proven []ranges.Set, err error) {
	confirmed = make([]ranges.Set, len(parts))
	proven = make([]ranges.Set, len(parts))
	if !a.Has(name) {
		return confirmed, proven, nil
	}

	var unproven *readQueue
	if readBack {
		unproven = a.newReadQueue(name, func(item manifest.Item, err error) {
			if err != nil && ctx.Err() == nil {
				a.Log.Warn("cannot read a file back from the archive",
					"dataset", name, "path", item.Path, "reason", err)
			}
		})
	}
	found, err := a.findProof(ctx, name, parts, unproven)
	if err != nil {
		return confirmed, proven, err
	}

	if readBack && unproven.used {
		if err := unproven.flush(ctx); err != nil {
			return confirmed, proven, err
		}
		// Reading back takes long and changes the answer, so the archive is asked again.
		found, err = a.findProof(ctx, name, parts, nil)
		if err != nil {
			return confirmed, proven, err
		}
	}

	for i, part := range parts {
		confirmed[i] = part.Chunks.Intersect(found.confirmed[part.Page])
		proven[i] = part.Chunks.Intersect(found.proven[part.Page])
	}
	return confirmed, proven, nil
}

// A proof has the confirmed and the proven chunks of a dataset, by page.
type proof struct {
	confirmed map[chunk.Hash]ranges.Set
	proven    map[chunk.Hash]ranges.Set
}

// findProof runs the status command for some parts, and sorts their copies into confirmed and proven. Unless unproven
// is nil, it adds the copies that should be read back to that queue.
func (a *Archive) findProof(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, unproven *readQueue,
) (proof, error) {
	p := proof{confirmed: map[chunk.Hash]ranges.Set{}, proven: map[chunk.Hash]ranges.Set{}}
	err := a.eachArchived(ctx, name, parts, func(item manifest.Item, f file, r report) error {
		chunks := ranges.Of(item.Chunks)
		if !f.Bad {
			p.confirmed[item.Page] = p.confirmed[item.Page].Union(chunks)
		}
		if item.Size == 0 || f.provenBy(r) {
			p.proven[item.Page] = p.proven[item.Page].Union(chunks)
			return nil
		}

		if unproven != nil && f.mayRecall() {
			return unproven.add(ctx, item, f)
		}
		return nil
	})
	return p, err
}

// ReadBack recalls and hashes every file of a dataset that is in the archive, whether it is proven, unproven or marked
// bad. It calls read once for each distinct content. The error is nil, [ErrWrong], or the reason why the file could
// not be read.
func (a *Archive) ReadBack(ctx context.Context, name catalog.Name, read func(manifest.Item, error)) error {
	parts, err := kv.Collect(a.Catalog.Parts(name))
	if err != nil {
		return err
	}

	sawBad := false
	queue := a.newReadQueue(name, read)
	err = a.eachArchived(ctx, name, parts, func(item manifest.Item, f file, _ report) error {
		if item.Size == 0 {
			return nil
		}
		sawBad = sawBad || f.Bad
		return queue.add(ctx, item, f)
	})
	if err != nil {
		return err
	}
	if err := queue.flush(ctx); err != nil {
		return err
	}
	if !sawBad {
		return nil
	}

	// The files whose bad marks were cleared count again once the archive has confirmed them.
	return a.Audit(ctx, name, func(manifest.Item) {})
}

// eachArchived runs the status command for the entries of some parts that are in the index, including the bad copies.
// It calls visit for each entry that the command reports as archived.
func (a *Archive) eachArchived(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, visit func(manifest.Item, file, report) error,
) error {
	inIndex := func(item manifest.Item) bool {
		if item.Size == 0 {
			return a.Taped(name, item.Page).Covers(item.Chunks)
		}
		_, found, _ := files.Get(a.DB, rowKey(name, item.Hash)) // A row that cannot be read does not count.
		return found
	}

	return a.inBatches(name, parts, inIndex, func(items []manifest.Item) error {
		reports, err := a.refreshStatus(ctx, name, items)
		if err != nil {
			return err
		}

		for i, item := range items {
			f, found, err := files.Get(a.DB, rowKey(name, item.Hash))
			if err != nil {
				return err
			}
			if reports[i].State != archived || !found && item.Size > 0 {
				continue
			}
			if err := visit(item, f, reports[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

// provenBy reports whether a copy is proven, given the status command's latest report on it. A matching checksum is
// not enough if the latest recall failed.
func (f file) provenBy(r report) bool {
	hasChecksum := r.checksum() != "" && f.Entry.Adler32 != 0
	return !f.Bad && (f.Proven || hasChecksum && f.Failures == 0)
}

// A readQueue gathers files of one dataset, and reads them back in order of volume and position.
type readQueue struct {
	archive *Archive
	dataset catalog.Name
	// read is called with the result of each file.
	read func(manifest.Item, error)
	// queued has the files that are waiting, by content hash.
	queued map[chunk.Hash]*target
	// used is set once a file has been added.
	used bool
}

func (a *Archive) newReadQueue(name catalog.Name, read func(manifest.Item, error)) *readQueue {
	return &readQueue{archive: a, dataset: name, read: read, queued: map[chunk.Hash]*target{}}
}

// add queues a file. If the queue is then full, add reads back all the queued files.
func (q *readQueue) add(ctx context.Context, item manifest.Item, f file) error {
	q.used = true
	if q.queued[item.Hash] == nil {
		q.queued[item.Hash] = &target{file: f, dataset: q.dataset, done: func(err error) { q.read(item, err) }}
	}
	if len(q.queued) < maxQueued {
		return nil
	}
	return q.flush(ctx)
}

// flush reads back the queued files.
func (q *readQueue) flush(ctx context.Context) error {
	targets := make([]*target, 0, len(q.queued))
	for _, t := range q.queued {
		targets = append(targets, t)
	}
	clear(q.queued)
	slices.SortFunc(targets, func(a, b *target) int {
		return cmp.Or(
			cmp.Compare(a.Volume, b.Volume),
			cmp.Compare(a.Position, b.Position),
			cmp.Compare(a.Entry.Path, b.Entry.Path),
		)
	})

	for len(targets) > 0 {
		done, err := q.archive.readBatch(ctx, targets)
		if err != nil {
			return err
		}
		targets = targets[done:]
	}
	return nil
}

// readBatch reads back one batch from the start of targets, and returns the number of files in the batch. The files are
// recalled into the scratch folder, which no quota covers, and are deleted as soon as the batch has been hashed.
func (a *Archive) readBatch(ctx context.Context, targets []*target) (int, error) {
	if err := a.scratchLock.acquire(ctx); err != nil {
		return 0, err
	}
	defer a.scratchLock.release()

	a.emptyFolder(a.scratchPath())
	defer a.emptyFolder(a.scratchPath())

	free, err := a.scratchRoom()
	if err != nil {
		return 0, err
	}
	first := targets[0]
	if first.Entry.Size > free {
		first.done(fmt.Errorf("reading it back needs %s free in %s", units.Size(first.Entry.Size), a.Root.Path))
		return 1, nil
	}

	// Half of the free room is left for the transfers that are running.
	room := min(batchBytes, free/2) - first.Entry.Size
	count := 1
	for _, t := range targets[1:min(len(targets), a.config.Batch)] {
		if t.Volume != first.Volume || t.Entry.Size > room {
			break
		}
		room -= t.Entry.Size
		count++
	}

	a.recallInto(ctx, a.scratchPath(), targets[:count], func() {})
	return count, context.Cause(ctx)
}

func (a *Archive) scratchPath() string { return a.path + "-scratch" }

// scratchRoom returns the free bytes on the disk of the scratch folder.
func (a *Archive) scratchRoom() (int64, error) {
	dir, err := a.makeFolder(a.scratchPath())
	if err != nil {
		return 0, err
	}
	defer dir.Close()

	space, err := dir.Space()
	return space.ForData(), err
}

// clearScratch deletes the files that a crash left in the scratch folder.
func (a *Archive) clearScratch() {
	select {
	case a.scratchLock <- struct{}{}:
		a.emptyFolder(a.scratchPath())
		a.scratchLock.release()
	default: // A batch is being read, and it emptied the folder when it began.
	}
}
