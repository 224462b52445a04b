package p2p

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestRememberingNeverLeavesADialWithoutAnAddress(t *testing.T) {
	h, _ := start(t, &passwordMembers{}, false)
	const id peer.ID = "other"
	old := []multiaddr.Multiaddr{check.Must(ParseAddress("127.0.0.1:1"))}
	moved := []multiaddr.Multiaddr{check.Must(ParseAddress("127.0.0.1:2"))}

	var dials sync.WaitGroup
	var missed atomic.Int64
	for range 4 {
		dials.Go(func() {
			for range 20_000 {
				h.Remember(id, old)
				if len(h.Peerstore().Addrs(id)) == 0 {
					missed.Add(1)
				}
			}
		})
	}
	dials.Wait()
	check.Equal(t, missed.Load(), 0)

	h.Remember(id, moved)
	check.Equal(t, h.Peerstore().Addrs(id), moved)
}
