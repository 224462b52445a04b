package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// maxUpdateRanges keeps an update well inside a wire message.
	maxUpdateRanges = 16384
	// maxSeated is how many sites that pass data on are served a dataset at once. The others wait, and
	// fetch from these meanwhile. A thousand sharing one uplink would all get their first chunk late.
	maxSeated = 24
	// maxPullers is how many other pullers a watcher is told of.
	maxPullers = 6
)

// A watcher is a member that follows this site's offers of one dataset.
type watcher struct {
	peer         peer.ID
	shares, past bool
	waiting      bool                // for a seat
	only         map[chunk.Hash]bool // nil for all pages
	dirty        map[chunk.Hash]bool
	bell         wake.Signal
}

func (e *Engine) serveOffers(stream *p2p.Stream) error {
	request, err := wire.Receive[offersRequest](stream)
	if err != nil {
		return err
	}
	if len(request.Pages) > maxIDs {
		return fmt.Errorf("a request about %d pages is over the limit of %d", len(request.Pages), maxIDs)
	}
	var first update
	if request.Claim != nil {
		q, err := e.answerTender(stream.Peer, heading{Dataset: request.Dataset, Claim: *request.Claim})
		first.Quote = &q
		if err != nil {
			return err
		}
	}
	return e.board.serve(stream, request, first, func() error { return e.admit(request.Dataset, stream.Peer) })
}

func (b *board) serve(stream *p2p.Stream, request offersRequest, next update, admit func() error) (err error) {
	name := request.Dataset
	if err := admit(); err != nil && !errors.Is(err, ErrUnheard) {
		return wire.Send(stream, next) // whose quote says why
	}
	w, pullers := b.watch(stream.Peer, request)
	next.Pullers = pullers
	defer b.unwatch(name, w)
	if w.only == nil {
		for page, err := range b.engine.offeredPages(name, w.past) {
			if err != nil {
				return err
			}
			b.mu.Lock()
			w.dirty[page] = true
			b.mu.Unlock()
		}
	}

	ctx, hungUp := context.WithCancel(context.Background())
	defer hungUp()
	stream.Timeout = 0
	go func() {
		defer hungUp()
		_, _ = io.CopyN(io.Discard, stream, 1)
	}()
	for err == nil {
		if err = admit(); err == nil {
			err = b.send(stream, name, w, next)
		} else if errors.Is(err, ErrUnheard) {
			err = wire.Send(stream, next)
		}
		next = update{}
		wake.Sleep(ctx, b.pace(name))
		if err == nil {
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
	w = &watcher{peer: id, shares: request.Shares, past: request.Past, dirty: map[chunk.Hash]bool{}, bell: wake.New()}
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
	w.waiting = w.shares && !b.seated(name).admits(id)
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
	delete(b.watchers[name], w)
	if len(b.watchers[name]) == 0 {
		delete(b.watchers, name)
	}
	if !w.shares || w.waiting {
		return
	}
	seated := b.seated(name)
	for next := range b.watchers[name] {
		if next.waiting && seated.admits(next.peer) {
			next.waiting, seated[next.peer] = false, true
			next.bell.Notify()
		}
	}
}

// seats go to members and not to their streams, so that none can take them all.
type seats map[peer.ID]bool

func (s seats) admits(id peer.ID) bool { return s[id] || len(s) < maxSeated }

// seated is called with the lock held.
func (b *board) seated(name catalog.Name) seats {
	taken := seats{}
	for w := range b.watchers[name] {
		if w.shares && !w.waiting {
			taken[w.peer] = true
		}
	}
	return taken
}

// send tells a watcher the present state of the pages that have changed.
func (b *board) send(stream io.Writer, name catalog.Name, w *watcher, next update) error {
	b.mu.Lock()
	next.Busy = w.waiting
	if next.Busy {
		b.mu.Unlock()
		return wire.Send(stream, next)
	}
	offers := make([]sched.Offer, 0, len(w.dirty))
	for page := range w.dirty {
		offer := sched.Offer{Page: page}
		for _, s := range b.stalls[name] {
			offer.Have, offer.Coming = offer.Have.Union(s.offers[page].Have), offer.Coming.Union(s.offers[page].Coming)
		}
		offers = append(offers, offer)
	}
	clear(w.dirty)
	next.Pulling = len(b.stalls[name]) > 0
	b.mu.Unlock()

	weight := 0
	for _, offer := range offers {
		held, err := b.engine.offer(name, offer.Page, w.past)
		if err != nil {
			return err
		}
		offer.Have = offer.Have.Union(held.Have)
		offer.Have, offer.Taped = offer.Have[:min(len(offer.Have), maxUpdateRanges)], held.Taped
		next.Offers = append(next.Offers, offer)
		weight += 4 + len(offer.Have) + len(offer.Coming) + len(offer.Taped)
		if weight >= maxUpdateRanges {
			if err := wire.Send(stream, update{Offers: next.Offers, More: true}); err != nil {
				return err
			}
			next.Offers, weight = nil, 0
		}
	}
	return wire.Send(stream, next)
}
