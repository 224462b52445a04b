package node

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	// A map is drawn again once it is so old, or ten times as old as that took.
	mapLife = 2 * time.Second
	// maxCensus is the most datasets in one.
	maxCensus = 100
)

// A Map is the mesh's sites, and the connections between them.
type Map struct {
	// Site is the one that has drawn it.
	Site  string    `json:"site"`
	Sites []Site    `json:"sites"`
	Links []MapLink `json:"links"`
	// Drawn is when the sites were asked. Until they have been, it is zero, and only neighbours are online.
	Drawn time.Time `json:"drawn,omitzero"`
}

// A MapLink is one direction of a connection.
type MapLink struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Rate is the bytes a second of files that it has carried since the survey before, if that was recent.
	Rate float64 `json:"rate"`
	// Shut is set if it takes no work.
	Shut bool `json:"shut,omitempty"`
}

// A cartographer surveys the mesh while someone looks at its map.
type cartographer struct {
	mu      sync.Mutex
	heard   map[peer.ID]traffic
	drawn   time.Time
	stale   time.Time
	drawing bool
}

// traffic is what a site has said of the links that lead to it.
type traffic struct {
	at    time.Time
	links []routing.Edge
	rates map[peer.ID]float64
}

func (t traffic) then(links []routing.Edge) traffic {
	next := traffic{time.Now(), links, map[peer.ID]float64{}}
	elapsed := next.at.Sub(t.at)
	for _, now := range links {
		if i := slices.IndexFunc(t.links, func(e routing.Edge) bool { return e.From == now.From }); i >= 0 && elapsed < time.Minute {
			next.rates[now.From] = float64(max(now.Moved-t.links[i].Moved, 0)) / max(elapsed, time.Millisecond).Seconds()
		}
	}
	return next
}

// Map returns at once what the last survey found, and starts another if that is old.
func (n *Node) Map() Map {
	c := &n.cartographer
	c.mu.Lock()
	heard, m := c.heard, Map{Site: n.ledger.Self().Name, Drawn: c.drawn.UTC(), Sites: []Site{}, Links: []MapLink{}}
	due := !c.drawing && !time.Now().Before(c.stale)
	c.drawing = c.drawing || due
	c.mu.Unlock()
	if due {
		n.background(func(ctx context.Context) { n.draw(ctx, heard) })
	}
	names := map[peer.ID]string{}
	sites := slices.DeleteFunc(n.ledger.Members(), func(m trust.Member) bool {
		return !m.Holds() && m.Subject != n.host.ID() || m.CheckActive(time.Now()) != nil
	})
	for _, member := range sites {
		site := describeSite(member)
		_, answered := heard[member.Subject]
		site.Online = answered || member.Subject == n.host.ID() || heard == nil && n.host.Connected(member.Subject)
		m.Sites, names[member.Subject] = append(m.Sites, site), member.Name
	}
	for _, to := range sites {
		for _, e := range heard[to.Subject].links {
			if from := names[e.From]; from != "" {
				m.Links = append(m.Links, MapLink{from, to.Name, heard[to.Subject].rates[e.From], e.Shut})
			}
		}
	}
	return m
}

func (n *Node) draw(ctx context.Context, before map[peer.ID]traffic) {
	start, self := time.Now(), n.host.ID()
	heard := map[peer.ID]traffic{self: before[self].then(n.routing.Own())}
	for found := range n.routing.Survey(ctx, "", routing.Everyone) {
		heard[found.Route.End()] = before[found.Route.End()].then(found.Links)
	}
	c := &n.cartographer
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heard, c.drawn, c.stale, c.drawing = heard, time.Now(), time.Now().Add(min(max(mapLife, 10*time.Since(start)), 10*mapLife)), false
}

// CensusOptions name up to a hundred datasets.
type CensusOptions struct {
	Datasets []catalog.Name `json:"datasets"`
}

// A Holding is how much of a dataset one site says that it has.
type Holding struct {
	Dataset catalog.Name `json:"dataset"`
	Site    string       `json:"site"`
	// Bytes are on its disks. OnDisk and OnTape are set if all of the dataset is there.
	Bytes  int64 `json:"bytes"`
	OnDisk bool  `json:"on_disk"`
	OnTape bool  `json:"on_tape"`
	// Pledged is set if a rule falls on it.
	Pledged bool `json:"pledged"`
}

// Census asks every site that is online about some datasets at once, and leaves out those that have no part in one.
func (n *Node) Census(ctx context.Context, o CensusOptions) (all []Holding, _ error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if len(o.Datasets) > maxCensus {
		return nil, errkind.Invalid("%d datasets are over the limit of %d in a census", len(o.Datasets), maxCensus)
	}
	var datasets []catalog.Dataset
	for _, name := range o.Datasets {
		if !n.catalog.Has(name) {
			return nil, errkind.NotFound("there is no dataset %.200q", name)
		}
		dataset, err := n.catalog.Dataset(name)
		datasets = append(datasets, dataset)
		if err != nil {
			return nil, err
		}
	}
	whole := func(m decide.Medium) bool { return m.Has.Len() == decide.ShardCount }
	for i, sites := range n.placement.Census(ctx, datasets) {
		slices.SortFunc(sites, func(a, b decide.Candidate) int { return cmp.Compare(a.Name, b.Name) })
		for _, s := range sites {
			current := s.Version == datasets[i].Version
			h := Holding{datasets[i].Name, s.Name, s.Bytes, current && whole(s.Disk), current && whole(s.Tape), len(s.Disk.Assigned)+len(s.Tape.Assigned) > 0}
			if s.Absence == "" && (h.Bytes > 0 || h.OnDisk || h.OnTape || h.Pledged) {
				all = append(all, h)
			}
		}
	}
	return all, context.Cause(ctx)
}
