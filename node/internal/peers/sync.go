package peers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// SitesAsked is the number of sites with which a command compares its records.
	SitesAsked = 3
	// To find those sites, a node starts with firstDialsAtOnce dials. It doubles that number every second until a site
	// answers, because a dial that a firewall drops does not fail for a long time.
	firstDialsAtOnce = 8
	maxDialsAtOnce   = 256

	// shortWait is how long the other sites get to add records after the first site has answered.
	shortWait = 150 * time.Millisecond
	// LongWait replaces shortWait while the record that the caller needs is still missing.
	LongWait = 2 * time.Second
	// reachTimeout is how long a command looks for any site at all.
	reachTimeout = 12 * time.Second
)

// An UnreachableError means that no other site could be asked.
type UnreachableError struct{ cause error }

func (e *UnreachableError) Error() string {
	return "no other site can be reached (" + e.cause.Error() + ")"
}

// Refresh is [Manager.Sync] for a caller that can go on with the stored records if no site can be reached. It still
// fails if the other sites refuse this node.
func (m *Manager) Refresh(ctx context.Context, topics ...record.Topic) error {
	return m.IgnoreUnreachable(m.Sync(ctx, topics...))
}

// IgnoreUnreachable returns nil in place of an [UnreachableError], and warns the user of a transient node.
func (m *Manager) IgnoreUnreachable(err error) error {
	if !errors.As(err, new(*UnreachableError)) {
		return err
	}
	if m.Transient {
		m.WarnOnce(err.Error() + "; using the records that are stored here")
	}
	return nil
}

// Spread gossips a record that this node has signed, and waits until a few sites have it. If no site can be reached,
// Spread logs that, and the record spreads later.
func (m *Manager) Spread(ctx context.Context, r record.Record) {
	m.Gossip.Spread(r)
	err := m.Sync(ctx, r.Topic)
	switch {
	case err == nil:
	case m.Transient:
		m.Log.Warn("no other site has been told yet; `ferry serve` will do so", "reason", err)
	default:
		m.Log.Info("no other site has confirmed a record yet", "reason", err)
	}
}

// Sync exchanges the records of some topics, and those about members, with a few sites. With no topic, it exchanges
// all records. It returns an [UnreachableError] if the mesh has other sites and none of them answers.
func (m *Manager) Sync(ctx context.Context, topics ...record.Topic) error {
	return m.SyncUntil(ctx, func() bool { return true }, topics...)
}

// SyncUntil is [Manager.Sync] for a caller that looks for a certain record. While found returns false, it waits longer
// for the slower sites.
func (m *Manager) SyncUntil(parent context.Context, found func() bool, topics ...record.Topic) error {
	sites, unconnected := m.usableSites()
	sites = sites[:min(len(sites), SitesAsked)]
	if m.Transient || len(sites) == 0 {
		sites = append(sites, m.recent.moveToFront(unconnected)...)
	}
	if len(topics) > 0 && !slices.Contains(topics, record.Members) {
		topics = append([]record.Topic{record.Members}, topics...)
	}

	round := &syncRound{
		manager: m,
		topics:  topics,
		unasked: sites,
		results: make(chan error, len(sites)),
		slots:   make(chan struct{}, SitesAsked),
	}
	ctx, cancel := context.WithCancel(parent)
	answered, failure := round.run(ctx, found)
	// The result is settled here. It must not change if parent ends while the slower exchanges are being stopped.
	interruption := context.Cause(parent)

	cancel()
	m.recent.update(m.ConnectedSites())
	round.asking.Wait()

	switch {
	case interruption != nil:
		return interruption
	case answered || failure == nil:
		return nil
	case errors.Is(failure, errkind.ErrDenied), disk.IsFull(failure):
		return failure
	default:
		return &UnreachableError{failure}
	}
}

// A syncRound is one call of SyncUntil.
type syncRound struct {
	manager *Manager
	topics  []record.Topic
	unasked []peer.ID
	// results gets one value for each site that is asked.
	results chan error
	// slots limits how many sites exchange records at once. Many more may be being dialled.
	slots  chan struct{}
	asking sync.WaitGroup
}

// run asks sites until enough have answered, or none is left. The failure is a refusal if any site refused, and
// otherwise the last error.
func (r *syncRound) run(ctx context.Context, found func() bool) (answered bool, failure error) {
	var answers, pending int
	var stopWaiting <-chan time.Time
	dialsAtOnce := firstDialsAtOnce
	lastDial := time.Now().Add(reachTimeout)
	everySecond := time.NewTicker(time.Second)
	defer everySecond.Stop()

	for answers < SitesAsked {
		for pending < dialsAtOnce && len(r.unasked) > 0 && time.Now().Before(lastDial) {
			r.askNext(ctx)
			pending++
		}
		if pending == 0 {
			break
		}

		select {
		case err := <-r.results:
			pending--
			if err != nil {
				if !errors.Is(failure, errkind.ErrDenied) {
					failure = err
				}
				continue
			}
			answers++
			if found() {
				stopWaiting = time.After(shortWait)
			} else if stopWaiting == nil {
				stopWaiting = time.After(LongWait)
			}
		case <-everySecond.C:
			if answers == 0 {
				dialsAtOnce = min(2*dialsAtOnce, maxDialsAtOnce)
			}
		case <-stopWaiting:
			return true, nil
		}
	}
	return answers > 0, failure
}

// askNext starts the exchange with the next site.
func (r *syncRound) askNext(ctx context.Context) {
	m := r.manager
	id := r.unasked[0]
	r.unasked = r.unasked[1:]

	r.asking.Go(func() {
		exchange := func() error { return r.exchange(ctx, id) }
		var err error
		if m.Transient { // A transient node gets no gossip, so it keeps trying a site that is only overloaded.
			err = m.Host.RetryWhileOverloaded(ctx, id, exchange)
		} else {
			err = exchange()
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", m.Ledger.Name(id), err)
		}
		r.results <- err
	})
}

func (r *syncRound) exchange(ctx context.Context, id peer.ID) error {
	timeout := reachTimeout
	if !r.manager.Transient { // A serving node is probably up to date, and Run keeps dialling anyway.
		timeout = LongWait
	}
	dialling, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := r.manager.Host.Reach(dialling, id); err != nil {
		return err
	}

	r.slots <- struct{}{}
	defer func() { <-r.slots }()
	return r.manager.Gossip.CatchUp(ctx, id, r.topics...)
}
