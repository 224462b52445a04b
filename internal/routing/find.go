package routing

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
)

// DialTimeout returns how long to wait for dials of some members before also looking for a route through other sites.
// It allows a few round trips, less the time for which any of the members has already left dials unanswered.
func (m *Map) DialTimeout(members ...peer.ID) time.Duration {
	var slowestRTT time.Duration
	for _, id := range m.Host.Network().Peers() {
		slowestRTT = max(slowestRTT, m.Host.Path(id).RTT)
	}
	timeout := min(max(5*slowestRTT, 250*time.Millisecond), 1500*time.Millisecond)

	var waited time.Duration
	for _, id := range members {
		if since := m.Host.Path(id).Unanswered; !since.IsZero() {
			waited = max(waited, time.Since(since))
		}
	}
	return max(timeout-waited, 0)
}

// Find returns a route to a member. It dials the member and, if that fails or is slow, surveys the mesh meanwhile.
// The first to succeed gives the route. If neither does, Find returns the dial's error.
func (m *Map) Find(ctx context.Context, id peer.ID) (p2p.Route, error) {
	if m.Host.Connected(id) {
		return p2p.Route{id}, nil
	}

	var dialling sync.WaitGroup
	defer dialling.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var dialErr error
	dialEnded := wake.New()
	dialling.Go(func() {
		dialErr = m.Host.Reach(ctx, id)
		if dialErr == nil {
			cancel() // This ends the survey.
		}
		dialEnded.Notify()
	})
	dialEnded.Wait(ctx, m.DialTimeout(id))

	for found := range m.Survey(ctx, "", MaxSurveyed) {
		if found.Route.End() == id {
			return found.Route, nil
		}
	}
	dialling.Wait()
	return p2p.Route{id}, dialErr
}
