package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

const (
	mapWidth, mapMargin        = 1000.0, 50.0
	minMapHeight, maxMapHeight = 120.0, 620.0
	// maxDrawn is how many links are drawn; the busiest are.
	maxDrawn = 5000
	// loadSteps is how many shades of load the page's style has.
	loadSteps = 5
)

// An atlas is the map, ready for the page's template.
type atlas struct {
	Height  float64
	Caption string
	Radius  float64
	Links   []stroke
	Sites   []marker
}

type stroke struct {
	X1, Y1, X2, Y2, Width float64
	Shade                 int
	Label                 string
	load                  float64
}

type marker struct {
	X, Y        float64
	Class       string
	Name, Label string // Name is empty where there is no room to show it
}

func (r Run) atlas() atlas {
	g := r.Graph
	a := atlas{Caption: "Sites are laid out by their links.", Radius: min(6, max(2, 60/math.Sqrt(float64(len(g.Vertices)))))}
	places := byCoordinates(g)
	if places == nil {
		places = byLinks(g, r.Plan.Sites[r.Founder].Vertex)
	} else {
		a.Caption = "Sites are at their coordinates."
	}
	a.Height = fit(places)
	spread(places, 2.5*a.Radius)

	directions, most := r.directions(), 1.0
	for _, d := range directions {
		most = max(most, float64(d.bytes))
	}
	for i, l := range g.Links {
		d := slices.MaxFunc(directions[2*i:2*i+2], func(a, b direction) int { return cmp.Compare(a.mean, b.mean) })
		a.Links = append(a.Links, stroke{
			places[l.A].x, places[l.A].y, places[l.B].x, places[l.B].y,
			math.Round(10*math.Sqrt(a.Radius/6)*(1+7*math.Sqrt(float64(d.bytes)/most))) / 10, min(int(d.mean*loadSteps), loadSteps-1),
			fmt.Sprintf("%s → %s, %s: carried %s, %s full on average", d.from, d.to, units.BitRate(d.Rate), units.Size(d.bytes), percent(d.mean)), d.mean,
		})
	}
	slices.SortStableFunc(a.Links, func(a, b stroke) int { return cmp.Compare(a.load, b.load) })
	a.Links = a.Links[max(0, len(a.Links)-maxDrawn):]
	a.Sites = r.markers(places)
	return a
}

func (r Run) markers(places []point) []marker {
	markers := make([]marker, len(places))
	for v, vertex := range r.Graph.Vertices {
		markers[v] = marker{X: places[v].x, Y: places[v].y, Class: "router", Label: vertex.Name + ", a router"}
	}
	for i, site := range r.Result.Sites {
		m := &markers[r.Plan.Sites[i].Vertex]
		m.Class, m.Name = "site", r.SiteName(i)
		m.Label = fmt.Sprintf("%s sent %s and received %s", m.Name, units.Size(site.Sent), units.Size(site.Received))
		if site.Shortfall != "" {
			m.Class, m.Label = "short", m.Name+" "+site.Shortfall
		}
	}
	for _, e := range r.Events {
		if e.Kind == scenario.Publish && markers[r.Plan.Sites[e.Sites[0]].Vertex].Class == "site" {
			markers[r.Plan.Sites[e.Sites[0]].Vertex].Class = "publisher"
		}
	}
	// Ordinary sites are drawn first, and are named last.
	slices.SortStableFunc(markers, func(a, b marker) int { return cmp.Compare(b.Class, a.Class) })
	var named []marker
	for i, m := range slices.Backward(markers) {
		crowded := slices.ContainsFunc(named, func(n marker) bool {
			return math.Abs(n.Y-m.Y) < 14 && math.Abs(n.X-m.X) < 3.6*float64(len(n.Name)+len(m.Name))+4
		})
		if crowded || len(markers) > 120 && m.Class != "publisher" {
			markers[i].Name = ""
		} else {
			named = append(named, m)
		}
	}
	return markers
}

