package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// updateEvery is the least time between two updates to one watcher.
	updateEvery = 50 * time.Millisecond
	// maxUpdateRanges keeps an update well inside a wire message.
	maxUpdateRanges = 16384
	// maxPullers is how many other pullers a watcher is told of.
	maxPullers = 6
)

// A board tells those who pull from this site what it has to offer, as that changes.
type board struct {
	catalog *catalog.Catalog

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

type watcher struct {
	peer   peer.ID
	shares bool
	only   map[chunk.Hash]bool // nil for all pages
	dirty  map[chunk.Hash]bool
	bell   bell.Bell
}

func newBoard(c *catalog.Catalog) *board {
	return &board{catalog: c, stalls: map[catalog.Name][]*stall{}, watchers: map[catalog.Name]map[*watcher]bool{}}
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
	if b.stalls[name] = slices.DeleteFunc(b.stalls[name], func(t *stall) bool { return t == s }); len(b.stalls[name]) == 0 {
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

// touch notes that the holdings of a page have changed.
func (b *board) touch(name catalog.Name, page chunk.Hash) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark(name, page)
}

func (b *board) mark(name catalog.Name, pages ...chunk.Hash) {
	for w := range b.watchers[name] {
		for _, page := range pages {
			if w.only == nil || w.only[page] {
				w.dirty[page] = true
			}
		}
		w.bell.Ring()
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

func (b *board) serve(stream *p2p.Stream) error {
	request, err := wire.Receive[offersRequest](stream)
	if err != nil {
		return err
	}
	if len(request.Pages) > maxIDs {
		return fmt.Errorf("a request about %d pages is over the limit of %d", len(request.Pages), maxIDs)
	}
	name := request.Dataset
	w, pullers := b.watch(stream.Peer, request)
	defer b.unwatch(name, w)
	if w.only == nil {
		for part, err := range b.catalog.Holdings(name) {
			if err != nil {
				return err
			}
			b.mu.Lock()
			w.dirty[part.Page] = true
			b.mu.Unlock()
		}
	}

	ctx, hungUp := context.WithCancel(context.Background())
	defer hungUp()
	stream.Patience = 0
	go func() {
		defer hungUp()
		_, _ = io.CopyN(io.Discard, stream, 1)
	}()
	for err == nil {
		err, pullers = b.send(stream, name, w, pullers), nil
		if bell.Sleep(ctx, b.pace(name)); err == nil {
			select {
			case <-w.bell:
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
	}
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// watch enters a watcher, introduces it to this site's pulls, and returns other pullers for it.
func (b *board) watch(id peer.ID, request offersRequest) (w *watcher, pullers []peer.ID) {
	w = &watcher{peer: id, shares: request.Shares, dirty: map[chunk.Hash]bool{}, bell: bell.New()}
	for _, page := range request.Pages {
		w.dirty[page] = true
	}
	if len(request.Pages) > 0 {
		w.only = maps.Clone(w.dirty)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	name := request.Dataset
	for other := range b.watchers[name] { // in random order
		if other.shares && other.peer != id && len(pullers) < maxPullers {
			pullers = append(pullers, other.peer)
		}
	}
	if b.watchers[name] == nil {
		b.watchers[name] = map[*watcher]bool{}
	}
	b.watchers[name][w] = true
	for _, s := range b.stalls[name] {
		if w.shares {
			s.meet(id)
		}
		if w.only == nil {
			for page := range s.offers {
				w.dirty[page] = true
			}
		}
	}
	return w, pullers
}

func (b *board) unwatch(name catalog.Name, w *watcher) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if delete(b.watchers[name], w); len(b.watchers[name]) == 0 {
		delete(b.watchers, name)
	}
}

// send tells a watcher the present state of the pages that have changed.
func (b *board) send(stream io.Writer, name catalog.Name, w *watcher, pullers []peer.ID) error {
	b.mu.Lock()
	offers := make([]sched.Offer, 0, len(w.dirty))
	for page := range w.dirty {
		offer := sched.Offer{Page: page}
		for _, s := range b.stalls[name] {
			offer.Have, offer.Coming = offer.Have.Union(s.offers[page].Have), offer.Coming.Union(s.offers[page].Coming)
		}
		offers = append(offers, offer)
	}
	clear(w.dirty)
	next := update{Pulling: len(b.stalls[name]) > 0, Pullers: pullers}
	b.mu.Unlock()

	weight := 0
	for _, offer := range offers {
		held, err := b.catalog.Held(name, offer.Page)
		if err != nil {
			return err
		}
		offer.Have = offer.Have.Union(held)
		offer.Have = offer.Have[:min(len(offer.Have), maxUpdateRanges)]
		next.Offers = append(next.Offers, offer)
		if weight += 4 + len(offer.Have) + len(offer.Coming); weight >= maxUpdateRanges {
			if err := wire.Send(stream, update{Offers: next.Offers, More: true}); err != nil {
				return err
			}
			next.Offers, weight = nil, 0
		}
	}
	return wire.Send(stream, next)
}
