package tape

import (
	"cmp"
	"context"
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
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/transfer"
)

const (
	// A file that nobody has asked for in so long is not recalled, or may make way. It is deleted after keepRecalled.
	unwanted, keepRecalled = 3 * transfer.RenewRecall, 10 * time.Minute
	// A batch ends at so many bytes, so that it can be sent while the next is read.
	batchBytes = 8 << 30
	// maxRecalls is the most files that are waiting or recalled.
	maxRecalls = 1 << 18
)

// A want is a file that someone has asked for. Recalled files lie apart from the replicas, and count as no copy.
type want struct {
	file
	dataset      catalog.Name
	items        map[chunk.Hash]ranges.Set // by page
	first, asked time.Time
	stage        stage
	failure      error
}

var errWrong = errors.New("it came back with other bytes than were published")

type stage int

const (
	queued stage = iota
	reading
	ready
	failed
)

type recalls struct {
	archive *Archive
	path    string
	wake    bell.Bell

	lock    sync.Mutex
	wants   map[string]*want      // by key
	offered map[string]ranges.Set // by the key of a page
	mounted map[string]bool       // the volumes that are being read
	each    time.Duration         // that a batch takes
}

func newRecalls(a *Archive) *recalls {
	return &recalls{
		archive: a, path: filepath.Join(a.Root.Path, ".ferry-recall", a.Self.String()), wake: bell.New(), each: a.config.Wait.Duration,
		wants: map[string]*want{}, offered: map[string]ranges.Set{}, mounted: map[string]bool{},
	}
}

func (w *want) name() string { return folder(w.dataset) + "-" + w.Entry.Hash.String() }

// Offer implements [transfer.Archive].
func (r *recalls) Offer(name catalog.Name, page chunk.Hash) (taped, ready ranges.Set) {
	if taped = r.archive.Taped(name, page); len(taped) == 0 {
		return nil, nil
	}
	r.lock.Lock()
	defer r.lock.Unlock()
	return taped, r.offered[key(name, page)]
}

// Open implements [transfer.Archive].
func (r *recalls) Open(name catalog.Name, hash chunk.Hash) (disk.File, error) {
	r.lock.Lock()
	w := r.wants[key(name, hash)]
	there := w != nil && w.stage == ready
	r.lock.Unlock()
	if !there {
		return nil, fs.ErrNotExist
	}
	return r.open(w)
}

