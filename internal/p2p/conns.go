package p2p

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Limits on members' connections, including lanes. They count by key and not by address, so the members of a campus
// behind one NAT do not share a limit.
const (
	maxConnsPerPeer = 256
	maxConns        = 8192
)

// A connTable tracks every admitted connection, so that all of a member's connections can be closed when it is revoked.
type connTable struct {
	mu     sync.Mutex
	byPeer map[peer.ID]map[*socket]bool
	total  int
	closed bool
}

func newConnTable() *connTable { return &connTable{byPeer: map[peer.ID]map[*socket]bool{}} }

// add enters a connection, unless that would exceed a limit. Closing the socket removes the entry.
func (t *connTable) add(id peer.ID, s *socket) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.closed:
		return net.ErrClosed
	case t.total >= maxConns || len(t.byPeer[id]) >= maxConnsPerPeer:
		return fmt.Errorf("over the limit of %d connections a member or %d in all", maxConnsPerPeer, maxConns)
	case t.byPeer[id] == nil:
		t.byPeer[id] = map[*socket]bool{}
	}
	t.byPeer[id][s] = true
	t.total++
	s.onClose = sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.total--
		delete(t.byPeer[id], s)
		if len(t.byPeer[id]) == 0 {
			delete(t.byPeer, id)
		}
	})
	return nil
}

func (t *connTable) peers() []peer.ID {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Keys(t.byPeer))
}

func (t *connTable) closePeer(id peer.ID) {
	t.mu.Lock()
	sockets := slices.Collect(maps.Keys(t.byPeer[id]))
	t.mu.Unlock()
	for _, s := range sockets {
		_ = s.Close()
	}
}

// closeAll closes every connection, and refuses any more.
func (t *connTable) closeAll() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	for _, id := range t.peers() {
		t.closePeer(id)
	}
}
