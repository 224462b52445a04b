// Package peers keeps a node in touch with the other members of its mesh.
//
// A [Manager] has three jobs. [Manager.Run] keeps a few connections open, so that gossip reaches the node.
// [Manager.Refresh] and [Manager.Sync] catch up on records before a command relies on them. [Manager.Open],
// [Manager.Ping] and [Manager.ProbeMembers] reach one member or many, through other sites if a firewall is in the way.
//
// Every node stores every site's addresses, so any one site that has not moved leads back to all the others.
package peers

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
)

// Options are the parts of a node that a Manager works with.
type Options struct {
	Host    *p2p.Host
	Ledger  *ledger.Ledger
	Gossip  *recordsync.Service
	Routing *routing.Map
	DB      *kv.DB
	// AllowsNeighbour reports whether the site's settings allow a direct connection with a member.
	AllowsNeighbour func(peer.ID) bool
	// Transient is set for a node that runs for one command. It keeps no connections open, and follows no gossip.
	Transient bool
	Log       *slog.Logger
}

// A Manager is one node's connections to the other members. It is safe for concurrent use.
type Manager struct {
	Options
	recent   *recentPeers
	mapCache mapCache
	// ownRecordChanged wakes Run when a peer record of this node's own arrives.
	ownRecordChanged wake.Signal

	mu sync.Mutex
	// sites has the other sites that can be dialled.
	sites map[peer.ID]*dialState
	// refusal is the reason for which a site last turned this node away. Any new connection clears it.
	refusal error
	// warned has the warnings that have been logged.
	warned map[string]bool
	// dialsSinceSuccess counts the dials that have begun since a dial last succeeded.
	dialsSinceSuccess int
}

// New returns a Manager, and has the host answer the package's protocols. The host must not be listening yet.
func New(o Options) (*Manager, error) {
	recent, err := loadRecentPeers(o.DB, o.Host)
	if err != nil {
		return nil, err
	}
	m := &Manager{
		Options:          o,
		recent:           recent,
		ownRecordChanged: wake.New(),
		sites:            map[peer.ID]*dialState{},
		warned:           map[string]bool{},
	}
	for _, member := range o.Ledger.Members() {
		m.NoticePeerRecord(member.Subject)
	}

	o.Host.OnConnect(func(id peer.ID, _ bool) { m.onConnect(id) })
	o.Host.HandleSealed(PingProtocol, p2p.Answer(answerPing))
	return m, nil
}

func (m *Manager) onConnect(id peer.ID) {
	m.WarnOnce(m.skewWarning(id, m.Host.Path(id).Skew))

	m.mu.Lock()
	defer m.mu.Unlock()
	m.refusal = nil
	if site := m.sites[id]; site != nil {
		site.failures = 0
		site.retry = time.Time{}
	}
}

// NoticePeerRecord must be called when a member has published new addresses.
func (m *Manager) NoticePeerRecord(id peer.ID) {
	if id == m.Host.ID() {
		// A database that was restored from a backup learns of the node's later records from other sites.
		// Run then replaces the record if it is out of date.
		m.ownRecordChanged.Notify()
		return
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.sites, id)
	if m.Ledger.IsDialableSite(id) {
		m.sites[id] = new(dialState)
	}
}

// ConnectedSites returns the connected members that are sites with an address.
func (m *Manager) ConnectedSites() []peer.ID {
	connected := m.Host.Network().Peers()

	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(connected, func(id peer.ID) bool { return m.sites[id] == nil })
}

// usableSites returns the sites that this node may dial, split by whether they are connected, each in random order.
func (m *Manager) usableSites() (connected, others []peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id := range m.sites {
		if m.Ledger.CheckMember(id) != nil || !m.AllowsNeighbour(id) {
			continue
		}
		if m.Host.Connected(id) {
			connected = append(connected, id)
		} else {
			others = append(others, id)
		}
	}
	return Shuffle(connected), Shuffle(others)
}

// Shuffle puts ids in random order, and returns the same slice.
func Shuffle(ids []peer.ID) []peer.ID {
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// WarnOnce logs a warning, unless it is empty or has been logged before.
func (m *Manager) WarnOnce(warning string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if warning != "" && !m.warned[warning] {
		m.warned[warning] = true
		m.Log.Warn(warning)
	}
}

// Warnings names the connected members whose clocks are far from this node's, and says if other sites refuse the node.
func (m *Manager) Warnings() (warnings []string) {
	for _, id := range m.Host.Network().Peers() {
		if warning := m.skewWarning(id, m.Host.Path(id).Skew); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	slices.Sort(warnings)

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.refusal != nil {
		warnings = append(warnings, "other sites have "+m.refusal.Error())
	}
	return warnings
}

// skewWarning describes the difference between a member's clock and this node's. It is empty for a small difference.
func (m *Manager) skewWarning(id peer.ID, skew time.Duration) string {
	if words := p2p.DescribeSkew(skew); words != "" {
		return m.Ledger.Name(id) + "'s " + words
	}
	return ""
}
