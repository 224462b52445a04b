package node

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
)

const (
	// degree is how many sites a node stays connected to, at least.
	degree = 6
	// It dials so many at once, since others are dialling it too.
	firstDials = 3
	// Where dials come to nothing, it may be behind a firewall, and dials so many.
	blindDials = 12
	// A node that has too few looks again after keepEvery. Even one with enough dials one more
	// every wanderEvery, or the halves of a partition would never meet again.
	keepEvery, wanderEvery = time.Second, time.Minute
	maxRedial              = 30 * time.Second
)

// neighbours keeps a node in touch with the mesh. Every site's card is stored, so any one site
// that is still where it was leads back to all the others.
type neighbours struct {
	host      *p2p.Host
	ledger    *ledger.Ledger
	gossip    *recordsync.Service
	footholds *footholds
	allowed   func(peer.ID) bool
	log       *slog.Logger
	transient bool
	bell      wake.Signal

	mu        sync.Mutex
	sites     map[peer.ID]*neighbour // those that can be dialled
	refusal   error                  // the latest, until some site lets this node in
	warned    map[string]bool
	fruitless int // dials begun since one worked
}

type neighbour struct {
	dialling bool
	proven   bool // a dial has worked
	failures int
	retry    time.Time
}

func newNeighbours(host *p2p.Host, l *ledger.Ledger, g *recordsync.Service, f *footholds, o Options) *neighbours {
	k := &neighbours{
		host: host, ledger: l, gossip: g, footholds: f, log: o.Logger, transient: o.Transient, bell: wake.New(),
		sites: map[peer.ID]*neighbour{}, warned: map[string]bool{},
	}
	for _, member := range l.Members() {
		k.learn(member.Subject)
	}
	host.OnConnect(func(id peer.ID, _ bool) {
		k.warnOnce(skewWarning(l.Name(id), host.Path(id).Skew))
		k.mu.Lock()
		defer k.mu.Unlock()
		k.refusal = nil
		if k.sites[id] != nil {
			k.sites[id].failures, k.sites[id].retry = 0, time.Time{}
		}
	})
	return k
}

func (k *neighbours) warnOnce(warning string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if warning != "" && !k.warned[warning] {
		k.warned[warning] = true
		k.log.Warn(warning)
	}
}

// learn takes note of a member's card.
func (k *neighbours) learn(id peer.ID) {
	if id == k.host.ID() {
		k.bell.Notify() // it may be a card that a restored backup had forgotten
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.sites, id)
	if k.ledger.Follows(id) {
		k.sites[id] = &neighbour{}
	}
}

// split returns the sites that are connected and those that are not, each in random order.
func (k *neighbours) split() (connected, others []peer.ID) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for id := range k.sites {
		switch {
		case k.ledger.CheckMember(id) != nil || !k.allowed(id):
		case k.host.Connected(id):
			connected = append(connected, id)
		default:
			others = append(others, id)
		}
	}
	return shuffled(connected), shuffled(others)
}

func shuffled(ids []peer.ID) []peer.ID {
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// keep redials for as long as the node runs.
func (k *neighbours) keep(ctx context.Context, refreshCard func() error) {
	var dials sync.WaitGroup
	defer dials.Wait()
	wander := time.Now().Add(rand.N(wanderEvery))
	for woken := true; ctx.Err() == nil; woken = k.pause(ctx) {
		connected := k.connected()
		k.footholds.note(connected)
		wanted, order := min(degree-len(connected), firstDials), k.footholds.first
		if wanted > 0 && k.shutOut() {
			wanted = blindDials
			for _, id := range k.footholds.unasked(connected) {
				dials.Go(func() { k.footholds.stay(ctx, id) })
			}
		}
		if now := time.Now(); woken || now.After(wander) {
			if now.After(wander) {
				wanted, order, wander = max(wanted, 1), shuffled, now.Add(wanderEvery)
			}
			k.host.Expel() // certificates expire with no record to say so
			if err := refreshCard(); err != nil {
				k.log.Warn("cannot tell the mesh this node's addresses", "reason", err)
			}
		}
		for _, id := range k.claim(wanted, order) {
			dials.Go(func() { k.dialled(id, k.host.Reach(ctx, id)) })
		}
	}
}

func (k *neighbours) pause(ctx context.Context) (woken bool) {
	select {
	case <-k.bell:
		return true
	case <-time.After(keepEvery):
	case <-ctx.Done():
	}
	return false
}

func (k *neighbours) connected() []peer.ID {
	peers := k.host.Network().Peers()
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(peers, func(id peer.ID) bool { return k.sites[id] == nil })
}

// shutOut reports whether several dials have failed, or hang, since the last that worked.
func (k *neighbours) shutOut() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.fruitless >= 2*firstDials
}

// claim picks up to n sites that are due to be dialled.
func (k *neighbours) claim(n int, order func([]peer.ID) []peer.ID) (ids []peer.ID) {
	if n <= 0 {
		return nil
	}
	_, others := k.split()
	others = order(others)
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, id := range others {
		if site := k.sites[id]; len(ids) < n && site != nil && !site.dialling && !time.Now().Before(site.retry) {
			ids, site.dialling, k.fruitless = append(ids, id), true, k.fruitless+1
		}
	}
	return ids
}

func (k *neighbours) dialled(id peer.ID, err error) {
	if errors.Is(err, errkind.ErrDenied) {
		k.warnOnce(k.ledger.Name(id) + " " + err.Error())
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if errors.Is(err, errkind.ErrDenied) {
		k.refusal = err
	}
	if site := k.sites[id]; site != nil {
		// Even a success waits a moment, in case the site hangs up at once.
		pause := wake.Backoff(site.failures+1, maxRedial)
		if err == nil {
			site.proven, k.fruitless = true, 0
		} else if site.failures++; site.failures > 2 && !site.proven { // all of them are then tried at about one a second
			pause = max(pause, time.Duration(len(k.sites))*time.Second)
		}
		site.dialling, site.retry = false, time.Now().Add(pause)
	}
}

// warnings lists what is amiss between this node and the others.
func (k *neighbours) warnings() (warnings []string) {
	peers := k.host.Network().Peers()
	for _, id := range peers {
		if warning := skewWarning(k.ledger.Name(id), k.host.Path(id).Skew); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	slices.Sort(warnings)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.refusal != nil {
		warnings = append(warnings, "other sites have "+k.refusal.Error())
	}
	return warnings
}
