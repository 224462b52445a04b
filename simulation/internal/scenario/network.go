package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// defaultDisk is so large that it is never the limit.
const defaultDisk = 1 << 60

// network builds the graph and the machines on it.
func (c *compiler) network() (err error) {
	t, p := c.Topology, c.plan
	p.Window, p.MTU, p.Neighbours = int64(t.Window), t.MTU, t.Firewall == "neighbours"
	if err := cmp.Or(
		c.need(t.Firewall == "none" || p.Neighbours, "topology.firewall", `%q is not "none" or "neighbours"`, t.Firewall),
		c.need(t.Window >= 64<<10 && t.Window <= 1<<30, "topology.window", "it must be from 64 KiB to the limit of 1 GiB"),
		c.need(t.MTU >= 576 && t.MTU <= 65536, "topology.mtu", "it must be from 576 to the limit of 65536"),
		c.need(t.Rate.bytes > 0, "topology.rate", "it must be more than zero"),
		c.checkWay("topology.latency", &t.Latency, "topology.loss", &t.Loss),
	); err != nil {
		return err
	}
	if p.Graph, err = c.baseGraph(); err != nil {
		return err
	}
	machines := map[int]*Site{}
	if err := each("site", c.Sites, func(key string, s siteSpec) error { return c.site(key, s, machines) }); err != nil {
		return err
	}
	if err := each("link", c.Links, c.link); err != nil {
		return err
	}
	rates := [2]float64{t.Rate.bytes, cmp.Or(t.RateBack, t.Rate).bytes}
	p.Graph.Complete(topology.Defaults{Rates: rates, Latency: t.Latency.Duration, Loss: t.Loss}, t.File != "")
	for v, vertex := range p.Graph.Vertices {
		if site := or(machines[v], Site{}); !vertex.Router {
			site.Vertex, site.Disk = v, cmp.Or(site.Disk, defaultDisk)
			p.Sites = append(p.Sites, site)
		}
	}
	return c.chooseFounder()
}

func (c *compiler) checkWay(latencyKey string, latency *duration, lossKey string, loss *float64) error {
	return cmp.Or(
		c.need(or(latency, duration{}).Duration <= time.Minute, latencyKey, "it is over the limit of a minute"),
		c.need(or(loss, 0) >= 0 && or(loss, 0) < 1, lossKey, "it is a share of packets, from 0 to below 1; 0.01%% is 0.0001"))
}

func (c *compiler) baseGraph() (*topology.Graph, error) {
	t := c.Topology
	if t.File != "" {
		if t.Generator != "" {
			return nil, c.blame("topology.generator", errors.New("give either a generator or a file"))
		}
		data, err := c.read(t.File)
		err = c.blame("topology.file", err)
		if c.topologyGiven {
			data, err = ReadFile(t.File, maxInput)
		}
		if err != nil {
			return nil, err
		}
		g, err := topology.Read(data)
		if err != nil {
			err = fmt.Errorf("%s: %w", t.File, err)
		}
		return g, err
	}
	if t.Generator == "" {
		return &topology.Graph{}, c.need(t.Sites == 0 && t.Tiers == nil, "topology.generator", "it is missing; choose one of %v", topology.Shapes)
	}
	recipe := topology.Recipe{Shape: t.Generator, Sites: t.Sites, Degree: t.Degree, Tiers: t.Tiers}
	for _, r := range t.TierRates {
		recipe.TierRates = append(recipe.TierRates, r.bytes)
	}
	sizeKey, tiered := "topology.sites", t.Generator == topology.Tiers
	if tiered {
		sizeKey, recipe.Sites = "topology.tiers", 0
		for _, count := range t.Tiers {
			recipe.Sites += min(max(count, 0), topology.MaxVertices+1)
		}
	}
	if err := cmp.Or(
		c.need(slices.Contains(topology.Shapes, t.Generator), "topology.generator", "%q is not one of %v", t.Generator, topology.Shapes),
		c.need(!tiered || t.Sites == 0, "topology.sites", "tiers are counted by tiers = [1, 7, 30]"),
		c.need(tiered || t.Tiers == nil && t.TierRates == nil, "topology.tiers", `it needs generator = "tiers"`),
		c.need(recipe.Sites >= 1 && recipe.Sites <= topology.MaxVertices && slices.Min(append(t.Tiers, 1)) > 0,
			sizeKey, "there must be from 1 site to the limit of %d", topology.MaxVertices),
		c.need(t.Degree >= 2 && t.Degree <= 1000, "topology.degree", "it must be from 2 to the limit of 1000"),
		c.need(recipe.Links() <= topology.MaxLinks, sizeKey, "that is over the limit of %d links", topology.MaxLinks),
	); err != nil {
		return nil, err
	}
	return topology.Generate(recipe, c.random("topology")), nil
}

func (c *compiler) vertex(name string) int {
	return slices.IndexFunc(c.plan.Graph.Vertices, func(v topology.Vertex) bool { return strings.EqualFold(v.Name, name) })
}

