package dht

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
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
	bell bell.Bell

	mu    sync.Mutex
	names map[catalog.Name]bool
	fresh []catalog.Name // never announced, so ahead of renewals
	stale []catalog.Name
}

func newAnnouncer(table *kad.IpfsDHT, log *slog.Logger) *announcer {
	return &announcer{kad: table, log: log, bell: bell.New(), names: map[catalog.Name]bool{}}
}

func (a *announcer) add(name catalog.Name) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.names[name] {
		a.names[name], a.fresh = true, append(a.fresh, name)
		a.bell.Ring()
	}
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
	var told []peer.ID // the routing table when all names were last announced
	pause := firstLook
	look, renew := time.Now().Add(pause), time.Now().Add(renewEvery)
	for a.bell.Wait(ctx, time.Until(look)) {
		if now := time.Now(); !now.Before(look) {
			peers := a.kad.RoutingTable().ListPeers()
			if now.After(renew) || slices.ContainsFunc(peers, func(id peer.ID) bool { return !slices.Contains(told, id) }) {
				a.mu.Lock()
				a.fresh, a.stale = nil, slices.Collect(maps.Keys(a.names))
				a.mu.Unlock()
				told, renew = peers, now.Add(renewEvery)
			}
			if pause = min(2*pause, lastLook); len(peers) == 0 {
				pause, told = firstLook, nil
			}
			look = now.Add(pause)
		}
		if !a.drain(ctx) {
			told = nil // so the next look tries again
		}
	}
}

// drain announces all that is queued, and reports whether every lookup worked.
func (a *announcer) drain(ctx context.Context) bool {
	var group errgroup.Group
	group.SetLimit(parallel)
	for name, ok := a.next(); ok && ctx.Err() == nil; name, ok = a.next() {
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
	return err == nil
}
