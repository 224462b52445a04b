// Package simnet simulates a TCP network in memory, for use under a virtual clock.
//
// A [Network] is a graph of links, with a [Host] for each machine. A node listens and dials through [Host.Boot]. Faults
// act on the network with [Host.PowerOff], [Network.Isolate] and [Network.SetRates].
//
// The network moves no packets. Each direction of a connection is a stream, which follows the path of least latency.
// An allocator gives each busy stream a rate, so that streams share links max-min fairly. A stream's rate is also
// limited as in TCP: by slow start, by its window divided by the round-trip time, and by loss.
//
// [Network.Ballast] uses up time and bandwidth without moving data. It is how size-only files are transferred.
package simnet

import (
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	gonumpath "gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"
)

// A Link leads from one vertex to another, in one direction. There is at most one link for each ordered pair.
type Link struct {
	From, To int
	Latency  time.Duration
	// Rate is in bytes a second, headers included.
	Rate float64
	// Loss is the share of packets lost.
	Loss float64
}

// Config describes a network.
type Config struct {
	// Vertices is how many vertices the network has. They are numbered from 0.
	Vertices int
	Links    []Link
	// Window is the most bytes that one connection keeps in flight.
	Window int64
	MTU    int
	// Grain, if set, rounds arrival times up to a multiple of itself. More goroutines then wake at the same instant,
	// and can run in parallel.
	Grain time.Duration
}

const (
	// headerBytes is the size of the IP and TCP headers of each packet.
	headerBytes = 52
	// hostLatency is the time that a packet spends in the two hosts themselves.
	hostLatency = 25 * time.Microsecond
)

// A Network joins hosts. One lock guards the network with all its hosts and connections, and is never held while
// waiting.
type Network struct {
	config Config
	epoch  time.Time // the time from which the grain counts
	graph  *simple.WeightedDirectedGraph

	mu            sync.Mutex
	links         []*link // in the order of the configuration
	linkByEnds    map[[2]int]*link
	shortestPaths map[int]gonumpath.Shortest // a cache, by the vertex that the paths start from
	paths         map[[2]*Host]*path         // a cache, by the hosts at the ends
	hosts         map[netip.Addr]*Host
	conns         map[*conn]bool // the ends of connections that have not been closed
	firewall      bool           // whether only neighbours may connect
	allocator     allocator
	clock         clock
}

// A link is anything whose rate flows share: a wire between two vertices, a host's uplink, or a host's disk. Its rates
// are in bytes of payload a second.
type link struct {
	Link
	capacity float64
	used     float64
	peak     float64 // the highest that used has been

	// These fields belong to the allocation with the number round.
	round   int
	flows   []*stream
	unfixed int // how many of the flows have no fixed rate yet
}

// A path leads from one host to another.
type path struct {
	from, to *Host
	wires    []*link // the links between vertices
	shared   []*link // the wires, and the two hosts' own limits
	bytes    int64   // all that has been sent along the path
}

// New returns a network with no hosts.
func New(config Config) *Network {
	n := &Network{
		config:        config,
		epoch:         time.Now(),
		graph:         simple.NewWeightedDirectedGraph(0, math.Inf(1)),
		linkByEnds:    map[[2]int]*link{},
		shortestPaths: map[int]gonumpath.Shortest{},
		paths:         map[[2]*Host]*path{},
		hosts:         map[netip.Addr]*Host{},
		conns:         map[*conn]bool{},
	}
	n.clock.mu = &n.mu
	n.allocator.clock = &n.clock
	n.allocator.alarm.fire = n.allocator.review

	for v := range config.Vertices {
		n.graph.AddNode(simple.Node(v))
	}
	for _, l := range config.Links {
		wire := &link{Link: l, capacity: n.payload(l.Rate)}
		n.links = append(n.links, wire)
		n.linkByEnds[[2]int{l.From, l.To}] = wire
		n.graph.SetWeightedEdge(simple.WeightedEdge{F: simple.Node(l.From), T: simple.Node(l.To), W: n.weight(l)})
	}
	return n
}

// weight returns a link's cost in the search for shortest paths: its latency in nanoseconds, plus 1 for the hop, plus a
// fraction that depends only on the link's two ends. The fraction breaks ties in the same way in both directions and in
// every run.
func (n *Network) weight(l Link) float64 {
	pair := min(l.From, l.To)*n.config.Vertices + max(l.From, l.To)
	_, tieBreak := math.Modf(math.Sqrt(float64(2 + pair)))
	return float64(l.Latency) + 1 + tieBreak
}

// mss returns TCP's maximum segment size: the bytes of payload in one packet.
func (n *Network) mss() float64 { return float64(n.config.MTU - headerBytes) }

func (n *Network) payload(rate float64) float64 { return Payload(rate, n.config.MTU) }

// Payload returns the part of a link's rate that is left for payload, after the packets' headers.
func Payload(rate float64, mtu int) float64 { return rate * float64(mtu-headerBytes) / float64(mtu) }