// site adds a site, or changes those that there are.
func (c *compiler) site(key string, s siteSpec, machines map[int]*Site) (err error) {
	g := c.plan.Graph
	place := topology.Place{Lat: or(s.Lat, 0), Lon: or(s.Lon, 0)}
	if err := cmp.Or(
		c.need((s.Name == "") != (s.Match == ""), key+".name", "give either a name, or a match for sites that there are"),
		c.need((s.Lat == nil) == (s.Lon == nil) && place.Valid(), key+".lat", "give both lat and lon, in degrees"),
		c.need(s.Disk >= 0, key+".disk", "it must not be negative"),
		c.need(len(g.Vertices) < topology.MaxVertices || s.Match != "", key, "it is over the limit of %d sites", topology.MaxVertices),
		c.blame(key+".tags", trust.CheckTags(s.Tags)),
	); err != nil {
		return err
	}
	tape, err := c.tape(key+".tape", s.Tape)
	if err != nil {
		return err
	}
	vertices := []int{c.vertex(s.Name)}
	if s.Match != "" {
		vertices, err = c.matchVertices(key+".match", s.Match)
	} else if vertices[0] < 0 {
		vertices[0], g.Vertices = len(g.Vertices), append(g.Vertices, topology.Vertex{Name: s.Name})
		err = c.blame(key+".name", trust.CheckName("site name", s.Name))
	}
	for _, v := range vertices {
		vertex, m := &g.Vertices[v], or(machines[v], Site{})
		vertex.Router = vertex.Router || s.Router
		if s.Lat != nil {
			vertex.Place = &place
		}
		tags := map[string]string{}
		maps.Copy(tags, vertex.Tags)
		maps.Copy(tags, s.Tags)
		vertex.Tags, machines[v] = tags, &Site{
			DialOnly: or(s.DialOnly, m.DialOnly), Disk: cmp.Or(int64(s.Disk), m.Disk),
			Uplink: cmp.Or(s.Uplink.bytes, m.Uplink), DiskRate: cmp.Or(s.DiskRate.bytes, m.DiskRate), Tape: cmp.Or(tape, m.Tape),
		}
	}
	return err
}

// link adds a link, or changes the one that there is.
func (c *compiler) link(key string, l linkSpec) error {
	g, from, to := c.plan.Graph, c.vertex(l.From), c.vertex(l.To)
	if err := cmp.Or(
		c.need(from >= 0, key+".from", "there is no site %q", l.From), c.need(to >= 0, key+".to", "there is no site %q", l.To),
		c.need(from != to, key+".to", "a link needs two different ends"),
		c.checkWay(key+".latency", l.Latency, key+".loss", l.Loss), c.checkWay(key+".latency_back", l.LatencyBack, key+".loss_back", l.LossBack),
	); err != nil {
		return err
	}
	link := topology.Link{A: from, B: to}
	g.Links = slices.DeleteFunc(g.Links, func(old topology.Link) bool {
		if old.A == to {
			old = old.Reversed()
		}
		if old.A == from && old.B == to {
			link = old
		}
		return old.A == from && old.B == to
	})
	amend := func(w *topology.Way, r rate, latency *duration, loss *float64) {
		w.Rate, w.Loss = cmp.Or(r.bytes, w.Rate), cmp.Or(loss, w.Loss)
		if latency != nil {
			w.Latency = &latency.Duration
		}
	}
	amend(&link.Ways[0], l.Rate, l.Latency, l.Loss)
	amend(&link.Ways[1], cmp.Or(l.RateBack, l.Rate), cmp.Or(l.LatencyBack, l.Latency), cmp.Or(l.LossBack, l.Loss))
	g.Links = append(g.Links, link)
	return nil
}

// chooseFounder picks the first site of the largest component that others can dial.
func (c *compiler) chooseFounder() error {
	p := c.plan
	if len(p.Sites) == 0 {
		return c.blame("topology", errors.New("there are no sites; name a file or a generator, or add [[site]] tables"))
	}
	components := p.Graph.Components()
	var apart []string
	p.Founder = -1
	for i, site := range p.Sites {
		if !slices.Contains(components[0], site.Vertex) {
			apart = append(apart, p.SiteName(i))
		} else if p.Founder < 0 && !site.DialOnly {
			p.Founder = i
		}
	}
	p.Graph.Note(apart, "The network is in %d parts, and no links lead from the largest to", len(components))
	return c.need(p.Founder >= 0, "site.1.dial_only", "some site must accept connections")
}

func (c *compiler) matchVertices(key, text string) (chosen []int, err error) {
	vertices := c.plan.Graph.Vertices
	expr, err := siteexpr.Parse(text, func(word string) error {
		if c.vertex(word) < 0 && !slices.ContainsFunc(vertices, func(v topology.Vertex) bool { _, ok := v.Tags[word]; return ok }) {
			return fmt.Errorf("there is no site or tag %q", word)
		}
		return nil
	})
	if err != nil {
		return nil, c.blame(key, err)
	}
	for v, vertex := range vertices {
		if !vertex.Router && expr(vertex.Name, vertex.Tags) {
			chosen = append(chosen, v)
		}
	}
	return chosen, c.need(len(chosen) > 0, key, "%q matches no site", text)
}

// match returns the sites that an expression chooses, or all if it is empty.
func (c *compiler) match(key, text string) ([]int, error) {
	chosen, err := c.matchVertices(key, cmp.Or(text, "*"))
	for i, v := range chosen {
		chosen[i], _ = slices.BinarySearchFunc(c.plan.Sites, v, func(s Site, v int) int { return s.Vertex - v })
	}
	return chosen, err
}
