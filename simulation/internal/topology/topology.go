// Package topology describes the shape of a simulated network.
//
// A [Graph] has vertices, which are sites or routers, and links between them. [Generate] builds a graph of a standard
// [Shape], and [Read] reads one from GML or GraphML, as the Internet Topology Zoo writes them. Either may leave rates
// and latencies unset. [Graph.Complete] fills those in, and records each assumption as a note for the report.
package topology

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/units"
)

// Limits on a topology.
const (
	MaxVertices = 10_000
	MaxLinks    = 200_000
)

const (
	// latencyPerKm is the time that light takes through a kilometre of fibre.
	latencyPerKm = 5 * time.Microsecond
	// minLatency is the latency of a link within one town.
	minLatency = 100 * time.Microsecond
	// maxNamesInNote is how many vertices or links one note names.
	maxNamesInNote = 6
)

// A Graph is a network. Vertices are referred to by their indexes.
type Graph struct {
	Name     string
	Vertices []Vertex
	Links    []Link
	// Notes say what was missing or odd in the graph's description, and what was assumed instead.
	Notes []string
}

// A Vertex is a site, or a router that only forwards packets.
type Vertex struct {
	Name   string
	Router bool
	Tags   map[string]string
	// Place is nil if the vertex's coordinates are unknown.
	Place *Place
}

// HasTag reports whether the vertex has a tag, with any value.
func (v Vertex) HasTag(tag string) bool {
	_, has := v.Tags[tag]
	return has
}

// A Link joins two vertices.
type Link struct {
	A, B int
	// Directions are from A to B, and from B to A.
	Directions [2]Direction
}

// Reversed returns the same link as seen from its other end.
func (l Link) Reversed() Link {
	return Link{A: l.B, B: l.A, Directions: [2]Direction{l.Directions[1], l.Directions[0]}}
}

// A Direction is one direction of a link. [Graph.Complete] fills in the fields that are nil or zero.
type Direction struct {
	Rate    float64 // bytes a second
	Latency *time.Duration
	Loss    *float64 // the share of packets that are lost
}

// Defaults are the properties of links that do not give their own.
type Defaults struct {
	Rates   [2]float64 // from A to B, and from B to A
	Latency time.Duration
	Loss    float64
}

// Join adds a link that is the same in both directions.
func (g *Graph) Join(a, b int, direction Direction) {
	g.Links = append(g.Links, Link{A: a, B: b, Directions: [2]Direction{direction, direction}})
}

// Note adds a note about the named vertices or links. It does nothing if there are no names.
func (g *Graph) Note(names []string, format string, args ...any) {
	if len(names) == 0 {
		return
	}
	list := strings.Join(names[:min(len(names), maxNamesInNote)], ", ")
	if len(names) > maxNamesInNote {
		list += fmt.Sprintf(" and %d more", len(names)-maxNamesInNote)
	}
	g.Notes = append(g.Notes, fmt.Sprintf(format, args...)+": "+list+".")
}

// LinkName names a link by its ends.
func (g *Graph) LinkName(l Link) string { return g.Vertices[l.A].Name + "–" + g.Vertices[l.B].Name }

// Neighbours returns, for each vertex, the vertices that a link joins to it.
func (g *Graph) Neighbours() [][]int {
	neighbours := make([][]int, len(g.Vertices))
	for _, l := range g.Links {
		neighbours[l.A] = append(neighbours[l.A], l.B)
		neighbours[l.B] = append(neighbours[l.B], l.A)
	}
	return neighbours
}

// Components returns the graph's connected components, starting with the component that has the most sites. Each lists
// its vertices in breadth-first order.
func (g *Graph) Components() [][]int {
	var components [][]int
	neighbours := g.Neighbours()
	seen := make([]bool, len(g.Vertices))
	for start := range g.Vertices {
		if seen[start] {
			continue
		}
		seen[start] = true
		component := []int{start}
		for i := 0; i < len(component); i++ { // The component grows during the loop.
			for _, v := range neighbours[component[i]] {
				if !seen[v] {
					seen[v] = true
					component = append(component, v)
				}
			}
		}
		components = append(components, component)
	}

	slices.SortStableFunc(components, func(a, b []int) int { return g.countSites(b) - g.countSites(a) })
	return components
}

