package p2p

import (
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A member may have so many streams served at once over all its connections, and so many bytes of long messages
// on their way in.
const maxServed, maxArriving = 256, 32 << 20

// A budget keeps each member's use of something within a limit.
type budget struct {
	unit  string
	limit int

	mu   sync.Mutex
	used map[peer.ID]int
}

func newBudget(limit int, what string) *budget {
	return &budget{unit: what, limit: limit, used: map[peer.ID]int{}}
}

func (b *budget) take(id peer.ID, amount int) (release func(), _ error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.used[id]+amount > b.limit {
		return nil, fmt.Errorf("a member is over the limit of %d %s", b.limit, b.unit)
	}
	b.used[id] += amount
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.used[id] -= amount
		if b.used[id] == 0 {
			delete(b.used, id)
		}
	}, nil
}
