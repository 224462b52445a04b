// Package buffer keeps the data that a site relays on disk for a short time. When several destinations want the same
// chunks through one hop, the hop then fetches them only once. Nothing in the buffer is verified, synced or counted as
// a copy.
//
// The [Buffer] holds [Segment]s. A segment is consecutive chunks of one file, kept in a file of its own. To relay a
// span, the hop calls [Buffer.Reserve], which returns a [Reservation] of the segments that cover the span. The hop
// fills the segments that are new from its upstream lane, sends all the segments downstream, and releases the
// reservation. A segment can be sent while it is still being filled.
package buffer

import (
	"cmp"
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
	// maxSegments bounds the number of files in the buffer.
	maxSegments = 16384
	// linger is how long a dataset's segments are kept after the last request for the dataset.
	linger = 10 * time.Second
	// staleAge is the age from which a segment may be evicted, even if some destination has not had it yet.
	staleAge = time.Minute
	// maxAge is the age from which a segment is dropped even if there is room, so that a damaged segment is not served
	// for ever.
	maxAge = 10 * time.Minute
	// pauseAfterFailure is how long the buffer is not used after its disk has failed.
	pauseAfterFailure = time.Minute
)

// ErrUnusable is wrapped by the errors that come from the buffer's own disk.
var ErrUnusable = errors.New("its buffer cannot be used")

// A Buffer is a hidden folder in a storage root. The folder exists only while the buffer is in use. A Buffer is safe
// for concurrent use.
type Buffer struct {
	root    posix.Root
	folder  string // the name of the folder in the root
	content content.Handler

	mu       sync.Mutex
	dir      disk.Dir // nil while the folder does not exist
	datasets map[catalog.Name]*dataset
	segments list.List // of *Segment, the oldest first
	used     int64     // the bytes of all segments, filled or not
	serial   int       // the number that names the newest segment's file
	failedAt time.Time // when the disk last failed
}

// A dataset is the buffer's state for one dataset.
type dataset struct {
	pages        map[chunk.Hash][]*Segment // the segments that can be reserved, in the order of their chunks
	destinations map[peer.ID]time.Time     // when each destination last asked for a span
	reservations int
	expiry       *time.Timer // removes the dataset once nobody has asked for it for a while
}

// New returns the buffer of the node with the given ID. It removes any files that a crash has left in the folder.
func New(root posix.Root, owner peer.ID, handler content.Handler) *Buffer {
	b := &Buffer{
		root:     root,
		folder:   manifest.Reserved + "-relay-" + chunk.Sum([]byte(owner)).String()[:8],
		content:  handler,
		datasets: map[catalog.Name]*dataset{},
	}
	b.removeLeftovers()
	return b
}

func (b *Buffer) removeLeftovers() {
	dir, err := b.root.Disk.Open(filepath.Join(b.root.Path, b.folder))
	if err != nil {
		return
	}
	b.dir = dir

	for entry, err := range dir.List() {
		if err != nil {
			continue
		}
		// The buffer names its files with numbers, and must not remove any other file.
		if _, err := strconv.Atoi(entry.Name); err == nil {
			_ = dir.Remove(entry.Name)
		}
	}
	b.removeFolder()
}

// Used returns the bytes of all segments, including the segments that are still being filled.
func (b *Buffer) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

// Close empties the buffer. All reservations must have been released.
func (b *Buffer) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name := range b.datasets {
		b.removeDataset(name)
	}
}

// A Request describes a span that is to pass through the buffer.
type Request struct {
	Dataset     catalog.Name
	Page        *manifest.Page
	Chunks      ranges.Range
	Destination peer.ID
	// Capacity is the most bytes that the whole buffer may hold, by the site's present settings.
	Capacity int64
}

// Reserve returns the segments that cover a span, and creates empty segments for the chunks that the buffer lacks. It
// returns nil if there is no room for those, or if the buffer is switched off or has failed recently.
func (b *Buffer) Reserve(r Request) *Reservation {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.Capacity == 0 || time.Since(b.failedAt) < pauseAfterFailure {
		return nil
	}

	d := b.dataset(r.Dataset)
	d.destinations[r.Destination] = time.Now()
	d.reservations++
	b.dropOldSegments()

	reservation := &Reservation{buffer: b, dataset: d}
	lacking := ranges.Of(r.Chunks)
	for _, s := range overlapping(d.pages[r.Page.ID], r.Chunks) {
		reservation.add(s)
		lacking = lacking.Subtract(ranges.Of(s.Chunks))
	}
	if !b.makeRoom(r, lacking) {
		reservation.releaseLocked()
		return nil
	}

	for _, chunks := range lacking {
		var run Run
		for _, fileChunks := range r.Page.Items(chunks) {
			s := b.addSegment(d, r.Page, fileChunks)
			reservation.add(s)
			run = append(run, s)
		}
		reservation.Missing = append(reservation.Missing, run)
	}
	slices.SortFunc(reservation.segments, func(s, t *Segment) int { return cmp.Compare(s.Chunks.Lo, t.Chunks.Lo) })
	return reservation
}

