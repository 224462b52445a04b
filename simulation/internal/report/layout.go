package report

import (
	"math"
	"slices"

	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// This file decides where a graph's vertices go on the map. Its slices of places have a point for each vertex.

// The size of the map, in SVG units. page.html has the same width.
const (
	mapWidth     = 1000.0
	mapMargin    = 50.0
	minMapHeight = 120.0
	maxMapHeight = 620.0
)

// placeByCoordinates places vertices by an equirectangular projection, and puts the vertices that have no coordinates
// in a row beneath. It returns nil unless most vertices have coordinates.
func placeByCoordinates(g *topology.Graph) []point {
	var lons, lats []float64
	for _, v := range g.Vertices {
		if v.Place != nil {
			lons = append(lons, v.Place.Lon)
			lats = append(lats, v.Place.Lat)
		}
	}
	if 2*len(lons) <= len(g.Vertices) {
		return nil
	}

	west, degreesWide := longitudeRange(lons)
	south := slices.Min(lats)
	middleLat := (south + slices.Max(lats)) / 2
	// Away from the equator, a degree of longitude is shorter than a degree of latitude.
	lonScale := max(0.2, math.Cos(middleLat*math.Pi/180))
	width := max(1e-3, degreesWide*lonScale)

	places := make([]point, len(g.Vertices))
	rowSlots := float64(len(g.Vertices) - len(lons) + 1)
	var inRow float64
	for i, v := range g.Vertices {
		if v.Place != nil {
			places[i] = point{math.Mod(v.Place.Lon-west+360, 360) * lonScale, -v.Place.Lat}
		} else {
			inRow++
			places[i] = point{width * inRow / rowSlots, -south + width/20}
		}
	}
	return places
}

// longitudeRange returns the western edge and the width of the narrowest range that covers some longitudes. The range
// may cross the date line. The function sorts its argument.
func longitudeRange(lons []float64) (west, width float64) {
	slices.Sort(lons)
	west = lons[0]
	widestGap := lons[0] + 360 - lons[len(lons)-1]
	for i := 1; i < len(lons); i++ {
		if gap := lons[i] - lons[i-1]; gap > widestGap {
			west = lons[i]
			widestGap = gap
		}
	}
	return west, 360 - widestGap
}

// placeByLinks places vertices without coordinates. If all vertices have the same number of links, as in a ring or a
// full mesh, they go on one ellipse. Otherwise they form a radial tree around the root.
func placeByLinks(g *topology.Graph, root int) []point {
	neighbours := g.Neighbours()
	irregular := slices.ContainsFunc(neighbours, func(list []int) bool { return len(list) != len(neighbours[0]) })
	if !irregular {
		places := make([]point, len(neighbours))
		for v := range places {
			places[v] = onEllipse(float64(v)/float64(len(places)), 1)
		}
		return places
	}

	// If the root is a leaf of a hub, as in a star, the hub makes a better centre.
	if len(neighbours[root]) == 1 {
		if hub := neighbours[root][0]; len(neighbours[hub]) > 2 {
			root = hub
		}
	}
	return newSpanningTree(neighbours, root).radialPlaces()
}

// onEllipse returns a point on a wide ellipse around the origin. The angle is given as a share of a full turn.
func onEllipse(turn, radius float64) point {
	sin, cos := math.Sincos(2 * math.Pi * turn)
	return point{-1.5 * radius * cos, -radius * sin}
}

// A spanningTree is a breadth-first tree of all the vertices of a graph.
type spanningTree struct {
	order    []int // the root first, and every parent before its children
	depth    map[int]int
	children [][]int
}

// newSpanningTree builds the tree from a root. Components that the root is not linked to hang from the root too.
func newSpanningTree(neighbours [][]int, root int) spanningTree {
	t := spanningTree{order: []int{root}, depth: map[int]int{root: 0}, children: make([][]int, len(neighbours))}
	attach := func(parent, v int) {
		if _, inTree := t.depth[v]; !inTree {
			t.depth[v] = t.depth[parent] + 1
			t.order = append(t.order, v)
			t.children[parent] = append(t.children[parent], v)
		}
	}

	expanded := 0 // how many vertices of the order have had their neighbours attached
	for v := range neighbours {
		for expanded < len(t.order) {
			parent := t.order[expanded]
			expanded++
			for _, child := range neighbours[parent] {
				attach(parent, child)
			}
		}
		attach(root, v) // This does nothing unless v begins another component.
	}
	return t
}

// radialPlaces puts each vertex at a distance from the centre that equals its depth. Each vertex gets a wedge of the
// circle in proportion to the leaves below it, and its children divide that wedge among them.
func (t spanningTree) radialPlaces() []point {
	leaves := make([]float64, len(t.order))
	for _, v := range slices.Backward(t.order) {
		for _, child := range t.children[v] {
			leaves[v] += leaves[child]
		}
		leaves[v] = max(leaves[v], 1)
	}
	allLeaves := leaves[t.order[0]]

	places := make([]point, len(t.order))
	wedgeStart := make([]float64, len(t.order)) // counted in leaves
	for _, v := range t.order {
		places[v] = onEllipse((wedgeStart[v]+leaves[v]/2)/allLeaves, float64(t.depth[v]))
		next := wedgeStart[v]
		for _, child := range t.children[v] {
			wedgeStart[child] = next
			next += leaves[child]
		}
	}
	return places
}

// fitToMap scales and centres places so that they fill the map, and returns the map's height.
func fitToMap(places []point) float64 {
	low, high := places[0], places[0]
	for _, p := range places {
		low = point{min(low.x, p.x), min(low.y, p.y)}
		high = point{max(high.x, p.x), max(high.y, p.y)}
	}
	size := point{high.x - low.x, high.y - low.y}
	centre := point{(low.x + high.x) / 2, (low.y + high.y) / 2}

	scale := min((mapWidth-2*mapMargin)/max(size.x, 1e-9), (maxMapHeight-mapMargin)/max(size.y, 1e-9))
	height := math.Round(max(minMapHeight, size.y*scale+mapMargin))
	for i, p := range places {
		places[i] = point{math.Round(mapWidth/2 + (p.x-centre.x)*scale), math.Round(height/2 + (p.y-centre.y)*scale)}
	}
	return height
}

// separateOverlapping moves vertices that share a place onto a spiral around that place, so that all can be seen.
func separateOverlapping(places []point, step float64) {
	const goldenAngle = 2.39996 // radians

	earlier := map[point]float64{} // how many earlier vertices had each place
	for i, p := range places {
		n := earlier[p]
		earlier[p]++
		sin, cos := math.Sincos(n * goldenAngle)
		radius := step * math.Sqrt(n)
		places[i] = point{math.Round(p.x - radius*cos), math.Round(p.y + radius*sin)}
	}
}
