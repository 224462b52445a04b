package peers

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// minConnections is how many sites a node stays connected to, at least.
	minConnections = 6
	// dialsPerRound is how many sites a node dials at once. It is low because other sites are dialling the node too.
	dialsPerRound = 3
	// dialsBehindFirewall replaces dialsPerRound once dials keep failing, since few sites may then be reachable.
	dialsBehindFirewall = 12

	// checkEvery is how often a node checks that it has enough connections.
	checkEvery = time.Second
	// exploreEvery is how often a node dials a random site even though it has enough connections. Without that, the two
	// halves of a partition would never meet again.
	exploreEvery = time.Minute
	// maxRedialPause is the longest pause between two dials of a site that has answered before.
	maxRedialPause = 30 * time.Second
)

// A dialState says when a site may be dialled next.
type dialState struct {
	dialling    bool
	hasAnswered bool // Some dial of the site's present addresses has succeeded.
	failures    int  // in a row
	retry       time.Time
}

// Run keeps the node connected to enough sites until ctx ends. About once a minute it calls refreshOwnRecord, which
// must tell the mesh if this node's addresses have changed.
func (m *Manager) Run(ctx context.Context, refreshOwnRecord func() error) {
	var dials sync.WaitGroup
	defer dials.Wait()

	nextExplore := time.Now().Add(rand.N(exploreEvery))
	checkOwnRecord := true
	for ctx.Err() == nil {
		connected := m.ConnectedSites()
		m.recent.update(connected)

		wanted := min(minConnections-len(connected), dialsPerRound)
		if wanted > 0 && m.seemsFirewalled() {
			wanted = dialsBehindFirewall
			for _, id := range m.recent.startKeepingAlive(connected) {
				dials.Go(func() { m.recent.keepAlive(ctx, id) })
			}
		}

		order := m.recent.moveToFront
		if now := time.Now(); now.After(nextExplore) {
			wanted = max(wanted, 1)
			order = Shuffle
			nextExplore = now.Add(exploreEvery)
			checkOwnRecord = true
		}

		if checkOwnRecord {
			m.Host.DisconnectDisallowed() // No record announces that a certificate has expired.
			if err := refreshOwnRecord(); err != nil {
				m.Log.Warn("cannot tell the mesh this node's addresses", "reason", err)
			}
		}

		for _, id := range m.pickSitesToDial(wanted, order) {
			dials.Go(func() { m.recordDial(id, m.Host.Reach(ctx, id)) })
		}

		select {
		case <-m.ownRecordChanged:
			checkOwnRecord = true
		case <-time.After(checkEvery):
			checkOwnRecord = false
		case <-ctx.Done():
		}
	}
}

// seemsFirewalled reports whether several dials have failed, or are hanging, since a dial last succeeded.
func (m *Manager) seemsFirewalled() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.dialsSinceSuccess >= 2*dialsPerRound
}

// pickSitesToDial returns up to limit unconnected sites whose pause has ended, and marks them as being dialled.
func (m *Manager) pickSitesToDial(limit int, order func([]peer.ID) []peer.ID) (picked []peer.ID) {
	if limit <= 0 {
		return nil
	}
	_, unconnected := m.usableSites()
	unconnected = order(unconnected)

	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range unconnected {
		if len(picked) == limit {
			break
		}
		site := m.sites[id]
		if site == nil || site.dialling || time.Now().Before(site.retry) {
			continue
		}
		site.dialling = true
		m.dialsSinceSuccess++
		picked = append(picked, id)
	}
	return picked
}

// recordDial notes the result of a dial, and sets the pause before the site is dialled again.
func (m *Manager) recordDial(id peer.ID, err error) {
	refused := errors.Is(err, errkind.ErrDenied)
	if refused {
		m.WarnOnce(m.Ledger.Name(id) + " " + err.Error())
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if refused {
		m.refusal = err
	}
	site := m.sites[id]
	if site == nil {
		return
	}

	// Even a success is followed by a short pause, in case the site hangs up at once.
	pause := wake.Backoff(site.failures+1, maxRedialPause)
	if err == nil {
		site.hasAnswered = true
		m.dialsSinceSuccess = 0
	} else {
		site.failures++
		if site.failures > 2 && !site.hasAnswered {
			// With this pause, the node makes about one dial a second to all such sites together.
			pause = max(pause, time.Duration(len(m.sites))*time.Second)
		}
	}
	site.dialling = false
	site.retry = time.Now().Add(pause)
}
