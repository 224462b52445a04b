package deletion

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// renewEvery is how often leases are renewed, so that a proof may take longer than a term.
	renewEvery = time.Minute
	// releaseTimeout is how long an attempt waits for the keepers to acknowledge the release of their leases.
	releaseTimeout = 3 * time.Second
)

var errLeaseExpired = errors.New("its promise ran out")

// heldLeases tracks the leases that keepers have given to one attempt. It is safe for concurrent use.
type heldLeases struct {
	service *Service
	name    catalog.Name
	id      attemptID

	mu sync.Mutex
	// asked has the sites that may have given a lease, including the sites whose reply was lost.
	asked map[peer.ID]bool
	// renewed has, for each site that has given a lease, when the latest successful request was sent.
	renewed map[peer.ID]time.Time
}

func newHeldLeases(s *Service, name catalog.Name, id attemptID) *heldLeases {
	return &heldLeases{service: s, name: name, id: id, asked: map[peer.ID]bool{}, renewed: map[peer.ID]time.Time{}}
}

// ask asks a keeper to take a step, which also gives or renews the keeper's lease. Once a lease has expired, every
// later call for that keeper fails, since the keeper may have deleted files in the gap.
func (h *heldLeases) ask(ctx context.Context, site peer.ID, action step, parts []catalogdb.Part) (leaseReply, error) {
	h.mu.Lock()
	h.asked[site] = true
	h.mu.Unlock()

	start := h.service.Leases.clock()
	reply, err := h.service.call(ctx, site, leaseRequest{Dataset: h.name, ID: h.id, Parts: parts, Step: action})
	if err != nil {
		return reply, err
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	before, renews := h.renewed[site]
	if renews && !h.service.Leases.isReliable(before) {
		return reply, errLeaseExpired
	}
	if start.After(before) {
		h.renewed[site] = start
	}
	return reply, nil
}

// isValid reports whether a site's lease has lasted without a gap since it was first given, and can still be relied on.
func (h *heldLeases) isValid(site peer.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()

	renewed, given := h.renewed[site]
	return given && h.service.Leases.isReliable(renewed)
}

// keepRenewing renews the leases in the background, until the function that it returns is called.
func (h *heldLeases) keepRenewing(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for wake.Sleep(ctx, renewEvery) {
			h.mu.Lock()
			sites := slices.Collect(maps.Keys(h.renewed))
			h.mu.Unlock()

			// A request with no parts would release the lease, so a renewal has one part with no files. A failure can
			// be ignored here, because isValid notices a lease that was not renewed.
			forEach(sites, func(site peer.ID) { _, _ = h.ask(ctx, site, claim, make([]catalogdb.Part, 1)) })
		}
	})

	return func() {
		cancel()
		renewing.Wait()
	}
}

// releaseAll tells the keepers that the attempt is over, even if ctx has ended. It ignores failures, since leases also
// expire by themselves.
func (h *heldLeases) releaseAll(ctx context.Context) {
	ctx, leave := h.service.Enter(context.WithoutCancel(ctx))
	defer leave()
	ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()

	release := leaseRequest{Dataset: h.name, ID: h.id}
	forEach(slices.Collect(maps.Keys(h.asked)), func(site peer.ID) { _, _ = h.service.call(ctx, site, release) })
}

// forEach calls do for all sites concurrently, and waits for the calls to return.
func forEach(sites []peer.ID, do func(peer.ID)) {
	var calls sync.WaitGroup
	for _, site := range sites {
		calls.Go(func() { do(site) })
	}
	calls.Wait()
}
