package p2p

import (
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Limits on each member, over all its connections.
const (
	// maxServed is how many of the member's streams are served at once.
	maxServed = 256
	// maxArriving is how many bytes of memory are allocated at once for the member's long incoming messages.
	maxArriving = 32 << 20
)

// A budget limits how much of one resource each member uses at a time.
type budget struct {
	unit  string // names the resource in errors
	limit int

	mu   sync.Mutex
	used map[peer.ID]int
}

func newBudget(limit int, what string) *budget {
	return &budget{unit: what, limit: limit, used: map[peer.ID]int{}}
}

// take reserves an amount for a member until release is called. It fails at once if the member is over the limit.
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
