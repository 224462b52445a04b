package routing

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
)

// AssumedRate is the rate, in bytes a second, that is assumed for a link until it has been measured.
const AssumedRate = 125e6

// closedPenalty is added to the price of a link that is not active, or that leads through a site that does not relay.
// Such a link remains a last resort, because only a tender along it can find out why it is closed, and to whom.
const closedPenalty = 1e12

// A graph is a snapshot of the mesh's links, as one node knows them.
type graph struct {
	self    peer.ID
	adverts map[peer.ID]advert
}

// detours returns up to count different indirect routes to a member. It finds the cheapest route, makes that route's
// hops more expensive, and searches again, so that the routes share as few hops as possible.
func (g graph) detours(to peer.ID, bytes int64, count int) []p2p.Route {
	var routes []p2p.Route
	surcharge := map[peer.ID]float64{}
	for range 2 * count {
		route := g.cheapest(to, float64(max(bytes, 1)), surcharge)
		if route == nil {
			break
		}

		if !slices.ContainsFunc(routes, func(other p2p.Route) bool { return slices.Equal(route, other) }) {
			routes = append(routes, route)
		}
		if len(routes) == count {
			break
		}
		for _, hop := range route.Hops() {
			surcharge[hop] = 8*surcharge[hop] + 8
		}
	}
	return routes
}

// cheapest returns the cheapest indirect route to a member, or nil. A link's price is multiplied by one plus the
// surcharges of its two ends. The search is Bellman-Ford, in which each round adds one hop, so it is easy to stop at
// p2p.MaxHops.
func (g graph) cheapest(to peer.ID, bytes float64, surcharge map[peer.ID]float64) p2p.Route {
	type pricedRoute struct {
		route p2p.Route
		price float64
	}
	best := map[peer.ID]pricedRoute{g.self: {}}
	frontier := map[peer.ID]pricedRoute{g.self: {}} // the members whose best route improved in the last round

	for hops := 0; hops < p2p.MaxHops && len(frontier) > 0; hops++ {
		next := map[peer.ID]pricedRoute{}
		for at, here := range frontier {
			if at == to {
				continue
			}
			for _, e := range g.adverts[at].Links {
				if hops == 0 && e.From == to {
					continue // This is the direct link.
				}

				price := here.price + e.price(bytes)*(1+surcharge[at]+surcharge[e.From])
				if at != g.self && !g.adverts[at].Relays {
					price += closedPenalty
				}
				if old, known := best[e.From]; !known || price < old.price {
					best[e.From] = pricedRoute{route: append(slices.Clip(here.route), e.From), price: price}
					next[e.From] = best[e.From]
				}
			}
		}
		frontier = next
	}
	return best[to].route
}

// price estimates the seconds that the link needs for some bytes, including its cost and any penalty.
func (e Edge) price(bytes float64) float64 {
	rate := AssumedRate
	if e.Rate > 0 {
		rate = max(e.Rate, 1)
	}

	price := e.Cost.Seconds() + bytes/rate
	if e.Closed {
		price += closedPenalty
	}
	return price
}
