package peers

import (
	"context"
	"io"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
)

const (
	maxRecentPeers = 8
	// keepAliveProtocol carries no data. While its stream is open, neither end closes the connection to make room for
	// other connections.
	keepAliveProtocol = "/ferry/stay/1"
	recentPeersKey    = "sites"
)

var recentPeersTable = kv.Table[[]peer.ID]("footholds")

// recentPeers are the sites to which a node has been connected lately. Behind a firewall they may be the only sites
// that it can reach, so the node remembers them across restarts, dials them first, and keeps their connections alive.
type recentPeers struct {
	db   *kv.DB
	host *p2p.Host

	mu        sync.Mutex
	sites     []peer.ID
	keptAlive map[peer.ID]bool
}

func loadRecentPeers(db *kv.DB, host *p2p.Host) (*recentPeers, error) {
	sites, _, err := recentPeersTable.Get(db, recentPeersKey)
	if err != nil {
		return nil, err
	}
	host.Handle(keepAliveProtocol, waitForEnd)
	return &recentPeers{db: db, host: host, sites: sites, keptAlive: map[peer.ID]bool{}}, nil
}

// waitForEnd holds a stream open until the other end closes it or sends something.
func waitForEnd(stream *p2p.Stream) error {
	stream.Timeout = 0
	_, err := io.CopyN(io.Discard, stream, 1)
	return err
}

// moveToFront reorders sites so that the recent peers come first, and returns the same slice.
func (r *recentPeers) moveToFront(sites []peer.ID) []peer.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	front := 0
	for i, id := range sites {
		if slices.Contains(r.sites, id) {
			sites[front], sites[i] = sites[i], sites[front]
			front++
		}
	}
	return sites
}

// update remembers the sites that are connected now, and saves the list if it has changed.
func (r *recentPeers) update(connected []peer.ID) {
	r.mu.Lock()
	before := r.sites
	after := mergeRecent(before, connected)
	r.sites = after
	r.mu.Unlock()

	if !slices.Equal(before, after) {
		// The list is only a hint, so a failure to save it does no harm.
		_ = r.db.Update(func(tx *kv.Tx) error {
			recentPeersTable.Put(tx, recentPeersKey, after)
			return nil
		})
	}
}

// mergeRecent returns a copy of recent with the connected sites added. In a full list, a connected site replaces the
// oldest site that is no longer connected.
func mergeRecent(recent, connected []peer.ID) []peer.ID {
	merged := slices.Clone(recent)
	for _, id := range connected {
		if slices.Contains(merged, id) {
			continue
		}
		if len(merged) >= maxRecentPeers {
			gone := slices.IndexFunc(merged, func(old peer.ID) bool { return !slices.Contains(connected, old) })
			if gone < 0 {
				break
			}
			merged = slices.Delete(merged, gone, gone+1)
		}
		merged = append(merged, id)
	}
	return merged
}

// startKeepingAlive returns the given sites whose connections are not being kept alive yet. The caller must call
// keepAlive for each.
func (r *recentPeers) startKeepingAlive(sites []peer.ID) (started []peer.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range sites {
		if !r.keptAlive[id] {
			r.keptAlive[id] = true
			started = append(started, id)
		}
	}
	return started
}

// keepAlive keeps the connection to a site from being closed as idle. It returns when the connection or ctx ends.
func (r *recentPeers) keepAlive(ctx context.Context, id peer.ID) {
	if stream, err := r.host.Open(ctx, id, keepAliveProtocol); err == nil {
		_ = waitForEnd(stream)
		_ = stream.Close()
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.keptAlive, id)
}
