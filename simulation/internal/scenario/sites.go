package scenario

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// defaultDiskSize is so large that the disk never fills.
const defaultDiskSize = 1 << 60

// compileSite adds the site that a [[site]] table names, or changes the existing sites that the table names or matches.
func (c *compiler) compileSite(key string, s siteSpec) error {
	place := topology.Place{Lat: valueOr(s.Lat, 0), Lon: valueOr(s.Lon, 0)}
	switch {
	case (s.Name == "") == (s.Match == ""):
		return c.errorAt(key+".name", "give either a name, or a match for existing sites")
	case (s.Lat == nil) != (s.Lon == nil) || !place.Valid():
		return c.errorAt(key+".lat", "give both lat and lon, in degrees")
	case s.Disk < 0:
		return c.errorAt(key+".disk", "it must not be negative")
	case s.Match == "" && len(c.plan.Graph.Vertices) >= topology.MaxVertices:
		return c.errorAt(key, "it is over the limit of %d sites", topology.MaxVertices)
	}
	if err := trust.CheckTags(s.Tags); err != nil {
		return c.locate(key+".tags", err)
	}
	tape, err := c.tapeConfig(key+".tape", s.Tape)
	if err != nil {
		return err
	}
	vertices, err := c.findOrAddVertices(key, s)
	if err != nil {
		return err
	}

	for _, v := range vertices {
		vertex := &c.plan.Graph.Vertices[v]
		vertex.Router = vertex.Router || s.Router
		if s.Lat != nil {
			vertex.Place = &place
		}
		if vertex.Tags == nil {
			vertex.Tags = map[string]string{}
		}
		maps.Copy(vertex.Tags, s.Tags)

		old := c.machines[v]
		c.machines[v] = Site{
			DialOnly: valueOr(s.DialOnly, old.DialOnly),
			Disk:     cmp.Or(int64(s.Disk), old.Disk),
			Uplink:   cmp.Or(s.Uplink.bytes, old.Uplink),
			DiskRate: cmp.Or(s.DiskRate.bytes, old.DiskRate),
			Tape:     cmp.Or(tape, old.Tape),
		}
	}
	return nil
}

// findOrAddVertices returns the vertices that a [[site]] table applies to. A new name gets a new vertex.
func (c *compiler) findOrAddVertices(key string, s siteSpec) ([]int, error) {
	if s.Match != "" {
		return c.matchVertices(key+".match", s.Match)
	}
	if v := c.vertex(s.Name); v >= 0 {
		return []int{v}, nil
	}

	if err := trust.CheckName("site name", s.Name); err != nil {
		return nil, c.locate(key+".name", err)
	}
	graph := c.plan.Graph
	v := len(graph.Vertices)
	graph.Vertices = append(graph.Vertices, topology.Vertex{Name: s.Name})
	c.vertexByName[strings.ToLower(s.Name)] = v
	return []int{v}, nil
}

// tapeConfig checks a site's tape table, and fills in its defaults. It returns nil if the site has no such table.
func (c *compiler) tapeConfig(key string, t *tapeSpec) (*simtape.Config, error) {
	if t == nil {
		return nil, nil
	}

	config := simtape.Config{
		Drives:    valueOr(t.Drives, 2),
		Mount:     durationOr(t.Mount, 90*time.Second),
		Seek:      durationOr(t.Seek, 30*time.Second),
		Rate:      valueOr(t.Rate, rate{300e6}).bytes,
		Volume:    int64(valueOr(t.Volume, 18e12)),
		Checksums: valueOr(t.Checksums, true),
	}
	switch {
	case config.Drives < 1 || config.Drives > 64:
		return nil, c.errorAt(key+".drives", "it must be from 1 to the limit of 64")
	case max(config.Mount, config.Seek) > 24*time.Hour:
		return nil, c.errorAt(key, "a mount or a seek is over the limit of a day")
	case config.Rate < 1e3:
		return nil, c.errorAt(key+".rate", "it must be at least 1kB/s")
	case config.Volume <= 0:
		return nil, c.errorAt(key+".volume", "it must be more than zero")
	}
	return &config, nil
}

// listSites fills in the plan's sites: one for each vertex that is not a router, in the order of the vertices.
func (c *compiler) listSites() {
	for v, vertex := range c.plan.Graph.Vertices {
		if vertex.Router {
			continue
		}
		site := c.machines[v]
		site.Vertex = v
		site.Disk = cmp.Or(site.Disk, defaultDiskSize)
		c.plan.Sites = append(c.plan.Sites, site)
	}
}

// chooseFounder picks the first site that is in the graph's largest component and accepts connections.
func (c *compiler) chooseFounder() error {
	p := c.plan
	if len(p.Sites) == 0 {
		return c.errorAt("topology", "there are no sites; name a file or a generator, or add [[site]] tables")
	}

	components := p.Graph.Components()
	inLargest := make([]bool, len(p.Graph.Vertices))
	for _, v := range components[0] {
		inLargest[v] = true
	}

	var cutOff []string
	for i, site := range p.Sites {
		if !inLargest[site.Vertex] {
			cutOff = append(cutOff, p.SiteName(i))
		}
	}
	p.Graph.Note(cutOff, "The network is in %d parts, and no links lead from the largest to", len(components))

	p.Founder = slices.IndexFunc(p.Sites, func(s Site) bool { return inLargest[s.Vertex] && !s.DialOnly })
	if p.Founder < 0 {
		return c.errorAt("site.1.dial_only", "some site must accept connections")
	}
	return nil
}

// matchVertices returns the vertices, other than routers, that a site expression chooses. It must choose at least one.
func (c *compiler) matchVertices(key, expression string) ([]int, error) {
	vertices := c.plan.Graph.Vertices
	checkWord := func(word string) error {
		hasTag := func(v topology.Vertex) bool { return v.HasTag(word) }
		if c.vertex(word) < 0 && !slices.ContainsFunc(vertices, hasTag) {
			return fmt.Errorf("there is no site or tag %q", word)
		}
		return nil
	}
	matches, err := siteexpr.Parse(expression, checkWord)
	if err != nil {
		return nil, c.locate(key, err)
	}

	var chosen []int
	for v, vertex := range vertices {
		if !vertex.Router && matches(vertex.Name, vertex.Tags) {
			chosen = append(chosen, v)
		}
	}
	if len(chosen) == 0 {
		return nil, c.errorAt(key, "%q matches no site", expression)
	}
	return chosen, nil
}

// matchSites returns the sites that an expression chooses, as indexes into the plan's sites. An empty expression
// chooses all sites.
func (c *compiler) matchSites(key, expression string) ([]int, error) {
	vertices, err := c.matchVertices(key, cmp.Or(expression, "*"))
	if err != nil {
		return nil, err
	}

	sites := make([]int, len(vertices))
	for i, v := range vertices {
		sites[i], _ = slices.BinarySearchFunc(c.plan.Sites, v, func(s Site, v int) int { return s.Vertex - v })
	}
	return sites, nil
}
