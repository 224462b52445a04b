package p2p

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
)

func TestRememberingNeverLeavesADialWithoutAnAddress(t *testing.T) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	h := check.Must(New(Options{Key: key, Network: machine.Real().Network, Log: slog.New(slog.DiscardHandler)}))
	defer h.Close()
	const id peer.ID = "other"
	old, moved := []multiaddr.Multiaddr{check.Must(ParseAddress("127.0.0.1:1"))}, []multiaddr.Multiaddr{check.Must(ParseAddress("127.0.0.1:2"))}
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
