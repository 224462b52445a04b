// Package dht maps datasets to the sites that hold some of them, with a Kademlia table that only
// the mesh's members can reach.
//
// Its answers are hints. They may be stale or incomplete, and only a site itself can say what it
// holds.
package dht

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	lookupTimeout = 15 * time.Second
	// The library's defaults, 20 and 10, suit an open network in which most peers are unreachable.
	// Here they would have every lookup open some thirty connections.
	bucketSize, concurrency = 8, 3

	firstRefresh, refreshGrowth, lastRefresh = 4 * time.Second, 100, time.Hour
)

// Options configure a Table.
type Options struct {
	Host host.Host
	Mesh peer.ID
	// Server takes a share of the table, and suits a node that stays up and can be dialled.
	Server bool
	// Store keeps that share.
	Store datastore.Batching
	Log   *slog.Logger
	// OnLookup, if it is not nil, is called with the measurements of each call of [Table.Holders].
	OnLookup func(Lookup)
}

// A Table is one node's part in the DHT.
type Table struct {
	kad       *kad.IpfsDHT
	announcer *announcer
	log       *slog.Logger
	onLookup  func(Lookup)
	stop      context.CancelFunc
	work      sync.WaitGroup
}

// New joins the table through whichever peers the host connects to.
func New(o Options) (*Table, error) {
	// The automatic mode would stay a client for ever on private addresses.
	options := []kad.Option{
		kad.ProtocolPrefix(protocol.ID("/ferry/" + o.Mesh.String())), kad.Mode(kad.ModeServer),
		kad.Datastore(o.Store), kad.DisableValues(), kad.DisableAutoRefresh(),
		kad.BucketSize(bucketSize), kad.Concurrency(concurrency),
	}
	if !o.Server {
		options = append(options, kad.Mode(kad.ModeClient))
	}
	table, err := kad.New(addressedHost{o.Host}, options...)
	if err != nil {
		return nil, fmt.Errorf("start the DHT: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	t := &Table{kad: table, announcer: newAnnouncer(table, o.Log), log: o.Log, onLookup: o.OnLookup, stop: stop}
	t.work.Go(func() { t.announcer.run(ctx) })
	if o.Server {
		t.work.Go(func() { t.refresh(ctx) })
	}
	return t, nil
}

// refresh keeps the node known to those nearest to it. The far buckets fill by themselves, since a
// node keeps dialling members at random; the library's own refresh would look up each of them.
func (t *Table) refresh(ctx context.Context) {
	for pause := firstRefresh; wake.Sleep(ctx, pause/2+rand.N(pause)); {
		if t.Size() == 0 {
			pause = firstRefresh
			continue
		}
		lookup, cancel := context.WithTimeout(ctx, lookupTimeout)
		_, _ = t.kad.GetClosestPeers(lookup, string(t.kad.PeerID())) // the next try will do
		cancel()
		pause = min(refreshGrowth*pause, lastRefresh)
	}
}

// Close leaves the table. Call it before closing the host and the store.
func (t *Table) Close() {
	t.stop()
	t.work.Wait()
	_ = t.kad.Close() // all that it can fail to save is hints, which get renewed
}

// Announce makes it known, from now on and in the background, that this site holds some of a
// dataset. Calling it again costs nothing.
func (t *Table) Announce(name catalog.Name) { t.announcer.add(name) }

// Holders yields sites that have announced a dataset, as the lookup finds them. It ends early
// once it has as many as a limit that is not zero.
func (t *Table) Holders(ctx context.Context, name catalog.Name, limit int) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		t.awaitPeers(ctx)
		ctx, l := t.measure(ctx)
		defer t.report(name, l, cancel)
		for holder := range t.kad.FindProvidersAsync(ctx, key(name), limit) {
			l.Found++
			if l.Found == 1 {
				l.First = time.Since(l.start)
			}
			if !yield(holder.ID) {
				return
			}
		}
		l.Complete = ctx.Err() == nil
	}
}

// awaitPeers allows for the few round trips between connecting to a peer and having it in the
// routing table.
func (t *Table) awaitPeers(ctx context.Context) {
	for wait := time.Millisecond; wait < time.Second; wait *= 2 {
		if t.Size() > 0 || len(t.kad.Host().Network().Peers()) == 0 || !wake.Sleep(ctx, wait) {
			return
		}
	}
}

// Size returns the number of peers in the routing table.
func (t *Table) Size() int { return t.kad.RoutingTable().Size() }

func key(name catalog.Name) cid.Cid {
	hash, _ := multihash.Sum([]byte(name), multihash.SHA2_256, -1) // fails only for an unknown function
	return cid.NewCidV1(cid.Raw, hash)
}
