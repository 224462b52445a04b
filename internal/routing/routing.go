// Package routing finds routes to the members that a node cannot dial.
//
// Each member has an advert of its links. A node that needs a route asks its neighbours for theirs,
// then their neighbours through them, and so on. Adverts are first-hand and soon expire, and a mesh in
// which everyone can dial everyone never asks for any.
package routing

import (
	"context"
	"fmt"
	"maps"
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
	// advertLifetime is how long an advert is believed.
	advertLifetime = 2 * time.Minute
	maxLinks       = 512
)

type advertRequest struct {
	Dataset string `cbor:"1,keyasint,omitempty"`
}

// An advert is a member's own account of its links.
type advert struct {
	Links  []Edge `cbor:"1,keyasint,omitempty"`
	Relays bool   `cbor:"2,keyasint,omitempty"`
	// Holds is set if it has some of the dataset that it was asked about.
	Holds bool `cbor:"3,keyasint,omitempty"`

	received time.Time
}

// An Edge is a link in the direction that leads to the member who advertises it.
type Edge struct {
	From peer.ID       `cbor:"1,keyasint"`
	Rate float64       `cbor:"2,keyasint,omitempty"`
	Cost time.Duration `cbor:"3,keyasint,omitempty"`
	Shut bool          `cbor:"4,keyasint,omitempty"`
	// Moved is the bytes of files that it has carried since the member started.
	Moved int64 `cbor:"5,keyasint,omitempty"`
}

// Options configure an Atlas.
type Options struct {
	Host   *p2p.Host
	Links  *link.Table
	Roster *trust.Roster
	// Resident is set for a node that stays, and so can relay.
	Resident bool
	// Holds reports whether this node has some of a dataset.
	Holds func(dataset string) bool
	// Readers returns what tells whether a member may carry a dataset.
	Readers func(dataset string) func(peer.ID) bool
}

// An Map is what one node has lately learned of the mesh's links.
type Map struct {
	Options

	mu      sync.Mutex
	adverts map[peer.ID]advert
}

// New returns an empty atlas, which answers for the host.
func New(o Options) *Map {
	a := &Map{Options: o, adverts: map[peer.ID]advert{}}
	o.Host.Forward(nil, advertProtocol)
	o.Host.Handle(advertProtocol, p2p.Answer(func(_ peer.ID, q advertRequest) (advert, error) {
		own := a.ownAdvert()
		own.Holds = q.Dataset != "" && o.Holds(q.Dataset)
		return own, nil
	}))
	return a
}

// Relays reports whether this node carries others' files.
func (a *Map) Relays() bool { return a.Resident && a.isSite(a.Host.ID()) && a.Links.Site().Relay }

func (a *Map) isSite(id peer.ID) bool {
	member, known := a.Roster.Member(id)
	return known && member.Holds()
}

// Own returns the links that lead to this node.
func (a *Map) Own() []Edge { return a.ownAdvert().Links }

func (a *Map) ownAdvert() advert {
	var sites, guests []Edge
	for _, id := range a.Host.Network().Peers() {
		in := a.Links.Link(id).In
		rules, load := in.Rules(), in.Load()
		e := Edge{id, link.Tighter(load.Rate, rules.Limit), rules.Cost, rules.State != link.Active, load.Moved}
		if a.isSite(id) {
			sites = append(sites, e)
		} else {
			guests = append(guests, e)
		}
	}
	links := slices.Concat(sites, guests)
	return advert{Links: links[:min(len(links), maxLinks)], Relays: a.Relays()}
}

// ask fetches the advert of the member at a route's end.
func (a *Map) ask(ctx context.Context, route p2p.Route, q advertRequest) (advert, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout+time.Duration(len(route))*askTimeoutEachHop)
	defer cancel()
	theirs, err := p2p.Call[advert](ctx, a.Host, route, advertProtocol, q)
	if err == nil && len(theirs.Links) > maxLinks {
		err = fmt.Errorf("an advert of %d links is over the limit of %d", len(theirs.Links), maxLinks)
	}
	if err != nil {
		return advert{}, err
	}
	if !a.isSite(route.End()) { // nothing leads through a guest
		theirs.Links = nil
	}
	theirs.Links = slices.DeleteFunc(theirs.Links, func(e Edge) bool { return !(e.Rate >= 0) || e.Cost < 0 || e.Cost > link.MaxCost })
	theirs.received = time.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.adverts[route.End()] = theirs
	return theirs, nil
}

// Forget drops what is known of members, one of whom has failed.
func (a *Map) Forget(members ...peer.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, id := range members {
		delete(a.adverts, id)
	}
}

// graph returns the adverts that have not expired, with this node's own.
func (a *Map) graph() graph {
	c := graph{a.Host.ID(), map[peer.ID]advert{a.Host.ID(): a.ownAdvert()}}
	a.mu.Lock()
	defer a.mu.Unlock()
	for id, theirs := range a.adverts {
		if time.Since(theirs.received) > advertLifetime {
			delete(a.adverts, id)
		} else {
			c.adverts[id] = theirs
		}
	}
	return c
}

// Detours returns up to so many routes by which bytes of a dataset could come from a member through other
// sites, the likeliest first. It goes by the adverts that it has.
func (a *Map) Detours(dataset string, to peer.ID, bytes int64, count int) []p2p.Route {
	c, reads := a.graph(), a.Readers(dataset)
	maps.DeleteFunc(c.adverts, func(id peer.ID, _ advert) bool { return !reads(id) })
	return c.detours(to, bytes, count)
}
