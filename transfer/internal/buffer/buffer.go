// Package buffer keeps what a hop relays for a little while, so that a stretch which several
// destinations want is fetched once. Nothing in it is verified, synced or counted as a copy.
package buffer

import (
	"container/list"
	"errors"
	"path/filepath"
	"slices"
	"sort"
	"strconv"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const (
	maxStretches = 16384
	// linger is how long a dataset's stretches outlast the last request for it.
	linger = 10 * time.Second
	// A stretch that some destination has not had gives way to new ones only once it is stale, and
	// goes in any case when it is old, lest a damaged one be served for ever.
	stale, old = time.Minute, 10 * time.Minute
	// rest is how long the buffer is not used after its disk has failed.
	rest = time.Minute
)

// ErrUnusable is the cause when the buffer's own disk fails.
var ErrUnusable = errors.New("its buffer cannot be used")

// A Buffer is a hidden folder in a storage root.
type Buffer struct {
	root    posix.Root
	name    string
	content content.Handler

	mu       sync.Mutex
	dir      disk.Dir // nil while the buffer is empty
	datasets map[catalog.Name]*dataset
	order    list.List // of *Stretch, the oldest first
	used     int64
	serial   int
	failed   time.Time
}

// A dataset is what the buffer has of one, and for whom.
type dataset struct {
	pages        map[chunk.Hash][]*Stretch // in order
	destinations map[peer.ID]time.Time
	loans        int
	sweep        *time.Timer
}

// New returns a node's buffer, having removed what a crash may have left in it.
func New(root posix.Root, owner peer.ID, handler content.Handler) *Buffer {
	b := &Buffer{root: root, content: handler, datasets: map[catalog.Name]*dataset{}}
	b.name = manifest.Reserved + "-relay-" + chunk.Sum([]byte(owner)).String()[:8]
	if dir, err := root.Disk.Open(filepath.Join(root.Path, b.name)); err == nil {
		b.dir = dir
		for entry, err := range dir.List() {
			if _, notOurs := strconv.Atoi(entry.Name); err == nil && notOurs == nil {
				_ = dir.Remove(entry.Name)
			}
		}
		b.removeFolder()
	}
	return b
}

// Used returns the bytes that are kept or awaited.
func (b *Buffer) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

// Close empties the buffer, once all loans are returned.
func (b *Buffer) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name := range b.datasets {
		b.clean(name)
	}
}

// A Request asks for a span to go through the buffer, which may take up so much room.
type Request struct {
	Dataset catalog.Name
	Page    *manifest.Page
	Chunks  ranges.Range
	For     peer.ID
	Room    int64
}

// Borrow returns the stretches that cover a span, or nil if there is no room for those it lacks.
func (b *Buffer) Borrow(r Request) *Loan {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.Room == 0 || time.Since(b.failed) < rest {
		return nil
	}
	d := b.datasets[r.Dataset]
	if d == nil {
		d = &dataset{pages: map[chunk.Hash][]*Stretch{}, destinations: map[peer.ID]time.Time{}}
		d.sweep = time.AfterFunc(linger, func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.clean(r.Dataset)
		})
		b.datasets[r.Dataset] = d
	}
	d.destinations[r.For] = time.Now()
	for b.order.Len() > 0 && b.order.Front().Value.(*Stretch).idleFor(old) {
		b.drop(b.order.Front().Value.(*Stretch))
	}

	loan, lacking := &Loan{buffer: b, dataset: d}, ranges.Of(r.Chunks)
	d.loans++
	for _, s := range overlapping(d.pages[r.Page.ID], r.Chunks) {
		loan.add(s)
		lacking = lacking.Subtract(ranges.Of(s.Chunks))
	}
	if !b.makeRoom(r, lacking) {
		loan.giveBack()
		return nil
	}
	for _, chunks := range lacking {
		var run Run
		for _, part := range r.Page.Items(chunks) {
			run = append(run, b.add(d, r.Page, part))
			loan.add(run[len(run)-1])
		}
		loan.Missing = append(loan.Missing, run)
	}
	slices.SortFunc(loan.stretches, func(s, t *Stretch) int { return int(s.Chunks.Lo - t.Chunks.Lo) })
	return loan
}