// path returns the path of least latency from one host to another, or nil if no links lead there.
func (n *Network) path(from, to *Host) *path {
	ends := [2]*Host{from, to}
	p, known := n.paths[ends]
	if !known {
		p = n.findPath(from, to)
		n.paths[ends] = p
	}
	return p
}

// findPath is path without the cache.
func (n *Network) findPath(from, to *Host) *path {
	shortest, known := n.shortestPaths[from.vertex]
	if !known {
		shortest = gonumpath.DijkstraFrom(simple.Node(from.vertex), n.graph)
		n.shortestPaths[from.vertex] = shortest
	}
	vertices, _ := shortest.To(int64(to.vertex))
	if len(vertices) == 0 && from.vertex != to.vertex {
		return nil
	}

	p := &path{from: from, to: to}
	for i := 1; i < len(vertices); i++ {
		ends := [2]int{int(vertices[i-1].ID()), int(vertices[i].ID())}
		p.wires = append(p.wires, n.linkByEnds[ends])
	}
	p.shared = slices.Clone(p.wires)
	for _, limit := range []*link{from.diskRead, from.up, to.down, to.diskWrite} {
		if limit != nil {
			p.shared = append(p.shared, limit)
		}
	}
	return p
}

// measure returns the path's latency, the capacity of its narrowest link, and the share of packets that it loses.
func (p *path) measure() (latency time.Duration, narrowest, loss float64) {
	latency = hostLatency
	narrowest = math.Inf(1)
	delivered := 1.0
	for _, l := range p.shared {
		latency += l.Latency
		narrowest = min(narrowest, l.capacity)
		delivered *= 1 - l.Loss
	}
	return latency, narrowest, 1 - delivered
}

// allowsTraffic reports whether the partitions and the firewalls let packets go from one host to another.
func (n *Network) allowsTraffic(from, to *Host) bool {
	neighbours := from.vertex == to.vertex || n.linkByEnds[[2]int{from.vertex, to.vertex}] != nil
	return from.partitions == to.partitions && (neighbours || !n.firewall)
}

// change applies a change to the network under the lock, and then updates all connections and rates.
func (n *Network) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
	for c := range n.conns {
		c.refresh()
	}
	n.allocator.allocate()
}

// SetRates changes the rates of links, by their indexes in the configuration. Paths do not change.
func (n *Network) SetRates(rates map[int]float64) {
	n.change(func() {
		for i, rate := range rates {
			n.links[i].capacity = n.payload(rate)
		}
	})
}

// AllowOnlyNeighbours raises firewalls between all hosts that no link joins directly.
func (n *Network) AllowOnlyNeighbours() { n.change(func() { n.firewall = true }) }

// Isolate cuts some hosts off from all other hosts, until heal is called. At most 64 partitions can exist at once.
func (n *Network) Isolate(hosts ...*Host) (heal func()) {
	var bit uint64
	n.change(func() {
		var taken uint64
		for _, h := range n.hosts {
			taken |= h.partitions
		}
		bit = ^taken & (taken + 1) // the lowest bit that is free
		for _, h := range hosts {
			h.partitions |= bit
		}
	})
	return func() {
		n.change(func() {
			for _, h := range hosts {
				h.partitions &^= bit
			}
		})
	}
}

// Connectable reports whether one of two hosts could now dial the other, if both were on.
func (n *Network) Connectable(a, b *Host) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if (a.dialOnly && b.dialOnly) || !n.allowsTraffic(a, b) {
		return false
	}
	for _, p := range []*path{n.path(a, b), n.path(b, a)} {
		if p == nil || slices.ContainsFunc(p.wires, func(l *link) bool { return l.capacity == 0 }) {
			return false
		}
	}
	return true
}

// A Load says how much a link has carried.
type Load struct {
	Bytes int64
	// Peak is the highest rate, in bytes of payload a second.
	Peak float64
}

// Loads returns the load of each link of the configuration.
func (n *Network) Loads() []Load {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.allocator.advance()
	bytes := map[*link]int64{}
	for _, p := range n.paths {
		if p == nil {
			continue
		}
		for _, wire := range p.wires {
			bytes[wire] += p.bytes
		}
	}

	loads := make([]Load, len(n.links))
	for i, l := range n.links {
		loads[i] = Load{Bytes: bytes[l], Peak: l.peak}
	}
	return loads
}

// Connections returns how many connections are open.
func (n *Network) Connections() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns) / 2
}

// roundUp rounds a time up to a multiple of the network's grain.
func (n *Network) roundUp(t time.Time) time.Time {
	if grain := n.config.Grain; grain > 0 {
		return n.epoch.Add((t.Sub(n.epoch) + grain - 1).Truncate(grain))
	}
	return t
}

// seconds converts seconds to a duration. It rounds up, and caps the result so that it cannot overflow.
func seconds(s float64) time.Duration { return time.Duration(math.Ceil(min(s, 1e9) * 1e9)) }