// byCoordinates projects the places, if most vertices have one. The rest go in a row beneath.
func byCoordinates(g *topology.Graph) []point {
	var lons, lats []float64
	for _, v := range g.Vertices {
		if v.Place != nil {
			lons, lats = append(lons, v.Place.Lon), append(lats, v.Place.Lat)
		}
	}
	if 2*len(lons) <= len(g.Vertices) {
		return nil
	}
	// The map is cut where the gap between longitudes is widest.
	slices.Sort(lons)
	west, widest := lons[0], lons[0]+360-lons[len(lons)-1]
	for i := 1; i < len(lons); i++ {
		if gap := lons[i] - lons[i-1]; gap > widest {
			west, widest = lons[i], gap
		}
	}
	squeeze, south := max(0.2, math.Cos((slices.Min(lats)+slices.Max(lats))/2*math.Pi/180)), slices.Min(lats)
	width := max(1e-3, (360-widest)*squeeze)
	places, strays := make([]point, len(g.Vertices)), 0.0
	for i, v := range g.Vertices {
		if v.Place != nil {
			places[i] = point{math.Mod(v.Place.Lon-west+360, 360) * squeeze, -v.Place.Lat}
		} else {
			strays++
			places[i] = point{width * strays / float64(len(g.Vertices)-len(lons)+1), -south + width/20}
		}
	}
	return places
}

// byLinks draws a ring or full mesh as a circle, and anything else as a tree around its centre.
func byLinks(g *topology.Graph, root int) []point {
	next, n := g.Neighbours(), len(g.Vertices)
	places := make([]point, n)
	around := func(turn, radius float64) point {
		sin, cos := math.Sincos(2 * math.Pi * turn)
		return point{-1.5 * radius * cos, -radius * sin}
	}
	if !slices.ContainsFunc(next, func(links []int) bool { return len(links) != len(next[0]) }) {
		for v := range places {
			places[v] = around(float64(v)/float64(n), 1)
		}
		return places
	}
	if len(next[root]) == 1 && len(next[next[root][0]]) > 2 {
		root = next[root][0] // the hub of a star
	}
	order, depth, children := []int{root}, map[int]float64{root: 0}, make([][]int, n)
	for i := 0; i < n; i++ {
		var reached []int
		from := root
		if i < len(order) {
			from, reached = order[i], next[order[i]]
		} else { // another component hangs from the root too
			reached, i = []int{slices.IndexFunc(indexes(n), func(v int) bool { _, seen := depth[v]; return !seen })}, i-1
		}
		for _, v := range reached {
			if _, seen := depth[v]; !seen {
				depth[v], order, children[from] = depth[from]+1, append(order, v), append(children[from], v)
			}
		}
	}
	// Each vertex gets a wedge as wide as it has leaves.
	leaves, start := make([]float64, n), make([]float64, n)
	for _, v := range slices.Backward(order) {
		for _, child := range children[v] {
			leaves[v] += leaves[child]
		}
		leaves[v] = max(leaves[v], 1)
	}
	for _, v := range order {
		places[v] = around((start[v]+leaves[v]/2)/leaves[root], depth[v])
		at := start[v]
		for _, child := range children[v] {
			start[child], at = at, at+leaves[child]
		}
	}
	return places
}

func indexes(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

// fit scales and centres places onto the map, and returns its height.
func fit(places []point) float64 {
	low, high := places[0], places[0]
	for _, p := range places {
		low, high = point{min(low.x, p.x), min(low.y, p.y)}, point{max(high.x, p.x), max(high.y, p.y)}
	}
	scale := min((mapWidth-2*mapMargin)/max(high.x-low.x, 1e-9), (maxMapHeight-mapMargin)/max(high.y-low.y, 1e-9))
	height := math.Round(max(minMapHeight, (high.y-low.y)*scale+mapMargin))
	for i, p := range places {
		places[i] = point{math.Round(mapWidth/2 + (p.x-(low.x+high.x)/2)*scale), math.Round(height/2 + (p.y-(low.y+high.y)/2)*scale)}
	}
	return height
}

// spread moves the vertices that share a place onto a spiral around it, so that all can be seen.
func spread(places []point, step float64) {
	const goldenAngle = 2.39996
	sharing := map[point]float64{}
	for i, p := range places {
		n := sharing[p]
		sin, cos := math.Sincos(n * goldenAngle)
		sharing[p], places[i] = n+1, point{math.Round(p.x - step*math.Sqrt(n)*cos), math.Round(p.y + step*math.Sqrt(n)*sin)}
	}
}
