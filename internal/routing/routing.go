// Package routing finds routes to the members that a node cannot dial.
//
// Each member answers with an advert: a list of its present links. A node that needs a route runs a survey
// ([Map.Survey]). It asks its neighbours for their adverts, then their neighbours through them, and so on. The [Map]
// caches the adverts, and [Map.Detours] searches them for the cheapest routes. [Map.Find] gets any route to one member.
//
// Adverts come from the member itself, are fetched only on demand, and soon expire. A mesh in which every member can
// dial every other needs none.
package routing

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	advertProtocol = "/ferry/advert/1"
	// advertLifetime is how long a cached advert is used.
	advertLifetime = 2 * time.Minute
	// maxLinks is the most links in an advert.
	maxLinks = 512
)

// An advertRequest asks a member for its advert.
type advertRequest struct {
	// Dataset, if set, also asks whether the member holds some of that dataset.
	Dataset string `cbor:"1,keyasint,omitempty"`
}

// An advert is a member's own description of its links.
type advert struct {
	Links []Edge `cbor:"1,keyasint,omitempty"`
	// Relays is set if the member carries files for others.
	Relays bool `cbor:"2,keyasint,omitempty"`
	// Holds is set if the member has some of the dataset that it was asked about.
	Holds bool `cbor:"3,keyasint,omitempty"`

	received time.Time
}

// An Edge is the incoming direction of one of a member's links, as that member advertises it.
type Edge struct {
	// From is the neighbour that sends.
	From peer.ID `cbor:"1,keyasint"`
	// Rate is the lower of the measured rate and the limit, in bytes a second. It is zero if neither is known.
	Rate float64 `cbor:"2,keyasint,omitempty"`
	// Cost is the cost that the member has set for the link.
	Cost time.Duration `cbor:"3,keyasint,omitempty"`
	// Closed is set if the link's state is anything but active.
	Closed bool `cbor:"4,keyasint,omitempty"`
	// Moved is the bytes of files that the link has carried since the member started.
	Moved int64 `cbor:"5,keyasint,omitempty"`
}

// Options configure a Map.
type Options struct {
	Host   *p2p.Host
	Links  *link.Table
	Roster *trust.Roster
	// Resident is set for a node that keeps running, as opposed to a single command. Only such a node relays.
	Resident bool
	// Holds reports whether this node has some of a dataset.
	Holds func(dataset string) bool
	// Readers returns a function that reports whether a member may read a dataset, and so may relay its files.
	Readers func(dataset string) func(peer.ID) bool
}

// A Map caches the adverts that a node has fetched lately, and finds routes in them.
type Map struct {
	Options

	mu      sync.Mutex
	adverts map[peer.ID]advert
}

// New returns an empty Map. It makes the host answer requests for its advert, and forward such requests for others.
func New(o Options) *Map {
	m := &Map{Options: o, adverts: map[peer.ID]advert{}}
	o.Host.Forward(nil, advertProtocol)
	o.Host.Handle(advertProtocol, p2p.Answer(func(_ peer.ID, request advertRequest) (advert, error) {
		own := m.ownAdvert()
		own.Holds = request.Dataset != "" && o.Holds(request.Dataset)
		return own, nil
	}))
	return m
}

// Relays reports whether this node carries files for other members.
func (m *Map) Relays() bool { return m.Resident && m.isSite(m.Host.ID()) && m.Links.Site().Relay }

func (m *Map) isSite(id peer.ID) bool {
	member, known := m.Roster.Member(id)
	return known && member.IsSite()
}

// Own returns the links that lead to this node.
func (m *Map) Own() []Edge { return m.ownAdvert().Links }

// ownAdvert describes this node's present links. Links to sites come first, so that they survive the limit.
func (m *Map) ownAdvert() advert {
	var sites, guests []Edge
	for _, id := range m.Host.Network().Peers() {
		in := m.Links.Link(id).In
		rules := in.Rules()
		load := in.Load()
		e := Edge{
			From:   id,
			Rate:   link.Tighter(load.Rate, rules.Limit),
			Cost:   rules.Cost,
			Closed: rules.State != link.Active,
			Moved:  load.Moved,
		}
		if m.isSite(id) {
			sites = append(sites, e)
		} else {
			guests = append(guests, e)
		}
	}

	links := slices.Concat(sites, guests)
	return advert{Links: links[:min(len(links), maxLinks)], Relays: m.Relays()}
}

// ask fetches, checks and caches the advert of the member at a route's end.
func (m *Map) ask(ctx context.Context, route p2p.Route, request advertRequest) (advert, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout+time.Duration(len(route))*askTimeoutEachHop)
	defer cancel()
	theirs, err := p2p.Call[advert](ctx, m.Host, route, advertProtocol, request)
	if err != nil {
		return advert{}, err
	}
	if len(theirs.Links) > maxLinks {
		return advert{}, fmt.Errorf("an advert of %d links is over the limit of %d", len(theirs.Links), maxLinks)
	}

	if !m.isSite(route.End()) {
		theirs.Links = nil // No route may lead through a guest.
	}
	theirs.Links = slices.DeleteFunc(theirs.Links, func(e Edge) bool {
		return math.IsNaN(e.Rate) || e.Rate < 0 || e.Cost < 0 || e.Cost > link.MaxCost
	})
	theirs.received = time.Now()

	m.mu.Lock()
	defer m.mu.Unlock()
	m.adverts[route.End()] = theirs
	return theirs, nil
}

// Forget drops the cached adverts of some members. Call it with the members of a route that has failed.
func (m *Map) Forget(members ...peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range members {
		delete(m.adverts, id)
	}
}

// graph returns a snapshot of this node's advert and the cached adverts. It drops those that have expired.
func (m *Map) graph() graph {
	self := m.Host.ID()
	g := graph{self: self, adverts: map[peer.ID]advert{self: m.ownAdvert()}}

	m.mu.Lock()
	defer m.mu.Unlock()
	for id, theirs := range m.adverts {
		if time.Since(theirs.received) > advertLifetime {
			delete(m.adverts, id)
		} else {
			g.adverts[id] = theirs
		}
	}
	return g
}

// Detours returns up to count routes by which the given bytes of a dataset could come from a member through other
// sites, the most promising first. The hops are all readers of the dataset. It uses only the cached adverts, so run a
// survey first.
func (m *Map) Detours(dataset string, to peer.ID, bytes int64, count int) []p2p.Route {
	g := m.graph()
	mayRead := m.Readers(dataset)
	maps.DeleteFunc(g.adverts, func(id peer.ID, _ advert) bool { return !mayRead(id) })
	return g.detours(to, bytes, count)
}
