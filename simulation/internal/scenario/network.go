package scenario

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// compileNetwork builds the graph from the [topology], [[site]] and [[link]] tables, and puts a machine on each vertex
// that is not a router.
func (c *compiler) compileNetwork() error {
	t := c.Topology
	if err := c.checkTopology(); err != nil {
		return err
	}
	graph, err := c.baseGraph()
	if err != nil {
		return err
	}

	c.plan.Graph = graph
	c.plan.Window = int64(t.Window)
	c.plan.MTU = t.MTU
	c.plan.OnlyNeighbours = t.Firewall == "neighbours"
	for v, vertex := range graph.Vertices {
		c.vertexByName[strings.ToLower(vertex.Name)] = v
	}

	if err := eachTable("site", c.Sites, c.compileSite); err != nil {
		return err
	}
	if err := eachTable("link", c.Links, c.compileLink); err != nil {
		return err
	}

	defaults := topology.Defaults{
		Rates:   [2]float64{t.Rate.bytes, cmp.Or(t.RateBack, t.Rate).bytes},
		Latency: t.Latency.Duration,
		Loss:    t.Loss,
	}
	graph.Complete(defaults, t.File != "")

	c.listSites()
	return c.chooseFounder()
}

// checkTopology checks the keys of [topology] that apply to every kind of network.
func (c *compiler) checkTopology() error {
	t := c.Topology
	switch {
	case t.Firewall != "none" && t.Firewall != "neighbours":
		return c.errorAt("topology.firewall", `%q is not "none" or "neighbours"`, t.Firewall)
	case t.Window < 64<<10 || t.Window > 1<<30:
		return c.errorAt("topology.window", "it must be from 64 KiB to the limit of 1 GiB")
	case t.MTU < 576 || t.MTU > 65536:
		return c.errorAt("topology.mtu", "it must be from 576 to the limit of 65536")
	case t.Rate.bytes <= 0:
		return c.errorAt("topology.rate", "it must be more than zero")
	}
	return c.checkDirection("topology.latency", &t.Latency, "topology.loss", &t.Loss)
}

// checkDirection checks the latency and the loss of one direction of a link. Either may be nil.
func (c *compiler) checkDirection(latencyKey string, latency *duration, lossKey string, loss *float64) error {
	if durationOr(latency, 0) > time.Minute {
		return c.errorAt(latencyKey, "it is over the limit of a minute")
	}
	if share := valueOr(loss, 0); math.IsNaN(share) || share < 0 || share >= 1 {
		return c.errorAt(lossKey, "it is a share of packets, from 0 to below 1; 0.01%% is 0.0001")
	}
	return nil
}

// baseGraph returns the graph that the [[site]] and [[link]] tables start from: read from a file, generated, or empty.
func (c *compiler) baseGraph() (*topology.Graph, error) {
	t := c.Topology
	switch {
	case t.File != "" && t.Generator != "":
		return nil, c.errorAt("topology.generator", "give either a generator or a file")
	case t.File != "":
		return c.readGraph(t.File)
	case t.Generator != "":
		return c.generateGraph()
	case t.Sites != 0 || t.Tiers != nil:
		return nil, c.errorAt("topology.generator", "it is missing; choose one of %v", topology.Shapes)
	default:
		return &topology.Graph{}, nil
	}
}

