package serve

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

// minUpdateInterval is the least time between two updates to one watcher.
const minUpdateInterval = 50 * time.Millisecond

// Availability tracks the changes in what this site can offer, and wakes the watchers that must be told of them. It
// also holds the partial offers of the site's running pulls. It is safe for concurrent use.
type Availability struct {
	mu       sync.Mutex
	partials map[catalog.Name][]*PartialOffer
	watchers map[catalog.Name]map[*watcher]bool
}

// NewAvailability returns an Availability with no pulls and no watchers.
func NewAvailability() *Availability {
	return &Availability{
		partials: map[catalog.Name][]*PartialOffer{},
		watchers: map[catalog.Name]map[*watcher]bool{},
	}
}

// A PartialOffer is the chunks that one running pull offers to other sites. The chunks are verified but may not be
// durable, so they never count as a copy.
type PartialOffer struct {
	availability *Availability
	dataset      catalog.Name
	open         func(manifest.Item) (disk.File, error)
	onPuller     func(peer.ID)
	interval     atomic.Int64 // a time.Duration; see SetUpdateInterval

	offers map[chunk.Hash]sched.Offer // by page; guarded by the lock of availability
}

// AddPartialOffer starts an empty offer for a pull, which must withdraw the offer when it ends. open opens one of the
// pull's unfinished files. onPuller is called, and must not block, for each site that starts to pull the dataset from
// here and serves its chunks in turn.
func (a *Availability) AddPartialOffer(
	name catalog.Name, open func(manifest.Item) (disk.File, error), onPuller func(peer.ID),
) *PartialOffer {
	partial := &PartialOffer{
		availability: a,
		dataset:      name,
		open:         open,
		onPuller:     onPuller,
		offers:       map[chunk.Hash]sched.Offer{},
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	a.partials[name] = append(a.partials[name], partial)
	return partial
}

// Update adds offer.Have to the chunks that the pull has of a page, and replaces the chunks that it has coming.
func (p *PartialOffer) Update(offer sched.Offer) {
	a := p.availability
	a.mu.Lock()
	defer a.mu.Unlock()

	offer.Have = offer.Have.Union(p.offers[offer.Page].Have)
	p.offers[offer.Page] = offer
	a.notifyWatchers(p.dataset, offer.Page)
}

// Withdraw ends the offer.
func (p *PartialOffer) Withdraw() {
	a := p.availability
	a.mu.Lock()
	defer a.mu.Unlock()

	others := slices.DeleteFunc(a.partials[p.dataset], func(other *PartialOffer) bool { return other == p })
	if len(others) > 0 {
		a.partials[p.dataset] = others
	} else {
		delete(a.partials, p.dataset)
	}
	a.notifyWatchers(p.dataset, slices.Collect(maps.Keys(p.offers))...)
}

// SetUpdateInterval sets how long changes may be collected before watchers are told of them. A pull whose spans take
// long sets a long interval, so that the number of updates does not grow with its duration.
func (p *PartialOffer) SetUpdateInterval(interval time.Duration) { p.interval.Store(int64(interval)) }

// UpdateInterval returns the last interval that was set, or zero.
func (p *PartialOffer) UpdateInterval() time.Duration { return time.Duration(p.interval.Load()) }

// PagesChanged tells a dataset's watchers that this site has gained or lost files of some pages.
func (a *Availability) PagesChanged(name catalog.Name, pages ...chunk.Hash) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.notifyWatchers(name, pages...)
}

// Pulling reports whether a running pull has a partial offer for a dataset.
func (a *Availability) Pulling(name catalog.Name) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.partials[name]) > 0
}

// notifyWatchers marks some pages as changed for each watcher of a dataset. The lock must be held.
func (a *Availability) notifyWatchers(name catalog.Name, pages ...chunk.Hash) {
	for w := range a.watchers[name] {
		for _, page := range pages {
			if w.onlyPages == nil || w.onlyPages[page] {
				w.changedPages[page] = true
			}
		}
		if !w.awaitsSlot {
			w.changed.Notify()
		}
	}
}

// updateInterval returns the time to leave between two updates to a watcher of a dataset.
func (a *Availability) updateInterval(name catalog.Name) time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if partials := a.partials[name]; len(partials) > 0 {
		return max(minUpdateInterval, partials[0].UpdateInterval())
	}
	return minUpdateInterval
}

// partialOfferWith returns a partial offer that has all the given chunks, or nil.
func (a *Availability) partialOfferWith(name catalog.Name, page chunk.Hash, chunks ranges.Range) *PartialOffer {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, partial := range a.partials[name] {
		if partial.offers[page].Have.Covers(chunks) {
			return partial
		}
	}
	return nil
}
