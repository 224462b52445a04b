package transfer

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// updateEvery is the least time between two updates to one watcher.
	updateEvery = 50 * time.Millisecond
)

// A board tells those who pull from this site what it has to offer, as that changes.
type board struct {
	engine *Engine

	mu       sync.Mutex
	stalls   map[catalog.Name][]*stall
	watchers map[catalog.Name]map[*watcher]bool
}

// A stall is what one running pull offers. Its chunks are verified but perhaps not durable, so
// they are never counted as a copy.
type stall struct {
	open   func(manifest.Item) (disk.File, error)
	meet   func(peer.ID) // is told of others who pull the same
	offers map[chunk.Hash]sched.Offer
	// pace is how long news can wait, in nanoseconds: a part of the time that a span takes.
	pace atomic.Int64
}

func newBoard(e *Engine) *board {
	return &board{engine: e, stalls: map[catalog.Name][]*stall{}, watchers: map[catalog.Name]map[*watcher]bool{}}
}

func (b *board) setUp(name catalog.Name, s *stall) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s.offers = map[chunk.Hash]sched.Offer{}
	b.stalls[name] = append(b.stalls[name], s)
}

func (b *board) takeDown(name catalog.Name, s *stall) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stalls[name] = slices.DeleteFunc(b.stalls[name], func(t *stall) bool { return t == s })
	if len(b.stalls[name]) == 0 {
		delete(b.stalls, name)
	}
	b.mark(name, slices.Collect(maps.Keys(s.offers))...)
}

// post adds to what a stall has of a page, and replaces what it has coming.
func (b *board) post(name catalog.Name, s *stall, o sched.Offer) {
	b.mu.Lock()
	defer b.mu.Unlock()
	o.Have = o.Have.Union(s.offers[o.Page].Have)
	s.offers[o.Page] = o
	b.mark(name, o.Page)
}

// touch notes that the holdings of some pages have changed.
func (b *board) touch(name catalog.Name, pages ...chunk.Hash) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark(name, pages...)
}

func (b *board) mark(name catalog.Name, pages ...chunk.Hash) {
	for w := range b.watchers[name] {
		for _, page := range pages {
			if w.only == nil || w.only[page] {
				w.dirty[page] = true
			}
		}
		if !w.waiting {
			w.bell.Notify()
		}
	}
}

func (b *board) pace(name catalog.Name) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if stalls := b.stalls[name]; len(stalls) > 0 {
		return max(updateEvery, time.Duration(stalls[0].pace.Load()))
	}
	return updateEvery
}

func (b *board) pulling(name catalog.Name) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.stalls[name]) > 0
}

// stallWith returns a stall that has all the given chunks, or nil.
func (b *board) stallWith(name catalog.Name, page chunk.Hash, chunks ranges.Range) *stall {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.stalls[name] {
		if s.offers[page].Have.Covers(chunks) {
			return s
		}
	}
	return nil
}
