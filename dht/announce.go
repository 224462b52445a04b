package dht

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// renewEvery gives a record, which lasts 48 hours, three more chances before it lapses.
	renewEvery = 12 * time.Hour
	// Records do not move to newcomers, so the table is looked at for new peers: often at first,
	// and ever more seldom.
	firstLook, lastLook = 2 * time.Second, 30 * time.Minute

	parallel       = 8
	provideTimeout = time.Minute
)

// An announcer keeps this site's records alive, since the library does not.
type announcer struct {
	kad  *kad.IpfsDHT
	log  *slog.Logger
	bell wake.Signal

	mu    sync.Mutex
	names map[catalog.Name]bool
	fresh []catalog.Name // never announced, so ahead of renewals
	stale []catalog.Name
}

func newAnnouncer(table *kad.IpfsDHT, log *slog.Logger) *announcer {
	return &announcer{kad: table, log: log, bell: wake.New(), names: map[catalog.Name]bool{}}
}

func (a *announcer) add(name catalog.Name) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.names[name] {
		a.names[name], a.fresh = true, append(a.fresh, name)
		a.bell.Notify()
	}
}

func (a *announcer) count() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.names)
}

func (a *announcer) next() (name catalog.Name, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, queue := range []*[]catalog.Name{&a.fresh, &a.stale} {
		if len(*queue) > 0 {
			name, *queue = (*queue)[0], (*queue)[1:]
			return name, true
		}
	}
	return "", false
}

func (a *announcer) run(ctx context.Context) {
	told := map[peer.ID]bool{} // who has been in the routing table since all was last announced
	pause := firstLook
	look, renew := time.Now().Add(pause), time.Now().Add(renewEvery)
	for a.bell.Wait(ctx, time.Until(look)) {
		now := time.Now()
		looking := !now.Before(look)
		if looking {
			if now.After(renew) {
				told, renew = map[peer.ID]bool{}, now.Add(renewEvery)
			}
			a.requeue(told)
			pause = min(4*pause, lastLook)
			if a.kad.RoutingTable().Size() == 0 {
				pause = firstLook
			}
			look = now.Add(pause)
		}
		switch announced, worked := a.drain(ctx); {
		case !worked:
			clear(told) // so the next look tries again
		case looking && announced > 0 || announced == a.count():
			for _, id := range a.kad.RoutingTable().ListPeers() {
				told[id] = true
			}
		}
	}
}

// requeue queues the names whose nearest peers are not all among those told.
func (a *announcer) requeue(told map[peer.ID]bool) {
	a.mu.Lock()
	names := slices.Collect(maps.Keys(a.names))
	a.mu.Unlock()
	names = slices.DeleteFunc(names, func(name catalog.Name) bool {
		nearest := a.kad.RoutingTable().NearestPeers(kbucket.ConvertKey(string(key(name).Hash())), bucketSize)
		return !slices.ContainsFunc(nearest, func(id peer.ID) bool { return !told[id] })
	})
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stale = names
}

// drain announces all that is queued, and returns how many that was and whether every lookup worked.
func (a *announcer) drain(ctx context.Context) (announced int, worked bool) {
	var group errgroup.Group
	group.SetLimit(parallel)
	for name, ok := a.next(); ok && ctx.Err() == nil; name, ok = a.next() {
		announced++
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, provideTimeout)
			defer cancel()
			return a.kad.Provide(ctx, key(name), true)
		})
	}
	err := group.Wait()
	if err != nil && ctx.Err() == nil {
		a.log.Debug("could not announce a dataset", "reason", err)
	}
	return announced, err == nil
}
