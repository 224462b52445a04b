package node

import (
	"cmp"
	"maps"
	"slices"
	"time"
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
	Members       int            `json:"members"`
	Peers         int            `json:"peers"`
	DHTPeers      int            `json:"dht_peers"`
	Subscriptions []Subscription `json:"subscriptions"`
	// Pending counts the jobs and subscribed datasets that are not complete, and Transfers shows some.
	Pending   int        `json:"pending"`
	Transfers []Progress `json:"transfers"`
	// Buffered is the bytes that it keeps of what it relays.
	Buffered int64 `json:"buffered_bytes"`
	// Used is the bytes in its storage root by group, with those that are reserved.
	Used     map[string]int64 `json:"used_bytes"`
	Retiring bool             `json:"retiring"`
	// AtRisk is as a serving node last counted it, in the background.
	AtRisk RiskSummary `json:"at_risk"`
	// Warnings has the messages of the Alarms, and lesser troubles.
	Alarms   []Alarm  `json:"alarms"`
	Warnings []string `json:"warnings"`
}

// Status describes the node. Its Site is online unless the node is transient.
func (n *Node) Status() Status {
	self := n.ledger.Self()
	s := Status{
		Site: describeSite(self), Mesh: n.mesh.String(), Home: Path(n.options.Home),
		Peers: len(n.host.Network().Peers()), DHTPeers: n.dht.Size(), Warnings: append([]string{}, n.neighbours.warnings()...),
		Buffered: n.transfer.Buffered(), Retiring: n.quota.Settings().Retiring, Alarms: append([]Alarm{}, n.alarms()...),
	}
	s.Online, s.Addresses, s.Gateway = !n.options.Transient, []string{}, n.webURL()
	s.AtRisk = summariseRisks(n.risks.Summary())
	addresses, err := n.presence.addresses()
	for _, address := range addresses {
		s.Addresses = append(s.Addresses, address.String())
	}
	s.Addresses = hostPorts(s.Addresses)
	used, usageErr := n.quota.Usage()
	maps.DeleteFunc(used, func(_ string, bytes int64) bool { return bytes == 0 })
	s.Used = used
	if self.Holds() {
		s.Root = Path(n.root.Path)
	}
	if err = cmp.Or(err, usageErr); err != nil {
		s.Warnings = append(s.Warnings, err.Error())
	}
	for _, alarm := range s.Alarms {
		s.Warnings = append(s.Warnings, alarm.Message)
	}
	offline := n.copies.OfflineFolders()
	for _, folder := range offline[:min(len(offline), maxShown)] {
		s.Warnings = append(s.Warnings, folder+" is empty or gone, so its files do not count as copies; is its disk mounted?")
	}
	for _, member := range n.ledger.Members() {
		if member.CheckActive(time.Now()) == nil {
			s.Members++
		}
	}
	r := n.reconciler
	transfers, pending, _ := r.progress(func(*task) bool { return true }, maxShown)
	s.Transfers, s.Pending = append([]Progress{}, transfers...), pending
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Subscriptions = append([]Subscription{}, r.subscriptions...)
	slices.SortFunc(s.Subscriptions, func(a, b Subscription) int { return cmp.Compare(a.Pattern, b.Pattern) })
	return s
}
