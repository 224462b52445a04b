package peers

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// PingProtocol exchanges clock readings.
	PingProtocol = "/ferry/ping/1"
	// ProbeTimeout is how long a site may take to show that it is online.
	ProbeTimeout = 3 * time.Second

	maxPingsAtOnce = 64
)

// Open opens a stream to a member, through other sites if the member cannot be dialled. Those sites can neither read
// nor alter the stream.
func (m *Manager) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	route, err := m.findRoute(ctx, id)
	if err != nil {
		return nil, err
	}
	return m.Host.OpenSealed(ctx, route, proto)
}

func (m *Manager) findRoute(ctx context.Context, id peer.ID) (p2p.Route, error) {
	// A transient node has no connections yet through which to route, and its address for the member may be stale.
	if m.Transient && !m.Host.Connected(id) {
		if err := m.Sync(ctx, record.Members); errors.Is(err, errkind.ErrDenied) {
			return nil, err
		}
	}
	return m.Routing.Find(ctx, id)
}

// Reachable reports whether a member is connected, or can be reached by some route.
func (m *Manager) Reachable(ctx context.Context, id peer.ID) bool {
	if m.Host.Connected(id) {
		return true
	}

	ctx, cancel := context.WithTimeout(ctx, p2p.StallTimeout)
	defer cancel()
	_, err := m.Routing.Find(ctx, id)
	return err == nil
}

// A clockReading is both the request and the reply of a ping. The request leaves it empty.
type clockReading struct {
	UnixNano int64 `cbor:"1,keyasint,omitempty"`
}

func answerPing(peer.ID, clockReading) (clockReading, error) {
	return clockReading{time.Now().UnixNano()}, nil
}

// A Pong is the result of a ping.
type Pong struct {
	// Via names the sites on the way, if the member could not be dialled.
	Via []string
	RTT time.Duration
	// Skew is how far the member's clock is ahead of this node's. Warning is set if that is too far.
	Skew    time.Duration
	Warning string
}

// Ping measures the round trip to another member, and compares the two clocks.
func (m *Manager) Ping(ctx context.Context, id peer.ID) (Pong, error) {
	route, err := m.findRoute(ctx, id)
	if err != nil {
		return Pong{}, err
	}
	stream, err := m.Host.OpenSealed(ctx, route, PingProtocol)
	if err != nil {
		return Pong{}, err
	}
	var pong Pong
	for _, hop := range route.Hops() {
		pong.Via = append(pong.Via, m.Ledger.Name(hop))
	}

	start := time.Now()
	theirs, err := p2p.Ask[clockReading](stream, clockReading{})
	if err != nil {
		return pong, err
	}
	pong.RTT = time.Since(start)
	pong.Skew = time.Unix(0, theirs.UnixNano).Sub(start.Add(pong.RTT / 2))
	pong.Warning = m.skewWarning(id, pong.Skew)
	return pong, nil
}

// ProbeMembers finds out which of some members are online. It pings each directly. To find the members that cannot be
// dialled, it also surveys the mesh, unless all have answered by then.
func (m *Manager) ProbeMembers(ctx context.Context, members []peer.ID) map[peer.ID]bool {
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	var mu sync.Mutex
	online := map[peer.ID]bool{m.Host.ID(): !m.Transient}
	silent := map[peer.ID]bool{}
	others := slices.DeleteFunc(slices.Clone(members), func(id peer.ID) bool { return id == m.Host.ID() })
	for _, id := range others {
		silent[id] = true
	}
	markOnline := func(id peer.ID) {
		mu.Lock()
		defer mu.Unlock()
		online[id] = true
		delete(silent, id)
		if len(silent) == 0 {
			stop()
		}
	}

	pingsEnded := wake.New()
	var surveying sync.WaitGroup
	surveying.Go(func() {
		pingsEnded.Wait(ctx, m.Routing.DialTimeout())
		for found := range m.Routing.Survey(ctx, "", routing.MaxSurveyed) {
			markOnline(found.Route.End())
		}
	})

	var pings errgroup.Group
	pings.SetLimit(maxPingsAtOnce)
	for _, id := range others {
		pings.Go(func() error {
			if m.answersDirectly(ctx, id) {
				markOnline(id)
			}
			return nil
		})
	}
	_ = pings.Wait() // No ping returns an error.
	pingsEnded.Notify()
	surveying.Wait()
	return online
}

func (m *Manager) answersDirectly(ctx context.Context, id peer.ID) bool {
	ctx, cancel := context.WithTimeout(ctx, ProbeTimeout)
	defer cancel()
	_, err := p2p.Call[clockReading](ctx, m.Host, p2p.Route{id}, PingProtocol, clockReading{})
	return err == nil
}
