package serve

import (
	"maps"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// maxSlots is the number of upload slots for each dataset. A puller that serves its chunks to others needs a slot. The
// pullers without a slot wait, and meanwhile fetch from the pullers that have one. If a thousand sites shared one
// uplink instead, all of them would get their first chunk late.
const maxSlots = 24

// A watcher is one stream on which a member follows this site's offers of a dataset.
type watcher struct {
	peer      peer.ID
	dataset   catalog.Name
	shares    bool                // see protocol.OffersRequest
	past      bool                // see protocol.OffersRequest
	onlyPages map[chunk.Hash]bool // nil if the watcher follows all pages
	changed   wake.Signal

	// The lock of Availability guards the remaining fields.
	awaitsSlot   bool
	changedPages map[chunk.Hash]bool // since the last update
}

// addWatcher registers a watcher, and introduces its member to this site's own pulls. It returns some other members
// that are pulling the dataset from here, and that the new watcher can fetch from too.
func (a *Availability) addWatcher(id peer.ID, request protocol.OffersRequest) (w *watcher, pullers []peer.ID) {
	name := request.Dataset
	w = &watcher{
		peer:         id,
		dataset:      name,
		shares:       request.Shares,
		past:         request.Past,
		changed:      wake.New(),
		changedPages: map[chunk.Hash]bool{},
	}
	for _, page := range request.Pages {
		w.changedPages[page] = true
	}
	if len(request.Pages) > 0 {
		w.onlyPages = maps.Clone(w.changedPages)
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	for other := range a.watchers[name] { // The map's random order spreads the load over the pullers.
		if other.shares && other.peer != id && len(pullers) < protocol.MaxPullers {
			pullers = append(pullers, other.peer)
		}
	}

	w.awaitsSlot = w.shares && !a.takenSlots(name).hasRoomFor(id)
	if a.watchers[name] == nil {
		a.watchers[name] = map[*watcher]bool{}
	}
	a.watchers[name][w] = true

	for _, partial := range a.partials[name] {
		if w.shares {
			partial.onPuller(id)
		}
		if w.onlyPages == nil {
			for page := range partial.offers {
				w.changedPages[page] = true
			}
		}
	}
	return w, pullers
}

// removeWatcher unregisters a watcher, and gives its upload slot to a watcher that is waiting.
func (a *Availability) removeWatcher(w *watcher) {
	a.mu.Lock()
	defer a.mu.Unlock()

	name := w.dataset
	delete(a.watchers[name], w)
	if len(a.watchers[name]) == 0 {
		delete(a.watchers, name)
	}
	if !w.hasSlot() {
		return
	}

	taken := a.takenSlots(name)
	for next := range a.watchers[name] {
		if next.awaitsSlot && taken.hasRoomFor(next.peer) {
			taken[next.peer] = true
			next.awaitsSlot = false
			next.changed.Notify()
		}
	}
}

func (w *watcher) hasSlot() bool { return w.shares && !w.awaitsSlot }

// slots is the set of members that have an upload slot. A slot belongs to a member and not to a stream, so that one
// member cannot take all the slots.
type slots map[peer.ID]bool

func (s slots) hasRoomFor(id peer.ID) bool { return s[id] || len(s) < maxSlots }

// takenSlots returns the members that have a slot for a dataset. The lock must be held.
func (a *Availability) takenSlots(name catalog.Name) slots {
	taken := slots{}
	for w := range a.watchers[name] {
		if w.hasSlot() {
			taken[w.peer] = true
		}
	}
	return taken
}

// markChanged puts a page into a watcher's next update.
func (a *Availability) markChanged(w *watcher, page chunk.Hash) {
	a.mu.Lock()
	defer a.mu.Unlock()
	w.changedPages[page] = true
}

// takeChanges returns an update with one offer for each page that has changed since the last call. The offers have only
// the chunks of running pulls. A watcher that is waiting for a slot gets no offers, and keeps its changed pages.
func (a *Availability) takeChanges(w *watcher) protocol.OffersUpdate {
	a.mu.Lock()
	defer a.mu.Unlock()
	if w.awaitsSlot {
		return protocol.OffersUpdate{Busy: true}
	}

	partials := a.partials[w.dataset]
	offers := make([]sched.Offer, 0, len(w.changedPages))
	for page := range w.changedPages {
		offer := sched.Offer{Page: page}
		for _, partial := range partials {
			offer.Have = offer.Have.Union(partial.offers[page].Have)
			offer.Coming = offer.Coming.Union(partial.offers[page].Coming)
		}
		offers = append(offers, offer)
	}
	clear(w.changedPages)
	return protocol.OffersUpdate{Offers: offers, Pulling: len(partials) > 0}
}
