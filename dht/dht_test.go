package dht_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/check"
)

func TestHoldersAreFoundWithinTheirOwnMesh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := check.Must(mocknet.FullMeshLinked(4))
		t.Cleanup(func() { check.OK(t, network.Close()) })
		hosts := network.Hosts()
		start := func(o dht.Options) *dht.Table {
			table := check.Must(dht.New(o))
			t.Cleanup(table.Close)
			return table
		}

		var last dht.Lookup
		server := start(dht.Options{Host: hosts[0], Mesh: "ours", Server: true})
		client := start(dht.Options{Host: hosts[1], Mesh: "ours"})
		asker := start(dht.Options{Host: hosts[2], Mesh: "ours", OnLookup: func(l dht.Lookup) { last = l }})
		outsider := start(dht.Options{Host: hosts[3], Mesh: "theirs", Server: true})

		// These announcements reach nobody at first, and must be repeated once there are connections.
		for _, table := range []*dht.Table{server, client, outsider} {
			table.Announce("cms:run")
		}
		time.Sleep(time.Second)
		check.OK(t, network.ConnectAllButSelf())
		time.Sleep(time.Minute)

		want := []peer.ID{hosts[0].ID(), hosts[1].ID()}
		slices.Sort(want)
		check.Equal(t, slices.Sorted(asker.Holders(t.Context(), "cms:run", 0)), want)
		check.That(t, last.Found == 2 && last.Asked == 1 && last.Complete, "the lookup was measured as %+v", last)
		check.Equal(t, asker.Size(), 1)

		check.Equal(t, len(slices.Collect(asker.Holders(t.Context(), "cms:run", 1))), 1)
		check.Equal(t, len(slices.Collect(asker.Holders(t.Context(), "cms:other", 0))), 0)
	})
}

func TestNewNeedsAHost(t *testing.T) {
	_, err := dht.New(dht.Options{})
	check.Fails(t, err, "needs a Host")
}
