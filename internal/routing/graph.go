package routing

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
)

// Unmeasured is the bytes a second that are hoped of a link until it has been tried.
const Unmeasured = 125e6

// closedPenalty is the price of a link that takes no work now. It is still a last resort, because only a
// tender can say why it is shut, and for whom.
const closedPenalty = 1e12

// A graph is the mesh as one node sees it.
type graph struct {
	self    peer.ID
	adverts map[peer.ID]advert
}

// detours finds the cheapest route, makes its hops dearer, and so on, so that the routes differ
// where they can.
func (c graph) detours(to peer.ID, bytes int64, count int) (routes []p2p.Route) {
	used := map[peer.ID]float64{}
	for range 2 * count {
		route := c.cheapest(to, float64(max(bytes, 1)), used)
		if route == nil {
			break
		}
		if !slices.ContainsFunc(routes, func(other p2p.Route) bool { return slices.Equal(route, other) }) {
			routes = append(routes, route)
			if len(routes) == count {
				break
			}
		}
		for _, hop := range route.Hops() {
			used[hop] = 8*used[hop] + 8
		}
	}
	return routes
}

// cheapest is Bellman and Ford's search, which a limit on hops suits. It leaves out the direct link.
func (c graph) cheapest(to peer.ID, bytes float64, used map[peer.ID]float64) p2p.Route {
	type way struct {
		route p2p.Route
		price float64
	}
	best := map[peer.ID]way{c.self: {}}
	frontier := map[peer.ID]way{c.self: {}}
	for hops := 0; hops < p2p.MaxHops && len(frontier) > 0; hops++ {
		next := map[peer.ID]way{}
		for at, here := range frontier {
			for _, e := range c.adverts[at].Links {
				if at == to || hops == 0 && e.From == to {
					continue
				}
				price := here.price + e.price(bytes)*(1+used[at]+used[e.From])
				if at != c.self && !c.adverts[at].Relays {
					price += closedPenalty
				}
				if old, known := best[e.From]; !known || price < old.price {
					best[e.From] = way{append(slices.Clip(here.route), e.From), price}
					next[e.From] = best[e.From]
				}
			}
		}
		frontier = next
	}
	return best[to].route
}

func (e Edge) price(bytes float64) float64 {
	price := e.Cost.Seconds() + bytes/Unmeasured
	if e.Rate > 0 {
		price = e.Cost.Seconds() + bytes/max(e.Rate, 1)
	}
	if e.Shut {
		price += closedPenalty
	}
	return price
}
