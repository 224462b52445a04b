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
	// Tiers is a tree: each site hangs from one of the tier above, and Tier 1 sites also form a ring.
	Tiers Shape = "tiers"
	// Star joins every site to one router, so that each has only its own uplink for a limit.
	Star      Shape = "star"
	Ring      Shape = "ring"
	Line      Shape = "line"
	Mesh      Shape = "mesh"
	Random    Shape = "random"
	ScaleFree Shape = "scale-free"
)

// Shapes lists them all.
var Shapes = []Shape{Tiers, Star, Ring, Line, Mesh, Random, ScaleFree}

// A Recipe says what to generate.
type Recipe struct {
	Shape Shape
	Sites int
	// Degree is the mean number of links at a site, for Random and ScaleFree.
	Degree int
	// Tiers counts the sites of each tier, and TierRates gives the rate of their links upwards.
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
		g.tiers(r)
		return g
	}
	for i := range r.Sites {
		g.Vertices = append(g.Vertices, Vertex{Name: fmt.Sprint("s", i+1)})
	}
	switch r.Shape {
	case Star:
		g.Vertices = append(g.Vertices, Vertex{Name: "hub", Router: true})
		for v := range r.Sites {
			g.Join(v, r.Sites, Way{})
		}
	case Line, Ring:
		g.chain(0, r.Sites, r.Shape == Ring, Way{})
	case Mesh:
		for v := range r.Sites {
			for u := range v {
				g.Join(u, v, Way{})
			}
		}
	case Random:
		g.random(r.Degree, random)
	default:
		g.preferential(max(1, r.Degree/2), random)
	}
	return g
}

func (g *Graph) chain(from, to int, closed bool, way Way) {
	for v := from + 1; v < to; v++ {
		g.Join(v-1, v, way)
	}
	if closed && to-from > 2 {
		g.Join(from, to-1, way)
	}
}

func (g *Graph) tiers(r Recipe) {
	above, first := 0, 0
	for tier, count := range r.Tiers {
		var way Way
		if tier < len(r.TierRates) {
			way.Rate = r.TierRates[tier]
		}
		for i := range count {
			g.Vertices = append(g.Vertices, Vertex{Name: fmt.Sprintf("t%d-%d", tier, i+1), Tags: map[string]string{"tier": strconv.Itoa(tier)}})
			if tier > 0 {
				g.Join(above+i%(first-above), first+i, way)
			}
		}
		if tier <= 1 {
			g.chain(first, first+count, true, way)
		}
		above, first = first, first+count
	}
}

// random is a random tree, with random links added up to the degree.
func (g *Graph) random(degree int, random *rand.Rand) {
	n, joined := len(g.Vertices), map[[2]int]bool{}
	join := func(u, v int) {
		if pair := [2]int{min(u, v), max(u, v)}; u != v && !joined[pair] {
			joined[pair] = true
			g.Join(u, v, Way{})
		}
	}
	for v := 1; v < n; v++ {
		join(random.IntN(v), v)
	}
	for len(g.Links) < n*min(degree, n-1)/2 {
		join(random.IntN(n), random.IntN(n))
	}
}

// preferential is Barabási and Albert's growth: a newcomer picks sites by how many links they have.
func (g *Graph) preferential(each int, random *rand.Rand) {
	ends := []int{0}
	for v := 1; v < len(g.Vertices); v++ {
		var picked []int
		for len(picked) < min(each, v) {
			if u := ends[random.IntN(len(ends))]; !slices.Contains(picked, u) {
				picked = append(picked, u)
			}
		}
		for _, u := range picked {
			g.Join(u, v, Way{})
			ends = append(ends, u, v)
		}
	}
}
