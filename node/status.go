package node

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/policy"
)

// maxShown is how many datasets under way a status lists.
const maxShown = 20

// Status is what a node knows of itself without asking anyone.
type Status struct {
	Site
	// Mesh is the founder's key.
	Mesh string `json:"mesh"`
	Home Path   `json:"home"`
	// Root is empty for a guest.
	Root Path `json:"root,omitempty"`
	// Members counts the present ones, Peers those that are connected, and DHTPeers those in the
	// routing table.
	Members       int                   `json:"members"`
	Peers         int                   `json:"peers"`
	DHTPeers      int                   `json:"dht_peers"`
	Subscriptions []policy.Subscription `json:"subscriptions"`
	// Pending counts the jobs and subscribed datasets that are not complete, and Transfers shows some.
	Pending   int        `json:"pending"`
	Transfers []Progress `json:"transfers"`
	// Buffered is the bytes that it keeps of what it relays.
	Buffered int64    `json:"buffered_bytes"`
	Warnings []string `json:"warnings"`
}

// Status describes the node. Its Site is online unless the node is transient.
func (n *Node) Status() Status {
	self := n.ledger.Self()
	s := Status{
		Site: describeSite(self), Mesh: n.mesh.String(), Home: Path(n.options.Home),
		Peers: len(n.host.Network().Peers()), DHTPeers: n.dht.Size(), Warnings: append([]string{}, append(n.neighbours.warnings(), n.links.Alarms()...)...),
		Buffered: n.transfer.Buffered(),
	}
	s.Online, s.Addresses = !n.options.Transient, []string{}
	addresses, err := n.presence.addresses()
	for _, address := range addresses {
		s.Addresses = append(s.Addresses, address.String())
	}
	s.Addresses = hostPorts(s.Addresses)
	troubles := []error{err, self.Standing(time.Now()), n.damageWarning()}
	if self.Holds() {
		s.Root, troubles = Path(n.root.Path), append(troubles, n.root.Online())
	}
	for _, trouble := range troubles {
		if trouble != nil {
			s.Warnings = append(s.Warnings, trouble.Error())
		}
	}
	for _, member := range n.ledger.Members() {
		if member.Standing(time.Now()) == nil {
			s.Members++
		}
	}
	r := n.reconciler
	transfers, pending, _ := r.progress(func(*task) bool { return true }, maxShown)
	s.Transfers, s.Pending = append([]Progress{}, transfers...), pending
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Subscriptions = append([]policy.Subscription{}, r.subscriptions...)
	slices.SortFunc(s.Subscriptions, func(a, b policy.Subscription) int { return cmp.Compare(a.Pattern, b.Pattern) })
	return s
}