// overlapping returns the segments of a sorted list that have some of the given chunks.
func overlapping(sorted []*Segment, chunks ranges.Range) []*Segment {
	first := sort.Search(len(sorted), func(i int) bool { return sorted[i].Chunks.Hi > chunks.Lo })
	rest := sorted[first:]
	count := sort.Search(len(rest), func(i int) bool { return rest[i].Chunks.Lo >= chunks.Hi })
	return rest[:count]
}

// The methods below must be called with the lock held.

// dataset returns the state of a dataset, and creates it if needed.
func (b *Buffer) dataset(name catalog.Name) *dataset {
	if d := b.datasets[name]; d != nil {
		return d
	}

	d := &dataset{pages: map[chunk.Hash][]*Segment{}, destinations: map[peer.ID]time.Time{}}
	d.expiry = time.AfterFunc(linger, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.removeDataset(name)
	})
	b.datasets[name] = d
	return d
}

// dropOldSegments drops segments from the old end of the buffer, until it meets one that is in use or is not too old.
func (b *Buffer) dropOldSegments() {
	for b.segments.Len() > 0 {
		oldest := b.segments.Front().Value.(*Segment)
		if !oldest.unusedAndOlderThan(maxAge) {
			return
		}
		b.drop(oldest)
	}
}

// makeRoom evicts segments until the lacking chunks of a request fit, and reports whether they do. It leaves half of
// the disk's free space to the site's own replicas.
func (b *Buffer) makeRoom(r Request, lacking ranges.Set) bool {
	var bytes int64
	var files int
	for _, chunks := range lacking {
		bytes += r.Page.Bytes(chunks)
		files += r.Page.Files(chunks)
	}
	if files == 0 {
		return true
	}

	space, err := b.openFolder()
	if err != nil {
		b.failedAt = time.Now()
		return false
	}
	capacity := min(r.Capacity, (space.ForData()+b.used)/2)
	if bytes > capacity {
		return false
	}

	fits := func() bool { return b.used+bytes <= capacity && b.segments.Len()+files <= maxSegments }
	next := b.segments.Front()
	for next != nil && !fits() {
		s := next.Value.(*Segment)
		next = next.Next()
		if s.unusedAndOlderThan(staleAge) || s.users == 0 && s.sentToAll() {
			b.drop(s)
		}
	}
	return fits()
}

// openFolder creates the buffer's folder if needed, and returns the space on its disk.
func (b *Buffer) openFolder() (disk.Space, error) {
	if b.dir == nil {
		if err := b.root.Online(); err != nil {
			return disk.Space{}, err
		}
		dir, err := b.root.Disk.Make(filepath.Join(b.root.Path, b.folder), 0o700)
		if err != nil {
			return disk.Space{}, err
		}
		b.dir = dir
	}
	return b.dir.Space()
}

func (b *Buffer) removeFolder() {
	_ = b.dir.Close()
	b.dir = nil
	if root, err := b.root.Disk.Open(b.root.Path); err == nil {
		_ = root.Remove(b.folder)
		_ = root.Close()
	}
}

// addSegment creates an empty segment for some chunks of one file.
func (b *Buffer) addSegment(d *dataset, page *manifest.Page, chunks ranges.Range) *Segment {
	b.serial++
	s := &Segment{
		Chunks:   chunks,
		Size:     page.Bytes(chunks),
		buffer:   b,
		dataset:  d,
		page:     page.ID,
		dir:      b.dir,
		fileName: strconv.Itoa(b.serial),
		created:  time.Now(),
		started:  make(chan struct{}),
		users:    1, // the goroutine that is going to fill it
	}
	s.element = b.segments.PushBack(s)
	b.used += s.Size

	sorted := d.pages[page.ID]
	i := sort.Search(len(sorted), func(i int) bool { return sorted[i].Chunks.Lo > chunks.Lo })
	d.pages[page.ID] = slices.Insert(sorted, i, s)
	return s
}

// unlist keeps a segment out of later reservations. The segment is dropped when its last user releases it.
func (b *Buffer) unlist(s *Segment) {
	pages := s.dataset.pages
	pages[s.page] = slices.DeleteFunc(pages[s.page], func(other *Segment) bool { return other == s })
	if len(pages[s.page]) == 0 {
		delete(pages, s.page)
	}
	s.unlisted = true
}

// drop removes a segment that has no user.
func (b *Buffer) drop(s *Segment) {
	b.unlist(s)
	b.segments.Remove(s.element)
	b.used -= s.Size
	_ = s.dir.Remove(s.fileName) // The file may never have been created.
}

// removeDataset removes a dataset and its segments, unless the dataset has a reservation.
func (b *Buffer) removeDataset(name catalog.Name) {
	d := b.datasets[name]
	if d == nil || d.reservations > 0 {
		return
	}

	next := b.segments.Front()
	for next != nil {
		s := next.Value.(*Segment)
		next = next.Next()
		switch {
		case s.dataset != d:
		case s.users == 0:
			b.drop(s)
		default: // The segment is still being filled.
			b.unlist(s)
		}
	}
	d.expiry.Stop()
	delete(b.datasets, name)

	if len(b.datasets) == 0 && b.segments.Len() == 0 && b.dir != nil {
		b.removeFolder()
	}
}
