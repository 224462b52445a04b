package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// maxCensus is the most datasets in one census.
const maxCensus = 100

// A Map has the mesh's sites, and the connections between them.
type Map struct {
	// Site names the site that has drawn the map.
	Site  string    `json:"site"`
	Sites []Site    `json:"sites"`
	Links []MapLink `json:"links"`
	// Drawn is when the sites were last asked. Before that it is zero, and only the connected sites show as online.
	Drawn time.Time `json:"drawn,omitzero"`
}

// A MapLink is one direction of a connection.
type MapLink struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Rate is the bytes of files that the link has carried each second between the last two surveys. It is zero if
	// those were a minute or more apart.
	Rate float64 `json:"rate"`
	// Shut is set if the link takes no work.
	Shut bool `json:"shut,omitempty"`
}

// Map returns at once what the last survey of the mesh found. If that survey is old, Map also starts a new one.
func (n *Node) Map() Map {
	survey := n.peers.Map(n.life.Go)
	self := n.host.ID()
	sites := slices.DeleteFunc(n.ledger.ActiveMembers(), func(m trust.Member) bool {
		return !m.IsSite() && m.Subject != self
	})

	m := Map{Site: n.ledger.Self().Name, Drawn: survey.Time.UTC(), Sites: []Site{}, Links: []MapLink{}}
	names := map[peer.ID]string{}
	for _, member := range sites {
		site := describeSite(member)
		_, answered := survey.Sites[member.Subject]
		site.Online = answered || member.Subject == self || survey.Time.IsZero() && n.host.Connected(member.Subject)
		m.Sites = append(m.Sites, site)
		names[member.Subject] = member.Name
	}

	for _, to := range sites {
		traffic := survey.Sites[to.Subject]
		for _, edge := range traffic.Links {
			if from := names[edge.From]; from != "" {
				link := MapLink{From: from, To: to.Name, Rate: traffic.Rates[edge.From], Shut: edge.Closed}
				m.Links = append(m.Links, link)
			}
		}
	}
	return m
}

// CensusOptions name up to a hundred datasets.
type CensusOptions struct {
	Datasets []catalog.Name `json:"datasets"`
}

// A Holding is how much of a dataset one site says that it has.
type Holding struct {
	Dataset catalog.Name `json:"dataset"`
	Site    string       `json:"site"`
	// Bytes counts the dataset's bytes on the site's disks. OnDisk and OnTape are set if the whole dataset is there.
	Bytes  int64 `json:"bytes"`
	OnDisk bool  `json:"on_disk"`
	OnTape bool  `json:"on_tape"`
	// Pledged is set if a rule has assigned some of the dataset to the site.
	Pledged bool `json:"pledged"`
}

// Census asks every site that is online about several datasets at once. The result leaves out a site that neither has
// nor is assigned any of a dataset.
func (n *Node) Census(ctx context.Context, o CensusOptions) (all []Holding, _ error) {
	ctx, leave := n.life.Enter(ctx)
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
		if err != nil {
			return nil, err
		}
		datasets = append(datasets, dataset)
	}

	for i, sites := range n.placement.Census(ctx, datasets) {
		slices.SortFunc(sites, func(a, b decide.Candidate) int { return cmp.Compare(a.Name, b.Name) })
		for _, site := range sites {
			h := describeHolding(datasets[i], site)
			if site.Absence == "" && (h.Bytes > 0 || h.OnDisk || h.OnTape || h.Pledged) {
				all = append(all, h)
			}
		}
	}
	return all, context.Cause(ctx)
}

func describeHolding(dataset catalog.Dataset, site decide.Candidate) Holding {
	isCurrent := site.Version == dataset.Version
	return Holding{
		Dataset: dataset.Name,
		Site:    site.Name,
		Bytes:   site.Bytes,
		OnDisk:  isCurrent && site.Disk.Has.Len() == decide.ShardCount,
		OnTape:  isCurrent && site.Tape.Has.Len() == decide.ShardCount,
		Pledged: len(site.Disk.Assigned)+len(site.Tape.Assigned) > 0,
	}
}
