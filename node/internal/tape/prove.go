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

// maxQueued is how many files are sorted by volume and position at a time, to be read back.
const maxQueued = 1 << 16

// Prove asks the archive about some parts of a dataset. For each part it returns the chunks that the archive confirms
// just now, and those of them that are proven: they have been read back and hashed since they were written, or the
// archive gave a matching checksum of its own. Empty files are proven.
//
// If readBack is set, Prove first recalls and hashes the files that are not proven, and remembers each batch as it
// ends. A file that cannot be read back is logged and left unproven; that is not an error.
func (a *Archive) Prove(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, readBack bool,
) (confirmed, proven []ranges.Set, err error) {
	confirmed = make([]ranges.Set, len(parts))
	proven = make([]ranges.Set, len(parts))
	if !a.Has(name) {
		return confirmed, proven, nil
	}

	unproven := a.newReadQueue(name, func(item manifest.Item, err error) {
		if err != nil && ctx.Err() == nil {
			a.Log.Warn("cannot read a file back from the archive", "dataset", name, "path", item.Path, "reason", err)
		}
	})
	var confirmedByPage, provenByPage map[chunk.Hash]ranges.Set
	tally := func(item manifest.Item, f file, r report) error {
		isProven := item.Size == 0 || f.provenBy(r)
		if !f.Bad {
			confirmedByPage[item.Page] = confirmedByPage[item.Page].Union(ranges.Of(item.Chunks))
		}
		if isProven {
			provenByPage[item.Page] = provenByPage[item.Page].Union(ranges.Of(item.Chunks))
		}
		if readBack && !isProven && f.mayRecall() {
			return unproven.add(ctx, item, f)
		}
		return nil
	}

	// Reading back takes long and changes the answer, so the archive is asked again afterwards.
	for {
		confirmedByPage, provenByPage = map[chunk.Hash]ranges.Set{}, map[chunk.Hash]ranges.Set{}
		if err := a.eachArchived(ctx, name, parts, tally); err != nil {
			return confirmed, proven, err
		}
		if !readBack || !unproven.used {
			break
		}
		if err := unproven.flush(ctx); err != nil {
			return confirmed, proven, err
		}
		readBack = false
	}

	for i, part := range parts {
		confirmed[i] = part.Chunks.Intersect(confirmedByPage[part.Page])
		proven[i] = part.Chunks.Intersect(provenByPage[part.Page])
	}
	return confirmed, proven, nil
}

// ReadBack recalls and hashes every file of a dataset that is in the archive, whether it is proven, unproven or marked
// bad. It tells read of each content once, with [ErrWrong] or the reason why the file could not be read.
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
	if err := queue.flush(ctx); err != nil || !sawBad {
		return err
	}

	// The files whose bad marks were cleared count again once the archive has confirmed them.
	return a.Audit(ctx, name, func(manifest.Item) {})
}

// eachArchived asks the status command about those entries of some parts that this site has put in the archive, and
// calls visit for each that is there. The files that are marked bad are among them.
func (a *Archive) eachArchived(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, visit func(manifest.Item, file, report) error,
) error {
	known := func(item manifest.Item) bool {
		if item.Size == 0 {
			return a.Taped(name, item.Page).Covers(item.Chunks)
		}
		_, found, _ := files.Get(a.DB, key(name, item.Hash)) // A row that cannot be read does not count.
		return found
	}

	return a.inBatches(name, parts, known, func(items []manifest.Item) error {
		reports, err := a.refreshStatus(ctx, name, items)
		if err != nil {
			return err
		}

		for i, item := range items {
			f, found, err := files.Get(a.DB, key(name, item.Hash))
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

// provenBy reports whether a copy is proven, given what the status command has just said of it. A checksum does not
// outweigh a recall that failed.
func (f file) provenBy(r report) bool {
	hasChecksum := r.checksum() != "" && f.Entry.Adler32 != 0
	return !f.Bad && (f.Proven || hasChecksum && f.Failures == 0)
}

// A readQueue gathers files of one dataset, and reads them back in order of volume and position.
type readQueue struct {
	archive *Archive
	dataset catalog.Name
	read    func(manifest.Item, error)
	queued  map[chunk.Hash]*target
	// used is set once a file has been added.
	used bool
}

func (a *Archive) newReadQueue(name catalog.Name, read func(manifest.Item, error)) *readQueue {
	return &readQueue{archive: a, dataset: name, read: read, queued: map[chunk.Hash]*target{}}
}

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
			cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Position, b.Position), cmp.Compare(a.Entry.Path, b.Entry.Path))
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

// readBatch reads back as many of the first targets as make one batch, and returns how many that was. The batch lies
// in the scratch folder, which is outside the quota, only until it has been hashed.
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
	default: // The batch that is being read has emptied the folder.
	}
}

// A semaphore admits one goroutine. Unlike a mutex, it may be held while a command runs.
type semaphore chan struct{}

func newSemaphore() semaphore { return make(semaphore, 1) }

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s semaphore) release() { <-s }
