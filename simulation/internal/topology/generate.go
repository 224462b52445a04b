package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
)

// A Shape is a kind of generated network.
type Shape string

// The shapes.
const (
	// Tiers is a tree in which each site is linked to one site of the tier above. The sites of Tier 0 also form a
	// ring, and so do the sites of Tier 1.
	Tiers Shape = "tiers"
	// Star joins every site to one router, so that a site is limited only by its own link.
	Star      Shape = "star"
	Ring      Shape = "ring"
	Line      Shape = "line"
	Mesh      Shape = "mesh"
	Random    Shape = "random"
	ScaleFree Shape = "scale-free"
)

// Shapes lists every shape.
var Shapes = []Shape{Tiers, Star, Ring, Line, Mesh, Random, ScaleFree}

// A Recipe describes a network to generate.
type Recipe struct {
	Shape Shape
	Sites int
	// Degree is the mean number of links at a site, for Random and ScaleFree.
	Degree int
	// Tiers gives the number of sites in each tier. TierRates gives the rate of each tier's links to the tier above,
	// and of the links in its ring.
	Tiers     []int
	TierRates []float64
}

// Links returns about how many links the recipe makes.
func (r Recipe) Links() int {
	if r.Shape == Mesh {
		return r.Sites * (r.Sites - 1) / 2
	}
	return r.Sites * max(2, r.Degree) / 2
}

// Generate builds a network, which is always connected.
func Generate(r Recipe, random *rand.Rand) *Graph {
	g := &Graph{Name: string(r.Shape)}
	if r.Shape == Tiers {
		g.addTiers(r)
		return g
	}
	for i := range r.Sites {
		g.Vertices = append(g.Vertices, Vertex{Name: fmt.Sprint("s", i+1)})
	}
	switch r.Shape {
	case Star:
		g.Vertices = append(g.Vertices, Vertex{Name: "hub", Router: true})
		for v := range r.Sites {
			g.Join(v, r.Sites, Direction{})
		}
	case Line, Ring:
		g.joinInLine(0, r.Sites, r.Shape == Ring, Direction{})
	case Mesh:
		for v := range r.Sites {
			for u := range v {
				g.Join(u, v, Direction{})
			}
		}
	case Random:
		g.joinAtRandom(r.Degree, random)
	default:
		g.joinPreferentially(max(1, r.Degree/2), random)
	}
	return g
}

// joinInLine links the vertices in the range [from, to) one after another. If closed is set, it also links the last
// vertex to the first, to make a ring.
func (g *Graph) joinInLine(from, to int, closed bool, direction Direction) {
	for v := from + 1; v < to; v++ {
		g.Join(v-1, v, direction)
	}
	if closed && to-from > 2 {
		g.Join(from, to-1, direction)
	}
}

// addTiers adds the vertices and the links of the shape Tiers.
func (g *Graph) addTiers(r Recipe) {
	var firstAbove int // the first vertex of the tier above
	for tier, count := range r.Tiers {
		var direction Direction
		if tier < len(r.TierRates) {
			direction.Rate = r.TierRates[tier]
		}

		first := len(g.Vertices)
		for i := range count {
			g.Vertices = append(g.Vertices, Vertex{
				Name: fmt.Sprintf("t%d-%d", tier, i+1),
				Tags: map[string]string{"tier": strconv.Itoa(tier)},
			})
			if tier > 0 {
				parent := firstAbove + i%r.Tiers[tier-1]
				g.Join(parent, first+i, direction)
			}
		}
		if tier <= 1 {
			g.joinInLine(first, first+count, true, direction)
		}
		firstAbove = first
	}
}

// joinAtRandom links the vertices into a random tree, and then adds random links until the mean degree is reached.
func (g *Graph) joinAtRandom(degree int, random *rand.Rand) {
	joined := map[[2]int]bool{}
	join := func(u, v int) {
		pair := [2]int{min(u, v), max(u, v)}
		if u != v && !joined[pair] {
			joined[pair] = true
			g.Join(u, v, Direction{})
		}
	}

	n := len(g.Vertices)
	for v := 1; v < n; v++ {
		join(random.IntN(v), v)
	}
	for len(g.Links) < n*min(degree, n-1)/2 {
		join(random.IntN(n), random.IntN(n))
	}
}

// joinPreferentially builds a scale-free network by Barabási and Albert's method. Each vertex in turn links to
// linksEach earlier vertices, and the more links an earlier vertex has, the likelier it is to be chosen.
func (g *Graph) joinPreferentially(linksEach int, random *rand.Rand) {
	ends := []int{0} // has each vertex once for each of its links
	for v := 1; v < len(g.Vertices); v++ {
		var picked []int
		for len(picked) < min(linksEach, v) {
			if u := ends[random.IntN(len(ends))]; !slices.Contains(picked, u) {
				picked = append(picked, u)
			}
		}
		for _, u := range picked {
			g.Join(u, v, Direction{})
			ends = append(ends, u, v)
		}
	}
}
