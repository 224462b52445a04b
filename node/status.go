package node

import (
	"maps"

	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

// maxShown is how many transfers, and how many offline folders, a Status lists.
const maxShown = 20

// Status is what a node knows of itself without asking any other member.
type Status struct {
	Site
	// Mesh is the key of the mesh's founder, which identifies the mesh.
	Mesh string `json:"mesh"`
	Home Path   `json:"home"`
	// Root is the storage root. It is empty for a guest.
	Root Path `json:"root,omitempty"`
	// Members counts the mesh's present members, Peers the connected ones, and DHTPeers those in the DHT's routing
	// table.
	Members       int            `json:"members"`
	Peers         int            `json:"peers"`
	DHTPeers      int            `json:"dht_peers"`
	Subscriptions []Subscription `json:"subscriptions"`
	// Pending counts the open jobs and the wanted datasets that are not complete. Transfers shows the first few.
	Pending   int        `json:"pending"`
	Transfers []Progress `json:"transfers"`
	// Buffered counts the bytes that the node keeps of the files that it relays.
	Buffered int64 `json:"buffered_bytes"`
	// Used has each group's bytes in the storage root, including the bytes that are reserved for files on their way.
	Used     map[string]int64 `json:"used_bytes"`
	Retiring bool             `json:"retiring"`
	// AtRisk is the latest count that a serving node has made in the background.
	AtRisk RiskSummary `json:"at_risk"`
	Alarms []Alarm     `json:"alarms"`
	// Warnings has the messages of the Alarms, and of lesser troubles.
	Warnings []string `json:"warnings"`
}

// Status describes the node. The result's Site is online unless the node is transient.
func (n *Node) Status() Status {
	self := n.ledger.Self()
	atRisk := n.risks.Summary()
	pending, transfers := n.scheduler.Pending(maxShown)
	subscriptions := convertEach(n.scheduler.Subscriptions(), func(s jobs.Subscription) Subscription {
		return Subscription(s)
	})
	s := Status{
		Site:          describeSite(self),
		Mesh:          n.mesh.String(),
		Home:          Path(n.options.Home),
		Members:       len(n.ledger.ActiveMembers()),
		Peers:         len(n.host.Network().Peers()),
		DHTPeers:      n.dht.Size(),
		Subscriptions: nonNil(subscriptions),
		Pending:       pending,
		Transfers:     nonNil(convertEach(transfers, func(p jobs.Progress) Progress { return Progress(p) })),
		Buffered:      n.transfer.Buffered(),
		Retiring:      n.quota.Settings().Retiring,
		AtRisk:        RiskSummary{NoCopy: atRisk[0].Datasets, OneCopy: atRisk[1].Datasets},
		Alarms:        nonNil(convertEach(n.alarms.Alarms(), describeAlarm)),
		Warnings:      nonNil(n.peers.Warnings()),
	}
	s.Online = !n.options.Transient
	s.Gateway = n.web.url()
	if self.IsSite() {
		s.Root = Path(n.root.Path)
	}

	addresses, err := n.endpoint.Addresses()
	if err != nil {
		s.Warnings = append(s.Warnings, err.Error())
	}
	s.Addresses = membership.HostPorts(convertEach(addresses, multiaddr.Multiaddr.String))

	s.Used, err = n.quota.Usage()
	if err != nil {
		s.Warnings = append(s.Warnings, err.Error())
	}
	maps.DeleteFunc(s.Used, func(_ string, bytes int64) bool { return bytes == 0 })

	for _, alarm := range s.Alarms {
		s.Warnings = append(s.Warnings, alarm.Message)
	}
	for _, folder := range firstOf(n.copies.OfflineFolders(), maxShown) {
		warning := folder + " is empty or gone, so its files do not count as copies; is its disk mounted?"
		s.Warnings = append(s.Warnings, warning)
	}
	return s
}