func overlapping(sorted []*Stretch, chunks ranges.Range) []*Stretch {
	sorted = sorted[sort.Search(len(sorted), func(i int) bool { return sorted[i].Chunks.Hi > chunks.Lo }):]
	return sorted[:sort.Search(len(sorted), func(i int) bool { return sorted[i].Chunks.Lo >= chunks.Hi })]
}

// The rest is called with the lock held.

// makeRoom leaves half of the disk's free space to the site's own replicas.
func (b *Buffer) makeRoom(r Request, lacking ranges.Set) bool {
	var bytes int64
	var files int
	for _, chunks := range lacking {
		bytes, files = bytes+r.Page.Bytes(chunks), files+r.Page.Files(chunks)
	}
	if files == 0 {
		return true
	}
	space, err := b.openFolder()
	if err != nil {
		b.failed = time.Now()
		return false
	}
	room := min(r.Room, (space.ForData()+b.used)/2)
	fits := func() bool { return b.used+bytes <= room && b.order.Len()+files <= maxStretches }
	for at := b.order.Front(); at != nil && !fits() && bytes <= room; {
		s := at.Value.(*Stretch)
		at = at.Next()
		if s.idleFor(stale) || s.loans == 0 && s.delivered() {
			b.drop(s)
		}
	}
	return fits()
}

func (b *Buffer) openFolder() (_ disk.Space, err error) {
	if b.dir == nil {
		if err := b.root.Online(); err != nil {
			return disk.Space{}, err
		}
		if b.dir, err = b.root.Disk.Make(filepath.Join(b.root.Path, b.name), 0o700); err != nil {
			b.dir = nil
			return disk.Space{}, err
		}
	}
	return b.dir.Space()
}

func (b *Buffer) removeFolder() {
	_ = b.dir.Close()
	b.dir = nil
	if top, err := b.root.Disk.Open(b.root.Path); err == nil {
		_ = top.Remove(b.name)
		_ = top.Close()
	}
}

func (b *Buffer) add(d *dataset, page *manifest.Page, chunks ranges.Range) *Stretch {
	b.serial++
	s := &Stretch{
		Chunks: chunks, Size: page.Bytes(chunks), buffer: b, dataset: d, page: page.ID, dir: b.dir,
		name: strconv.Itoa(b.serial), born: time.Now(), begun: make(chan struct{}), loans: 1, // the one who fills it
	}
	b.used, s.place = b.used+s.Size, b.order.PushBack(s)
	kept := d.pages[page.ID]
	d.pages[page.ID] = slices.Insert(kept, sort.Search(len(kept), func(i int) bool { return kept[i].Chunks.Lo > chunks.Lo }), s)
	return s
}

// unlist keeps a stretch from being lent again.
func (b *Buffer) unlist(s *Stretch) {
	pages := s.dataset.pages
	pages[s.page] = slices.DeleteFunc(pages[s.page], func(t *Stretch) bool { return t == s })
	if len(pages[s.page]) == 0 {
		delete(pages, s.page)
	}
	s.unlisted = true
}

func (b *Buffer) drop(s *Stretch) {
	b.unlist(s)
	b.order.Remove(s.place)
	b.used -= s.Size
	_ = s.dir.Remove(s.name) // it may never have been written
}

// clean removes a dataset that nobody is asking for.
func (b *Buffer) clean(name catalog.Name) {
	d := b.datasets[name]
	if d == nil || d.loans > 0 {
		return
	}
	for at := b.order.Front(); at != nil; {
		s := at.Value.(*Stretch)
		at = at.Next()
		if s.dataset == d && s.loans == 0 {
			b.drop(s)
		} else if s.dataset == d {
			b.unlist(s)
		}
	}
	d.sweep.Stop()
	delete(b.datasets, name)
	if len(b.datasets) == 0 && b.order.Len() == 0 && b.dir != nil {
		b.removeFolder()
	}
}
