package tape

import (
	"cmp"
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
	// A file that nobody has asked for in so long is not recalled, or may make way. It is deleted after keepRecalled.
	unwanted, keepRecalled = 3 * transfer.RenewRecall, 10 * time.Minute
	// A batch ends at so many bytes, so that it can be sent while the next is read.
	batchBytes = 8 << 30
	// maxRecalls is the most files that are waiting or recalled.
	maxRecalls = 1 << 18
)

// A recall is a file that someone has asked for. Recalled files lie apart from the replicas, and count as no copy.
type recall struct {
	file
	dataset      catalog.Name
	items        map[chunk.Hash]ranges.Set // by page
	first, asked time.Time
	stage        stage
	failure      error
}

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
	wake    wake.Signal

	lock    sync.Mutex
	wants   map[string]*recall    // by key
	offered map[string]ranges.Set // by the key of a page
	mounted map[string]bool       // the volumes that are being read
	each    time.Duration         // that a batch takes
}

func newRecalls(a *Archive) *recalls {
	return &recalls{
		archive: a, path: filepath.Join(a.Root.Path, ".ferry-recall", a.Self.String()), wake: wake.New(), each: a.config.Wait.Duration,
		wants: map[string]*recall{}, offered: map[string]ranges.Set{}, mounted: map[string]bool{},
	}
}

func (w *recall) name() string { return recalledName(w.dataset, w.Entry.Hash) }

// Offer implements [transfer.Archive]. It includes the bad copies, which may be the last and may yet come back right.
func (r *recalls) Offer(name catalog.Name, page chunk.Hash) (taped, ready ranges.Set) {
	taped = r.archive.Taped(name, page).Union(r.archive.badChunks(name, page))
	if len(taped) == 0 {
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

func (r *recalls) open(w *recall) (disk.File, error) {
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
	case !f.mayRecall():
		err = ErrWrong
	case err != nil || !found || !r.archive.Exists():
		err = cmp.Or(err, errors.New("it is not there"))
	case len(r.wants) >= maxRecalls:
		err = fmt.Errorf("the site is at the limit of %d recalls", maxRecalls)
	default:
		w = &recall{file: f, dataset: name, items: map[chunk.Hash]ranges.Set{}, first: time.Now()}
		r.wants[key(name, item.Hash)] = w
		r.wake.Notify()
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
func (r *recalls) offer(w *recall, change func(ranges.Set, ranges.Set) ranges.Set) []chunk.Hash {
	for page, chunks := range w.items {
		k := key(w.dataset, page)
		r.offered[k] = change(r.offered[k], chunks)
		if len(r.offered[k]) == 0 {
			delete(r.offered, k)
		}
	}
	return slices.Collect(maps.Keys(w.items))
}

func (r *recalls) remove(w *recall) {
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
	var going []*recall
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