// countSites returns how many of the vertices are not routers.
func (g *Graph) countSites(vertices []int) int {
	sites := 0
	for _, v := range vertices {
		if !g.Vertices[v].Router {
			sites++
		}
	}
	return sites
}

// Complete makes the graph ready to simulate. It estimates missing coordinates, drops loops, gives every link a rate, a
// latency and a loss, and merges parallel links. It adds a note for each of these changes, except that the use of a
// default is noted only if noteDefaults is set.
func (g *Graph) Complete(d Defaults, noteDefaults bool) {
	g.placeByNeighbours()
	g.dropLoops()
	noRate, noLatency, short := g.fillLinks(d)
	g.mergeParallelLinks()

	g.Note(short, "Links under 20 km long get a latency of %s", minLatency)
	if noteDefaults {
		g.Note(noRate, "Links with no rate get %s", units.BitRate(d.Rates[0]))
		g.Note(noLatency, "Links with no latency, and no coordinates to work it out, get %s", d.Latency)
	}
}

func (g *Graph) dropLoops() {
	var kept []Link
	var loops []string
	for _, l := range g.Links {
		if l.A == l.B {
			loops = append(loops, g.LinkName(l))
		} else {
			kept = append(kept, l)
		}
	}
	g.Links = kept
	g.Note(loops, "Links from a site to itself are left out")
}

// fillLinks gives each link the properties that it lacks. It returns the names of the links that got the default rate,
// the default latency, and minLatency.
func (g *Graph) fillLinks(d Defaults) (noRate, noLatency, short []string) {
	for i := range g.Links {
		link := &g.Links[i]
		name := g.LinkName(*link)
		if link.Directions[0].Rate == 0 {
			noRate = append(noRate, name)
		}

		latency := d.Latency
		from := g.Vertices[link.A].Place
		to := g.Vertices[link.B].Place
		switch {
		case link.Directions[0].Latency != nil:
			latency = *link.Directions[0].Latency
		case from == nil || to == nil:
			noLatency = append(noLatency, name)
		default:
			latency = time.Duration(from.distance(*to) * float64(latencyPerKm))
			if latency < minLatency {
				latency = minLatency
				short = append(short, name)
			}
		}

		for j := range link.Directions {
			link.Directions[j].fill(d.Rates[j], latency, d.Loss)
		}
	}
	return noRate, noLatency, short
}

// fill sets the fields that are not set yet.
func (d *Direction) fill(rate float64, latency time.Duration, loss float64) {
	d.Rate = cmp.Or(d.Rate, rate)
	d.Latency = cmp.Or(d.Latency, &latency)
	d.Loss = cmp.Or(d.Loss, &loss)
}

// mergeParallelLinks leaves at most one link between two vertices, with the sum of the rates. It also turns each link
// so that A is less than B.
func (g *Graph) mergeParallelLinks() {
	var kept []Link
	var parallel []string
	indexByEnds := map[[2]int]int{}
	for _, l := range g.Links {
		name := g.LinkName(l)
		if l.A > l.B {
			l = l.Reversed()
		}

		ends := [2]int{l.A, l.B}
		if i, seen := indexByEnds[ends]; seen {
			kept[i].Directions[0].Rate += l.Directions[0].Rate
			kept[i].Directions[1].Rate += l.Directions[1].Rate
			parallel = append(parallel, name)
			continue
		}
		indexByEnds[ends] = len(kept)
		kept = append(kept, l)
	}
	g.Links = kept
	g.Note(parallel, "Parallel links are merged, and their rates added")
}
