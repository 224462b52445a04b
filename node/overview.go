package node

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/atlas"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/policy"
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
	// Rate is the bytes a second of files that it carries now.
	Rate float64 `json:"rate"`
	// Shut is set if it takes no work.
	Shut bool `json:"shut,omitempty"`
}

// A cartographer surveys the mesh while someone looks at its map.
type cartographer struct {
	mu      sync.Mutex
	links   map[peer.ID][]atlas.Edge
	drawn   time.Time
	stale   time.Time
	drawing bool
}

// Map returns at once what the last survey found, and starts another if that is old.
func (n *Node) Map() Map {
	c := &n.cartographer
	c.mu.Lock()
	links, m := c.links, Map{Site: n.ledger.Self().Name, Drawn: c.drawn.UTC(), Sites: []Site{}, Links: []MapLink{}}
	due := !c.drawing && !time.Now().Before(c.stale)
	c.drawing = c.drawing || due
	c.mu.Unlock()
	if due {
		n.background(n.draw)
	}
	names := map[peer.ID]string{}
	sites := slices.DeleteFunc(n.ledger.Members(), func(m trust.Member) bool {
		return !m.Holds() && m.Subject != n.host.ID() || m.Standing(time.Now()) != nil
	})
	for _, member := range sites {
		site := describeSite(member)
		_, answered := links[member.Subject]
		site.Online = answered || member.Subject == n.host.ID() || links == nil && n.host.Connected(member.Subject)
		m.Sites, names[member.Subject] = append(m.Sites, site), member.Name
	}
	for _, to := range sites {
		edges := links[to.Subject]
		if to.Subject == n.host.ID() {
			edges = n.atlas.Own()
		}
		for _, e := range edges {
			if link := (MapLink{From: names[e.From], To: to.Name, Shut: e.Shut}); link.From != "" {
				if e.Busy {
					link.Rate = e.Rate
				}
				m.Links = append(m.Links, link)
			}
		}
	}
	return m
}

func (n *Node) draw(ctx context.Context) {
	start, links := time.Now(), map[peer.ID][]atlas.Edge{}
	for found := range n.atlas.Survey(ctx, "", atlas.Everyone) {
		links[found.Route.End()] = found.Links
	}
	c := &n.cartographer
	c.mu.Lock()
	defer c.mu.Unlock()
	c.links, c.drawn, c.stale, c.drawing = links, time.Now(), time.Now().Add(min(max(mapLife, 10*time.Since(start)), 10*mapLife)), false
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
		return nil, fault.Invalid("%d datasets are over the limit of %d in a census", len(o.Datasets), maxCensus)
	}
	var datasets []catalog.Dataset
	for _, name := range o.Datasets {
		if !n.catalog.Has(name) {
			return nil, fault.NotFound("there is no dataset %.200q", name)
		}
		dataset, err := n.catalog.Dataset(name)
		if datasets = append(datasets, dataset); err != nil {
			return nil, err
		}
	}
	whole := func(m policy.Medium) bool { return m.Has.Len() == policy.ShardCount }
	for i, sites := range n.custody.Census(ctx, datasets) {
		slices.SortFunc(sites, func(a, b policy.Candidate) int { return cmp.Compare(a.Name, b.Name) })
		for _, s := range sites {
			current := s.Version == datasets[i].Version
			h := Holding{datasets[i].Name, s.Name, s.Bytes, current && whole(s.Disk), current && whole(s.Tape), len(s.Disk.Pledged)+len(s.Tape.Pledged) > 0}
			if s.Absence == "" && (h.Bytes > 0 || h.OnDisk || h.OnTape || h.Pledged) {
				all = append(all, h)
			}
		}
	}
	return all, context.Cause(ctx)
}
