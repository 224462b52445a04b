// Package topology describes the sites and links of a simulated network: generated, or read from
// the files of the Internet Topology Zoo.
package topology

import (
	"cmp"
	"fmt"
	"math"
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
	earthRadius = 6371                 // km
	lightPerKm  = 5 * time.Microsecond // in fibre
	// minLatency is that of a link within one town.
	minLatency = 100 * time.Microsecond
)

// A Graph is a network.
type Graph struct {
	Name     string
	Vertices []Vertex
	Links    []Link
	// Notes say what was missing or odd, and what was assumed in its place.
	Notes []string
}

// A Vertex is a site, or a router that only forwards.
type Vertex struct {
	Name   string
	Router bool
	Tags   map[string]string
	// Place is nil if unknown.
	Place *Place
}

// A Place is in degrees.
type Place struct{ Lat, Lon float64 }

// A Link joins two vertices.
type Link struct {
	A, B int
	// Ways are from A to B, and back.
	Ways [2]Way
}

// Reversed returns the same link as seen from its other end.
func (l Link) Reversed() Link { return Link{l.B, l.A, [2]Way{l.Ways[1], l.Ways[0]}} }

// A Way is one direction of a link. Complete fills in what is nil or zero.
type Way struct {
	Rate    float64 // bytes a second
	Latency *time.Duration
	Loss    *float64
}

// Defaults stand in for what a link lacks.
type Defaults struct {
	Rates   [2]float64 // from A to B, and back
	Latency time.Duration
	Loss    float64
}

// Join adds a link that is alike in both directions.
func (g *Graph) Join(a, b int, way Way) { g.Links = append(g.Links, Link{a, b, [2]Way{way, way}}) }

// Note remarks on some of the graph's parts, if there are any.
func (g *Graph) Note(parts []string, format string, args ...any) {
	if len(parts) == 0 {
		return
	}
	list := strings.Join(parts[:min(len(parts), 6)], ", ")
	if len(parts) > 6 {
		list += fmt.Sprintf(" and %d more", len(parts)-6)
	}
	g.Notes = append(g.Notes, fmt.Sprintf(format, args...)+": "+list+".")
}

// LinkName names a link by its ends.
func (g *Graph) LinkName(l Link) string { return g.Vertices[l.A].Name + "–" + g.Vertices[l.B].Name }

// Neighbours returns the vertices next to each.
func (g *Graph) Neighbours() [][]int {
	next := make([][]int, len(g.Vertices))
	for _, l := range g.Links {
		next[l.A], next[l.B] = append(next[l.A], l.B), append(next[l.B], l.A)
	}
	return next
}

// Components returns the connected parts, the one with most sites first. Each is in breadth-first
// order from its first vertex.
func (g *Graph) Components() (components [][]int) {
	next, seen := g.Neighbours(), make([]bool, len(g.Vertices))
	for start := range g.Vertices {
		if seen[start] {
			continue
		}
		seen[start] = true
		part := []int{start}
		for i := 0; i < len(part); i++ {
			for _, v := range next[part[i]] {
				if !seen[v] {
					seen[v], part = true, append(part, v)
				}
			}
		}
		components = append(components, part)
	}
	sites := func(part []int) int {
		return len(slices.DeleteFunc(slices.Clone(part), func(v int) bool { return g.Vertices[v].Router }))
	}
	slices.SortStableFunc(components, func(a, b []int) int { return sites(b) - sites(a) })
	return components
}

// Complete gives every link a rate, a latency and a loss, drops loops and merges parallel links.
// It notes each of these, except the defaults that were asked for.
func (g *Graph) Complete(d Defaults, noteDefaults bool) {
	g.placeByNeighbours()
	var loops, parallel, noRate, noLatency, short []string
	var kept []Link
	index := map[[2]int]int{}
	for _, l := range g.Links {
		name := g.LinkName(l)
		if l.A == l.B {
			loops = append(loops, name)
			continue
		}
		if l.Ways[0].Rate == 0 {
			noRate = append(noRate, name)
		}
		latency := d.Latency
		if a, b := g.Vertices[l.A].Place, g.Vertices[l.B].Place; l.Ways[0].Latency != nil {
			latency = *l.Ways[0].Latency
		} else if a == nil || b == nil {
			noLatency = append(noLatency, name)
		} else if latency = time.Duration(a.distance(*b) * float64(lightPerKm)); latency < minLatency {
			latency, short = minLatency, append(short, name)
		}
		for i := range l.Ways {
			l.Ways[i].fill(d.Rates[i], latency, d.Loss)
		}
		if l.A > l.B {
			l = l.Reversed()
		}
		if i, twin := index[[2]int{l.A, l.B}]; twin {
			kept[i].Ways[0].Rate += l.Ways[0].Rate
			kept[i].Ways[1].Rate += l.Ways[1].Rate
			parallel = append(parallel, name)
			continue
		}
		index[[2]int{l.A, l.B}], kept = len(kept), append(kept, l)
	}
	g.Links = kept
	g.Note(loops, "Links from a site to itself are left out")
	g.Note(parallel, "Parallel links are merged, and their rates added")
	g.Note(short, "Links under 20 km long get a latency of %s", minLatency)
	if noteDefaults {
		g.Note(noRate, "Links with no rate get %s", units.BitRate(d.Rates[0]))
		g.Note(noLatency, "Links with no latency, and no coordinates to work it out, get %s", d.Latency)
	}
}

func (w *Way) fill(rate float64, latency time.Duration, loss float64) {
	*w = Way{cmp.Or(w.Rate, rate), cmp.Or(w.Latency, &latency), cmp.Or(w.Loss, &loss)}
}

// placeByNeighbours puts each vertex that has no place amid those of its neighbours that have.
func (g *Graph) placeByNeighbours() {
	next := g.Neighbours()
	var guessed []string
	for more := true; more; {
		found := map[int]*Place{}
		for v, vertex := range g.Vertices {
			if vertex.Place == nil {
				if place := g.middle(next[v]); place != nil {
					found[v], guessed = place, append(guessed, vertex.Name)
				}
			}
		}
		for v, place := range found {
			g.Vertices[v].Place = place
		}
		more = len(found) > 0
	}
	g.Note(guessed, "Sites with no coordinates are placed amid their neighbours")
}

// middle averages on the sphere, so that the date line is no obstacle.
func (g *Graph) middle(vertices []int) *Place {
	var sum [3]float64
	known := false
	for _, v := range vertices {
		if place := g.Vertices[v].Place; place != nil {
			for i, part := range place.vector() {
				sum[i], known = sum[i]+part, true
			}
		}
	}
	if !known {
		return nil
	}
	return &Place{math.Atan2(sum[2], math.Hypot(sum[0], sum[1])) / degree, math.Atan2(sum[1], sum[0]) / degree}
}

const degree = math.Pi / 180

func (p Place) vector() [3]float64 {
	sinLat, cosLat := math.Sincos(p.Lat * degree)
	sinLon, cosLon := math.Sincos(p.Lon * degree)
	return [3]float64{cosLat * cosLon, cosLat * sinLon, sinLat}
}

// distance is along the great circle, in km.
func (p Place) distance(q Place) float64 {
	a, b := p.vector(), q.vector()
	chord := math.Hypot(math.Hypot(a[0]-b[0], a[1]-b[1]), a[2]-b[2])
	return 2 * earthRadius * math.Asin(min(1, chord/2))
}

// Valid reports whether the place is on the globe.
func (p Place) Valid() bool { return math.Abs(p.Lat) <= 90 && math.Abs(p.Lon) <= 180 }
