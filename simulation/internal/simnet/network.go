// Package simnet is a network in memory, for use under a virtual clock.
//
// It moves no packets. Each direction of a connection is a flow along the path of least latency.
// Flows share links max-min fairly, and each is also bounded as TCP would be: by slow start, by
// its window over the round trip, and by loss.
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

// A Link is one direction between two vertices. At most one joins any ordered pair.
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
	Vertices int
	Links    []Link
	// Window is the most bytes that one connection keeps in flight.
	Window int64
	MTU    int
	// Grain rounds arrival times up, so that more happens at each instant and runs in parallel.
	Grain time.Duration
}

// headerBytes is what IP and TCP take of each packet.
const headerBytes = 52

// A Network joins hosts. One lock covers all of it, and is never held while waiting.
type Network struct {
	config Config
	epoch  time.Time
	graph  *simple.WeightedDirectedGraph

	mu       sync.Mutex
	links    []*link
	between  map[[2]int]*link
	trees    map[int]gonumpath.Shortest
	paths    map[[2]*Host]*path
	hosts    map[netip.Addr]*Host
	conns    map[*conn]bool
	firewall bool
	flows    allocator
	clock    clock
}

// A link is anything whose rate flows share: a wire, a site's uplink, or a disk.
type link struct {
	Link
	capacity float64 // bytes of payload a second
	used     float64
	peak     float64

	// For one run of the allocator.
	run     int
	waiting int
	flows   []*stream
}

// A path leads from one host to another.
type path struct {
	from, to *Host
	wires    []*link
	shared   []*link // wires, and the hosts' own limits
	bytes    int64
}

// New returns a network with no hosts.
func New(config Config) *Network {
	n := &Network{
		config: config, epoch: time.Now(), graph: simple.NewWeightedDirectedGraph(0, math.Inf(1)),
		between: map[[2]int]*link{}, trees: map[int]gonumpath.Shortest{}, paths: map[[2]*Host]*path{},
		hosts: map[netip.Addr]*Host{}, conns: map[*conn]bool{},
	}
	n.clock.mu = &n.mu
	n.flows = allocator{clock: &n.clock}
	n.flows.alarm.ring = n.flows.review
	for v := range config.Vertices {
		n.graph.AddNode(simple.Node(v))
	}
	for _, l := range config.Links {
		wire := &link{Link: l, capacity: n.payload(l.Rate)}
		n.links, n.between[[2]int{l.From, l.To}] = append(n.links, wire), wire
		// A trace of each pair's own breaks ties alike in both directions and in every run.
		_, tie := math.Modf(math.Sqrt(float64(2 + min(l.From, l.To)*config.Vertices + max(l.From, l.To))))
		n.graph.SetWeightedEdge(simple.WeightedEdge{F: simple.Node(l.From), T: simple.Node(l.To), W: float64(l.Latency) + 1 + tie})
	}
	return n
}

func (n *Network) mss() float64 { return float64(n.config.MTU - headerBytes) }

func (n *Network) payload(rate float64) float64 { return Payload(rate, n.config.MTU) }

// Payload returns what the packets' headers leave of a link's rate.
func Payload(rate float64, mtu int) float64 { return rate * float64(mtu-headerBytes) / float64(mtu) }

// path returns nil if no links lead from one host to the other.
func (n *Network) path(from, to *Host) *path {
	if p, known := n.paths[[2]*Host{from, to}]; known {
		return p
	}
	tree, known := n.trees[from.vertex]
	if !known {
		tree = gonumpath.DijkstraFrom(simple.Node(from.vertex), n.graph)
		n.trees[from.vertex] = tree
	}
	var p *path
	if vertices, _ := tree.To(int64(to.vertex)); len(vertices) > 0 || from.vertex == to.vertex {
		p = &path{from: from, to: to}
		for i := 1; i < len(vertices); i++ {
			p.wires = append(p.wires, n.between[[2]int{int(vertices[i-1].ID()), int(vertices[i].ID())}])
		}
		p.shared = append(p.shared, p.wires...)
		for _, own := range []*link{from.read, from.up, to.down, to.write} {
			if own != nil {
				p.shared = append(p.shared, own)
			}
		}
	}
	n.paths[[2]*Host{from, to}] = p
	return p
}

// survey returns the path's latency, its least capacity, and its share of packets lost.
func (p *path) survey() (latency time.Duration, narrowest, loss float64) {
	latency, narrowest = 25*time.Microsecond, math.Inf(1) // the hosts' own stacks
	through := 1.0
	for _, l := range p.shared {
		latency, narrowest, through = latency+l.Latency, min(narrowest, l.capacity), through*(1-l.Loss)
	}
	return latency, narrowest, 1 - through
}

// passes reports whether packets get from one host to the other, if both are on.
func (n *Network) passes(from, to *Host) bool {
	neighbours := from.vertex == to.vertex || n.between[[2]int{from.vertex, to.vertex}] != nil
	return from.side == to.side && (neighbours || !n.firewall)
}

// change applies something that may alter what flows can do.
func (n *Network) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
	for c := range n.conns {
		c.review()
	}
	n.flows.allocate()
}

// SetRates changes the rates of links, by their place in the configuration. Routes do not change.
func (n *Network) SetRates(rates map[int]float64) {
	n.change(func() {
		for i, rate := range rates {
			n.links[i].capacity = n.payload(rate)
		}
	})
}

// AllowOnlyNeighbours raises firewalls between all hosts that no link joins directly.
func (n *Network) AllowOnlyNeighbours() { n.change(func() { n.firewall = true }) }

// Isolate cuts some hosts off from all others, until heal is called.
func (n *Network) Isolate(hosts ...*Host) (heal func()) {
	var bit uint64
	n.change(func() {
		var taken uint64
		for _, h := range n.hosts {
			taken |= h.side
		}
		bit = ^taken & (taken + 1)
		for _, h := range hosts {
			h.side |= bit
		}
	})
	return func() {
		n.change(func() {
			for _, h := range hosts {
				h.side &^= bit
			}
		})
	}
}

// Connectable reports whether one of two hosts could now dial the other, if both were on.
func (n *Network) Connectable(a, b *Host) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if a.dialOnly && b.dialOnly || !n.passes(a, b) {
		return false
	}
	for _, p := range []*path{n.path(a, b), n.path(b, a)} {
		if p == nil || slices.ContainsFunc(p.wires, func(l *link) bool { return l.capacity == 0 }) {
			return false
		}
	}
	return true
}

// A Load is what a link has carried.
type Load struct {
	Bytes int64
	// Peak is the highest rate, in bytes of payload a second.
	Peak float64
}

// Loads returns the load of each link of the configuration.
func (n *Network) Loads() []Load {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.flows.advance()
	bytes := map[*link]int64{}
	for _, p := range n.paths {
		for i := 0; p != nil && i < len(p.wires); i++ {
			bytes[p.wires[i]] += p.bytes
		}
	}
	loads := make([]Load, len(n.links))
	for i, l := range n.links {
		loads[i] = Load{bytes[l], l.peak}
	}
	return loads
}

// Connections returns how many are open.
func (n *Network) Connections() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns) / 2
}

// round returns the first instant of the grain that is not before t.
func (n *Network) round(t time.Time) time.Time {
	if grain := n.config.Grain; grain > 0 {
		return n.epoch.Add((t.Sub(n.epoch) + grain - 1).Truncate(grain))
	}
	return t
}

func seconds(s float64) time.Duration { return time.Duration(math.Ceil(min(s, 1e9) * 1e9)) }
