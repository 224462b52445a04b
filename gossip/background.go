package gossip

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// catchUpInterval is the mean time between catching up with one random peer and the next.
	catchUpInterval = 30 * time.Second
	// catchUpTimeout is how long one peer may hold up the background loop. The records that have arrived by then
	// are kept, so a slow peer only loses its turn.
	catchUpTimeout = 2 * time.Minute
	// relayFanout is how many peers the Service catches up with after it gets records that pubsub did not bring.
	relayFanout = 3
)

// onConnect schedules catching up on a new connection. Only the end that dialled does so, since records flow both
// ways. A burst of DHT lookups opens many connections, and only the first few are worth catching up on.
func (s *Service) onConnect(_ network.Network, conn network.Conn) {
	if conn.Stat().Direction == network.DirOutbound && s.newConnLimit.Allow() {
		s.scheduleCatchUp(conn.RemotePeer())
	}
}

// scheduleCatchUp asks the background loop to catch up with a peer soon, if the peer keeps all records.
func (s *Service) scheduleCatchUp(id peer.ID) {
	if !s.options.KeepsAll(id) {
		return
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.queue, id) {
		s.queue = append(s.queue, id)
	}
	s.wakeLoop.Notify()
}

// scheduleRandom schedules catching up with up to n random connected peers, other than except.
func (s *Service) scheduleRandom(n int, except peer.ID) {
	peers := slices.DeleteFunc(s.options.Host.Network().Peers(), func(id peer.ID) bool {
		return id == except || !s.options.KeepsAll(id)
	})
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })

	for _, id := range peers[:min(n, len(peers))] {
		s.scheduleCatchUp(id)
	}
}

// catchUpLoop catches up with the scheduled peers until the Service is closed. It takes one peer at a time, so that a
// newcomer downloads the history only once.
func (s *Service) catchUpLoop() {
	nextRandom := time.Now()
	for s.wakeLoop.Wait(s.ctx, time.Until(nextRandom)) {
		if !time.Now().Before(nextRandom) {
			nextRandom = time.Now().Add(catchUpInterval/2 + rand.N(catchUpInterval))
			s.scheduleRandom(1, "")
		}

		s.mu.Lock()
		queue := s.queue
		s.queue = nil
		s.mu.Unlock()

		for _, id := range queue {
			s.catchUpIfConnected(id)
		}
	}
}

func (s *Service) catchUpIfConnected(id peer.ID) {
	if s.options.Host.Network().Connectedness(id) != network.Connected {
		return
	}

	ctx, cancel := context.WithTimeout(s.ctx, catchUpTimeout)
	defer cancel()
	if err := s.CatchUp(ctx, id); err != nil && s.ctx.Err() == nil {
		s.options.Log.Debug("could not catch up with a peer", "peer", id, "reason", err)
	}
}