func (r *recalls) open(w *want) (disk.File, error) {
	dir, err := r.archive.Root.Disk.Open(r.path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Open(w.name(), os.O_RDONLY, 0)
}

// Wait implements [transfer.Archive].
func (r *recalls) Wait() time.Duration {
	r.lock.Lock()
	defer r.lock.Unlock()
	volumes := map[string]bool{}
	for _, w := range r.wants {
		if w.stage <= reading {
			volumes[w.Volume] = true
		}
	}
	return min(r.each*time.Duration(1+len(volumes)/max(r.archive.config.Drives, 1)), link.MaxCost)
}

// Recall implements [transfer.Archive].
func (r *recalls) Recall(name catalog.Name, parts []catalogdb.Part) (failures []catalogdb.Part, reason error) {
	for _, part := range parts {
		failure := catalogdb.Part{Page: part.Page}
		page, err := r.archive.Catalog.Page(name, part.Page)
		if err != nil {
			failures, reason = append(failures, part), err
			continue
		}
		for _, run := range part.Chunks {
			for item := range page.Items(run) {
				if err := r.ask(name, item); err != nil {
					failure.Chunks, reason = failure.Chunks.Union(ranges.Of(item.Chunks)), fmt.Errorf("%q cannot be recalled from tape: %w", item.Path, err)
				}
			}
		}
		if len(failure.Chunks) > 0 {
			failures = append(failures, failure)
		}
	}
	return failures, reason
}

func (r *recalls) ask(name catalog.Name, item manifest.Item) error {
	f, found, err := files.Get(r.archive.DB, key(name, item.Hash))
	r.lock.Lock()
	w := r.wants[key(name, item.Hash)]
	switch {
	case w != nil:
	case f.Bad:
		err = errWrong
	case err != nil || !found || !r.archive.Exists():
		err = cmp.Or(err, errors.New("it is not there"))
	case len(r.wants) >= maxRecalls:
		err = fmt.Errorf("the site is at the limit of %d recalls", maxRecalls)
	default:
		w = &want{file: f, dataset: name, items: map[chunk.Hash]ranges.Set{}, first: time.Now()}
		r.wants[key(name, item.Hash)] = w
		r.wake.Ring()
	}
	news := w != nil && !w.items[item.Page].Covers(item.Chunks)
	if w != nil && w.stage == failed {
		err = w.failure
	} else if w != nil {
		w.items[item.Page], w.asked = w.items[item.Page].Union(ranges.Of(item.Chunks)), time.Now()
	}
	news = news && w.stage == ready
	if news {
		r.offer(w, ranges.Set.Union)
	}
	r.lock.Unlock()
	if news {
		r.archive.Site.Recalled(name, item.Page)
	}
	return err
}

// offer adds a file to what is offered or takes it away, and returns its pages. It is called with the lock held.
func (r *recalls) offer(w *want, change func(ranges.Set, ranges.Set) ranges.Set) []chunk.Hash {
	for page, chunks := range w.items {
		k := key(w.dataset, page)
		if r.offered[k] = change(r.offered[k], chunks); len(r.offered[k]) == 0 {
			delete(r.offered, k)
		}
	}
	return slices.Collect(maps.Keys(w.items))
}

// Read recalls what is asked for, until ctx ends.
func (r *recalls) Read(ctx context.Context) {
	r.empty()
	defer r.empty()
	var drives sync.WaitGroup
	for range r.archive.config.Drives {
		drives.Go(func() { r.drive(ctx) })
	}
	drives.Wait()
}

func (r *recalls) empty() {
	if dir, err := r.archive.Root.Disk.Open(r.path); err == nil {
		defer dir.Close()
		for entry, err := range dir.List() {
			if err == nil {
				_ = dir.Remove(entry.Name) // or else the next start tries
			}
		}
	}
}

func (r *recalls) drive(ctx context.Context) {
	var volume string
	for pause := time.Duration(0); r.wake.Wait(ctx, pause); {
		if pause > 0 {
			bell.Sleep(ctx, 50*time.Millisecond) // for the rest of the request
		}
		busy := r.forget(keepRecalled)
		batch := r.claim(volume)
		if pause = 24 * time.Hour; busy {
			pause = transfer.RenewRecall
		}
		if len(batch) > 0 {
			r.wake.Ring() // another drive may have something to do
			if volume = batch[0].Volume; r.fetch(ctx, batch) {
				pause = 0
			} else {
				bell.Sleep(ctx, transfer.RenewRecall)
			}
		}
	}
}

// claim takes the next batch: from the volume that is mounted while that has any, and else from the one that has
// been wanted longest.
func (r *recalls) claim(mounted string) (batch []*want) {
	r.lock.Lock()
	defer r.lock.Unlock()
	var oldest *want
	byVolume := map[string][]*want{}
	for _, w := range r.wants {
		if w.stage == queued && (!r.mounted[w.Volume] || w.Volume == "") {
			if byVolume[w.Volume] = append(byVolume[w.Volume], w); oldest == nil || w.first.Before(oldest.first) {
				oldest = w
			}
		}
	}
	if oldest == nil {
		return nil
	} else if len(byVolume[mounted]) == 0 {
		mounted = oldest.Volume
	}
	all := byVolume[mounted]
	slices.SortFunc(all, func(a, b *want) int {
		return cmp.Or(cmp.Compare(a.Position, b.Position), a.first.Compare(b.first), cmp.Compare(a.Entry.Path, b.Entry.Path))
	})
	var bytes int64
	for _, w := range all {
		if len(batch) < r.archive.config.Batch && bytes < batchBytes && w.dataset.Scope() == all[0].dataset.Scope() {
			batch, bytes, w.stage = append(batch, w), bytes+w.Entry.Size, reading
		}
	}
	r.mounted[mounted] = true
	return batch
}

// fetch recalls as much of a batch as there is room for, and reports whether that was any.
func (r *recalls) fetch(ctx context.Context, batch []*want) bool {
	a, group := r.archive, batch[0].dataset.Scope()
	var bytes int64
	for _, w := range batch {
		bytes += w.Entry.Size
	}
	room, short := a.Site.Borrow(ctx, group, bytes)
	var requests []request
	for _, w := range batch {
		if w.Entry.Size > room {
			break
		}
		next := requestFor(w.dataset, &w.Entry)
		next.Location, next.Volume = text.Path(filepath.Join(r.path, w.name())), w.Volume
		requests, room = append(requests, next), room-w.Entry.Size
	}
	a.Site.GiveBack(group, room)
	start := time.Now()
	runErr := r.run(ctx, requests)
	r.putBack(batch, len(requests), short, time.Since(start))
	for _, w := range batch[:len(requests)] {
		r.settle(w, r.check(ctx, w, runErr))
	}
	return len(requests) > 0
}

func (r *recalls) run(ctx context.Context, requests []request) error {
	a := r.archive
	if len(requests) == 0 {
		return nil
	} else if err := a.Root.Online(); err != nil {
		return err
	}
	dir, err := a.Root.Disk.Make(r.path, 0o700)
	if err == nil {
		_ = dir.Close()
		_, err = a.run(ctx, a.config.Recall, requests)
	}
	return err
}

// putBack queues again the files of a batch for which there was no room. They fail if no file that is being sent
// could make room.
func (r *recalls) putBack(batch []*want, read int, short error, took time.Duration) {
	r.lock.Lock()
	defer r.lock.Unlock()
	if delete(r.mounted, batch[0].Volume); read > 0 {
		r.each = (r.each + 3*took) / 4
	}
	for _, w := range batch[read:] {
		if w.stage = queued; read == 0 && len(r.offered) == 0 && w == batch[0] {
			w.stage, w.failure = failed, short
		}
	}
}

// check hashes a file that should have been recalled. One that came back wrong no longer counts as on tape.
func (r *recalls) check(ctx context.Context, w *want, runErr error) error {
	a := r.archive
	recalled, err := r.open(w)
	if err != nil {
		return cmp.Or(runErr, errors.New("the recall command did not bring it"))
	}
	defer recalled.Close()
	info, err := recalled.Stat()
	var digest chunk.Digest
	if err == nil && info.Size == w.Entry.Size {
		keep := func(id chunk.Hash, data []byte) error { return a.Catalog.Keep(w.dataset, id, data) }
		digest, err = a.Cargo.Digest(ctx, chunk.Digester{Keep: keep}, recalled, info.Size)
	}
	if err != nil || digest.Hash == w.Entry.Hash {
		return err
	} else if runErr != nil {
		return runErr
	}
	a.Log.Warn("a file came back wrong from the archive, and no longer counts as being there", "dataset", w.dataset, "path", w.Entry.Path)
	bad := w.file
	bad.Bad = true
	err = cmp.Or(files.Save(a.DB, key(w.dataset, w.Entry.Hash), bad), a.uncount(w.dataset, []chunk.Hash{w.Entry.Hash}))
	a.Site.Changed(w.dataset)
	return cmp.Or(err, errWrong)
}

func (r *recalls) settle(w *want, err error) {
	if err != nil {
		r.remove(w)
	}
	var touched []chunk.Hash
	r.lock.Lock()
	if w.stage, w.failure, w.asked = failed, err, time.Now(); err == nil {
		w.stage, touched = ready, r.offer(w, ranges.Set.Union)
	} else if errors.Is(err, errWrong) { // the database says so, until it is archived again
		delete(r.wants, key(w.dataset, w.Entry.Hash))
	}
	r.lock.Unlock()
	r.archive.Site.Recalled(w.dataset, touched...)
}

func (r *recalls) remove(w *want) {
	if dir, err := r.archive.Root.Disk.Open(r.path); err == nil {
		defer dir.Close()
		_ = dir.Remove(w.name()) // it may never have come
	}
	r.archive.Site.GiveBack(w.dataset.Scope(), w.Entry.Size)
}

// Shed deletes the recalled files that nobody wants any more.
func (r *recalls) Shed() { r.forget(unwanted) }

// forget drops the wants that have lapsed, keeping recalled files for so long, and reports whether any are left.
func (r *recalls) forget(keep time.Duration) bool {
	var going []*want
	r.lock.Lock()
	for k, w := range r.wants {
		if idle := time.Since(w.asked); w.stage == ready && idle > keep {
			going, w.stage = append(going, w), reading // so that it is not recalled while it is being removed
			r.offer(w, ranges.Set.Subtract)
		} else if (w.stage == queued || w.stage == failed) && idle > unwanted {
			delete(r.wants, k)
		}
	}
	left := len(r.wants) > len(going)
	r.lock.Unlock()
	for _, w := range going {
		r.remove(w)
		r.lock.Lock()
		delete(r.wants, key(w.dataset, w.Entry.Hash))
		touched := slices.Collect(maps.Keys(w.items))
		r.lock.Unlock()
		r.archive.Site.Recalled(w.dataset, touched...)
	}
	return left
}
