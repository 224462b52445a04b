package simulation

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

// everyone is a membership check that admits every peer.
type everyone struct{}

func (everyone) Credentials() [][]byte         { return nil }
func (everyone) Admit(peer.ID, [][]byte) error { return nil }
func (everyone) CheckMember(peer.ID) error     { return nil }

// A table is a DHT participant without a node. A node has other ways of finding holders, which could hide a fault in
// the DHT.
type table struct {
	*dht.Table
	host    *p2p.Host
	address multiaddr.Multiaddr
}

// table starts a table that listens. It connects to the table through, unless through is nil.
func (m mesh) table(through *table) *table { return m.tableOf(through, true) }

// tableOf is like table, but if listens is false, the table is a DHT client that only dials out.
func (m mesh) tableOf(through *table, listens bool) *table {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	box := m.machine("dht", simnet.HostConfig{}, simdisk.Config{}).Host
	log := slog.New(slog.DiscardHandler)
	t := &table{address: check.Must(p2p.ParseAddress(box.Address().String() + ":1"))}
	var addresses []multiaddr.Multiaddr
	if listens {
		addresses = append(addresses, t.address)
	}

	t.host = check.Must(p2p.New(p2p.Options{
		Key:       key,
		Members:   everyone{},
		Network:   box.Boot(),
		Log:       log,
		Addresses: func() []multiaddr.Multiaddr { return addresses },
	}))
	if listens {
		check.OK(m.t, t.host.Listen(check.Must(box.Boot().Listen("0.0.0.0:1"))))
	}

	store := dssync.MutexWrap(datastore.NewMapDatastore())
	t.Table = check.Must(dht.New(dht.Options{Host: t.host, Server: listens, Store: store, Log: log}))
	if through != nil {
		t.host.Remember(through.host.ID(), []multiaddr.Multiaddr{through.address})
		check.OK(m.t, t.host.Reach(m.t.Context(), through.host.ID()))
	}
	return t
}

func (t *table) stop() {
	t.Close()
	_ = t.host.Close()
}

func TestAnnouncementsReachNewcomersAndOutliveThreeLifetimes(t *testing.T) {
	skipIfShort(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.Stop()
		holder := m.table(nil)
		holder.Announce(dataset)
		time.Sleep(time.Hour) // The holder is alone, so its first announcement reaches nobody.

		other := m.table(holder)
		defer other.stop()
		time.Sleep(3*48*time.Hour + time.Hour) // A record in the DHT lives for 48 hours.

		holder.stop()
		check.Equal(t, slices.Collect(other.Holders(t.Context(), dataset, 0)), []peer.ID{holder.host.ID()})
		check.Equal(t, slices.Collect(other.Holders(t.Context(), "cms:other", 0)), nil)

		time.Sleep(49 * time.Hour)
		check.Equal(t, slices.Collect(other.Holders(t.Context(), dataset, 0)), nil)
	})
}

func TestASiteThatOnlyDialsOutIsFoundInTheTable(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.Stop()
		server := m.table(nil)
		defer server.stop()
		holder := m.tableOf(server, false)
		seeker := m.tableOf(server, false)
		defer holder.stop()
		defer seeker.stop()

		holder.Announce(dataset)
		time.Sleep(time.Minute)
		check.Equal(t, slices.Collect(seeker.Holders(t.Context(), dataset, 0)), []peer.ID{holder.host.ID()})
	})
}
