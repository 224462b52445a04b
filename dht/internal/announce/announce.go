// Package announce keeps a peer's announcements alive in a Kademlia DHT.
//
// The library sends an announcement once. It neither renews the announcement before it expires, nor moves it to a
// server that joins later and is nearer to its key. An [Announcer] does both.
package announce

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// renewInterval gives an announcement, which lasts 48 hours, three chances of renewal before it expires.
	renewInterval = 12 * time.Hour
	// The routing table is checked for new servers after minCheckPause at first, and then ever more seldom.
	minCheckPause = 2 * time.Second
	maxCheckPause = 30 * time.Minute

	maxParallel    = 8
	provideTimeout = time.Minute
)

// An Announcer sends announcements, and repeats them when that is necessary.
type Announcer struct {
	kad        *kad.IpfsDHT
	bucketSize int // how many servers store each announcement
	log        *slog.Logger
	wakeLoop   wake.Signal

	mu      sync.Mutex
	keys    map[cid.Cid]bool // every key that has been added
	unsent  []cid.Cid        // keys that were never announced, which go first
	repeats []cid.Cid        // keys to announce again
}

// New returns an Announcer, which does nothing until Run is called.
func New(table *kad.IpfsDHT, bucketSize int, log *slog.Logger) *Announcer {
	return &Announcer{kad: table, bucketSize: bucketSize, log: log, wakeLoop: wake.New(), keys: map[cid.Cid]bool{}}
}

// Add has a key announced from now on.
func (a *Announcer) Add(key cid.Cid) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.keys[key] {
		return
	}

	a.keys[key] = true
	a.unsent = append(a.unsent, key)
	a.wakeLoop.Notify()
}

// Run sends announcements until ctx ends.
func (a *Announcer) Run(ctx context.Context) {
	// told has the servers that were in the routing table when all the keys near them were last announced.
	told := map[peer.ID]bool{}
	pause := minCheckPause
	nextCheck := time.Now().Add(pause)
	nextRenewal := time.Now().Add(renewInterval)

	for a.wakeLoop.Wait(ctx, time.Until(nextCheck)) {
		now := time.Now()
		checking := !now.Before(nextCheck)
		if checking {
			if now.After(nextRenewal) {
				clear(told)
				nextRenewal = now.Add(renewInterval)
			}
			a.queueRepeats(told)

			pause = min(4*pause, maxCheckPause)
			if a.kad.RoutingTable().Size() == 0 {
				pause = minCheckPause
			}
			nextCheck = now.Add(pause)
		}

		sent, ok := a.sendQueued(ctx)
		switch {
		case !ok:
			clear(told) // The next check then repeats everything.
		case checking && sent > 0, sent == a.count():
			for _, id := range a.kad.RoutingTable().ListPeers() {
				told[id] = true
			}
		}
	}
}

func (a *Announcer) count() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.keys)
}

// queueRepeats queues each key that has a server among its nearest that has not been told.
func (a *Announcer) queueRepeats(told map[peer.ID]bool) {
	a.mu.Lock()
	keys := slices.Collect(maps.Keys(a.keys))
	a.mu.Unlock()

	keys = slices.DeleteFunc(keys, func(key cid.Cid) bool {
		nearest := a.kad.RoutingTable().NearestPeers(kbucket.ConvertKey(string(key.Hash())), a.bucketSize)
		return !slices.ContainsFunc(nearest, func(id peer.ID) bool { return !told[id] })
	})

	a.mu.Lock()
	defer a.mu.Unlock()
	a.repeats = keys
}

// sendQueued announces all the queued keys. It returns how many there were, and whether all of them succeeded.
func (a *Announcer) sendQueued(ctx context.Context) (sent int, ok bool) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for ctx.Err() == nil {
		key, found := a.dequeue()
		if !found {
			break
		}

		sent++
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, provideTimeout)
			defer cancel()
			return a.kad.Provide(ctx, key, true)
		})
	}

	err := group.Wait()
	if err != nil && ctx.Err() == nil {
		a.log.Debug("could not announce a dataset", "reason", err)
	}
	return sent, err == nil
}

// dequeue takes the next key to announce.
func (a *Announcer) dequeue() (key cid.Cid, found bool) {
	a.mu.Lock()
	defer a.mu.Unlock()

	switch {
	case len(a.unsent) > 0:
		key = a.unsent[0]
		a.unsent = a.unsent[1:]
	case len(a.repeats) > 0:
		key = a.repeats[0]
		a.repeats = a.repeats[1:]
	default:
		return cid.Undef, false
	}
	return key, true
}