func (c *compiler) readGraph(path string) (*topology.Graph, error) {
	var data []byte
	var err error
	if c.topologyOverridden {
		data, err = ReadFile(path, maxInput)
	} else {
		data, err = c.readInput("topology.file", path)
	}
	if err != nil {
		return nil, err
	}

	graph, err := topology.Read(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return graph, nil
}

func (c *compiler) generateGraph() (*topology.Graph, error) {
	t := c.Topology
	recipe := topology.Recipe{Shape: t.Generator, Sites: t.Sites, Degree: t.Degree, Tiers: t.Tiers}
	for _, r := range t.TierRates {
		recipe.TierRates = append(recipe.TierRates, r.bytes)
	}

	sizeKey := "topology.sites"
	tiered := t.Generator == topology.Tiers
	if tiered {
		sizeKey = "topology.tiers"
		recipe.Sites = 0
		for _, count := range t.Tiers {
			recipe.Sites += min(max(count, 0), topology.MaxVertices+1) // Clamped, so that the sum cannot overflow.
		}
	}
	hasEmptyTier := slices.ContainsFunc(t.Tiers, func(count int) bool { return count < 1 })

	switch {
	case !slices.Contains(topology.Shapes, t.Generator):
		return nil, c.errorAt("topology.generator", "%q is not one of %v", t.Generator, topology.Shapes)
	case tiered && t.Sites != 0:
		return nil, c.errorAt("topology.sites", "tiers are counted by tiers = [1, 7, 30]")
	case !tiered && (t.Tiers != nil || t.TierRates != nil):
		return nil, c.errorAt("topology.tiers", `it needs generator = "tiers"`)
	case recipe.Sites < 1 || recipe.Sites > topology.MaxVertices || hasEmptyTier:
		return nil, c.errorAt(sizeKey, "there must be from 1 site to the limit of %d", topology.MaxVertices)
	case t.Degree < 2 || t.Degree > 1000:
		return nil, c.errorAt("topology.degree", "it must be from 2 to the limit of 1000")
	case recipe.Links() > topology.MaxLinks:
		return nil, c.errorAt(sizeKey, "that is over the limit of %d links", topology.MaxLinks)
	}
	return topology.Generate(recipe, c.random("topology")), nil
}

// vertex returns the index of the vertex that has a name, ignoring case, or -1 if there is no such vertex.
func (c *compiler) vertex(name string) int {
	if v, found := c.vertexByName[strings.ToLower(name)]; found {
		return v
	}
	return -1
}

// compileLink adds a link. If a link already joins the two ends, compileLink changes that link instead.
func (c *compiler) compileLink(key string, l linkSpec) error {
	from := c.vertex(l.From)
	to := c.vertex(l.To)
	switch {
	case from < 0:
		return c.errorAt(key+".from", "there is no site %q", l.From)
	case to < 0:
		return c.errorAt(key+".to", "there is no site %q", l.To)
	case from == to:
		return c.errorAt(key+".to", "a link needs two different ends")
	}
	if err := c.checkDirection(key+".latency", l.Latency, key+".loss", l.Loss); err != nil {
		return err
	}
	if err := c.checkDirection(key+".latency_back", l.LatencyBack, key+".loss_back", l.LossBack); err != nil {
		return err
	}

	graph := c.plan.Graph
	link := takeLink(graph, from, to)
	override(&link.Directions[0], l.Rate, l.Latency, l.Loss)
	override(&link.Directions[1],
		cmp.Or(l.RateBack, l.Rate), cmp.Or(l.LatencyBack, l.Latency), cmp.Or(l.LossBack, l.Loss))
	graph.Links = append(graph.Links, link)
	return nil
}

// takeLink removes all links between two vertices, and returns the last of them, turned to lead from the first vertex
// to the second. If there is no such link, it returns a blank one.
func takeLink(graph *topology.Graph, from, to int) topology.Link {
	taken := topology.Link{A: from, B: to}
	graph.Links = slices.DeleteFunc(graph.Links, func(link topology.Link) bool {
		if link.A == to {
			link = link.Reversed()
		}
		matches := link.A == from && link.B == to
		if matches {
			taken = link
		}
		return matches
	})
	return taken
}

// override sets the properties of a direction that a [[link]] table gives, and keeps the others.
func override(direction *topology.Direction, r rate, latency *duration, loss *float64) {
	if r.bytes != 0 {
		direction.Rate = r.bytes
	}
	if latency != nil {
		direction.Latency = &latency.Duration
	}
	if loss != nil {
		direction.Loss = loss
	}
}
