// Package dht finds the sites that hold a dataset, with a Kademlia distributed hash table on a libp2p host.
//
// Each peer calls [New] to get a [Table]. A peer that holds some of a dataset calls [Table.Announce], and any peer can
// then find it with [Table.Holders]. An announcement is stored at the few servers whose IDs are nearest to the hash of
// the dataset's name, so no peer needs to know of every dataset. The Table renews its announcements, and repeats them
// to servers that join later.
//
// The answers are hints. They may be incomplete, and an announcement cannot be taken back: it expires 48 hours after
// its Table last renewed it. Only a site itself can say what it holds now.
//
// A Table needs no bootstrap list, since it starts from the peers that its host is connected to. It answers any peer
// that can connect, so a private network needs a host that refuses strangers, as a ferry node's host does.
package dht

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/dht/internal/announce"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	lookupTimeout = 15 * time.Second

	// bucketSize is how many servers store each announcement, and concurrency is how many a lookup asks at once.
	// The library's defaults, 20 and 10, suit an open network in which most peers are unreachable.
	// Here they would make every lookup open some thirty connections.
	bucketSize  = 8
	concurrency = 3

	// The pause between refreshes of the routing table starts at minRefreshPause, and is multiplied by
	// refreshPauseGrowth each time, up to maxRefreshPause.
	minRefreshPause    = 4 * time.Second
	maxRefreshPause    = time.Hour
	refreshPauseGrowth = 100
)

// Options configure a Table. Only Host is required.
type Options struct {
	Host host.Host
	// Mesh identifies the network, and must be the same at all peers. For a ferry mesh it is the founder's key.
	Mesh peer.ID
	// Server makes this peer store other peers' announcements and answer their lookups. It suits a peer that stays up
	// and can be dialled. A network needs at least one server. Any peer can announce and look up.
	Server bool
	// Store holds the announcements. If it is nil, they are kept in memory.
	Store datastore.Batching
	// Log receives debug messages. If it is nil, they are discarded.
	Log *slog.Logger
	// OnLookup, if it is not nil, is called with the measurements of each call of [Table.Holders].
	OnLookup func(Lookup)
}

// A Table is one peer's part in the DHT. Its methods may be called from several goroutines at once.
type Table struct {
	kad       *kad.IpfsDHT
	announcer *announce.Announcer
	log       *slog.Logger
	onLookup  func(Lookup)
	stop      context.CancelFunc
	work      sync.WaitGroup
}

// New joins the DHT through the peers that the host is connected to, now or later.
func New(o Options) (*Table, error) {
	if o.Host == nil {
		return nil, errors.New("the DHT needs a Host")
	}
	if o.Store == nil {
		o.Store = dssync.MutexWrap(datastore.NewMapDatastore())
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}

	// The library's automatic mode would stay a client for ever on private addresses.
	mode := kad.ModeClient
	if o.Server {
		mode = kad.ModeServer
	}
	table, err := kad.New(addressedHost{o.Host},
		kad.ProtocolPrefix(protocol.ID("/ferry/"+o.Mesh.String())),
		kad.Mode(mode),
		kad.Datastore(o.Store),
		kad.DisableValues(),
		kad.DisableAutoRefresh(),
		kad.BucketSize(bucketSize),
		kad.Concurrency(concurrency),
	)
	if err != nil {
		return nil, fmt.Errorf("start the DHT: %w", err)
	}

	ctx, stop := context.WithCancel(context.Background())
	t := &Table{
		kad:       table,
		announcer: announce.New(table, bucketSize, o.Log),
		log:       o.Log,
		onLookup:  o.OnLookup,
		stop:      stop,
	}
	t.work.Go(func() { t.announcer.Run(ctx) })
	if o.Server {
		t.work.Go(func() { t.refreshLoop(ctx) })
	}
	return t, nil
}

// refreshLoop looks up this peer's own ID now and then, which keeps it known to the servers nearest to it.
// The library's own refresh would also look up each of the far buckets. That is unnecessary here, since a ferry node
// keeps dialling random members.
func (t *Table) refreshLoop(ctx context.Context) {
	pause := minRefreshPause
	for wake.Sleep(ctx, pause/2+rand.N(pause)) {
		if t.Size() == 0 {
			pause = minRefreshPause
			continue
		}

		lookupCtx, cancel := context.WithTimeout(ctx, lookupTimeout)
		_, _ = t.kad.GetClosestPeers(lookupCtx, string(t.kad.PeerID())) // The next refresh makes up for a failure.
		cancel()
		pause = min(refreshPauseGrowth*pause, maxRefreshPause)
	}
}

// Close leaves the DHT. Call it before closing the host and the store.
func (t *Table) Close() {
	t.stop()
	t.work.Wait()
	_ = t.kad.Close() // A failure loses only announcements, which their senders renew.
}

// Announce tells the network that this peer holds some of a dataset. It returns at once; the Table sends the
// announcement in the background, and renews it until Close. Announcing a name again does nothing.
func (t *Table) Announce(name catalog.Name) { t.announcer.Add(key(name)) }

// Holders yields the peers that have announced a dataset, as the lookup finds them. If limit is not zero, it stops
// after that many. A lookup takes at most 15 seconds, and a failed lookup simply yields fewer peers.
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

// awaitPeers waits up to about a second if the host has connections but the routing table is empty. A peer enters the
// routing table only a few round trips after it has connected.
func (t *Table) awaitPeers(ctx context.Context) {
	for wait := time.Millisecond; wait < time.Second; wait *= 2 {
		if t.Size() > 0 || len(t.kad.Host().Network().Peers()) == 0 || !wake.Sleep(ctx, wait) {
			return
		}
	}
}

// Size returns the number of servers in this peer's routing table. While it is zero, lookups reach no other peer.
func (t *Table) Size() int { return t.kad.RoutingTable().Size() }

// key returns the DHT key under which a dataset's holders are announced.
func key(name catalog.Name) cid.Cid {
	hash, _ := multihash.Sum([]byte(name), multihash.SHA2_256, -1) // It fails only for an unknown hash function.
	return cid.NewCidV1(cid.Raw, hash)
}
