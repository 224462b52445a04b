package p2p

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Limits on members' connections, lanes included. They count by key, not by address, so a campus
// behind one NAT is not one caller.
const (
	maxConnsPerPeer = 256
	maxConns        = 8192
)

// A connTable knows every admitted connection, so that a member can be cut off.
type connTable struct {
	mu     sync.Mutex
	byPeer map[peer.ID]map[*socket]bool
	total  int
	closed bool
}

func newConnTable() *connTable { return &connTable{byPeer: map[peer.ID]map[*socket]bool{}} }

func (t *connTable) add(id peer.ID, p *socket) error {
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
	t.byPeer[id][p] = true
	t.total++
	p.onClose = sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.total--
		delete(t.byPeer[id], p)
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
	pipes := slices.Collect(maps.Keys(t.byPeer[id]))
	t.mu.Unlock()
	for _, p := range pipes {
		_ = p.Close()
	}
}

func (t *connTable) closeAll() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	for _, id := range t.peers() {
		t.closePeer(id)
	}
}
