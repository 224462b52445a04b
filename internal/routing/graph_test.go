package routing

import (
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/p2p"
)

func TestDetoursComeCheapestFirstAndDiffer(t *testing.T) {
	relay := func(links ...Edge) advert { return advert{Links: links, Relays: true} }
	c := graph{"self", map[peer.ID]advert{
		"self":  {Links: []Edge{{From: "holder"}, {From: "slow", Rate: Unmeasured / 4}, {From: "fast"}, {From: "surly"}}},
		"slow":  relay(Edge{From: "holder"}),
		"fast":  relay(Edge{From: "holder"}, Edge{From: "self"}),
		"surly": {Links: []Edge{{From: "holder"}}},
	}}
	check.Equal(t, c.detours("holder", 1e9, 2), []p2p.Route{{"fast", "holder"}, {"slow", "holder"}})
	check.Equal(t, c.detours("stranger", 1e9, 2), nil)
	delete(c.adverts, "fast")
	delete(c.adverts, "slow")
	check.Equal(t, c.detours("holder", 1e9, 2), []p2p.Route{{"surly", "holder"}}) // so that a tender can say why not
}

func TestNoDetourLoopsOrInventsALink(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		sites := rapid.IntRange(3, 24).Draw(t, "sites")
		id := func(i int) peer.ID { return peer.ID(fmt.Sprint(i)) }
		c := graph{id(0), map[peer.ID]advert{}}
		for i := range sites {
			links := []Edge{{From: id((i + 1) % sites)}}
			for _, other := range rapid.SliceOfN(rapid.IntRange(0, sites-1), 0, 2).Draw(t, "links") {
				links = append(links, Edge{From: id(other), Rate: rapid.Float64Range(0, 1e10).Draw(t, "rate"), Shut: rapid.Bool().Draw(t, "shut")})
			}
			c.adverts[id(i)] = advert{Links: links, Relays: true}
		}
		routes := c.detours(id(sites-1), 1e9, 3)
		check.That(t, len(routes) > 0 || sites > p2p.MaxHops+1, "the ring leads there")
		for _, route := range routes {
			check.OK(t, route.Check(c.self))
			for i, at := range append(p2p.Route{c.self}, route.Hops()...) {
				check.That(t, slices.ContainsFunc(c.adverts[at].Links, func(e Edge) bool { return e.From == route[i] }), "no such link in %q", route)
			}
		}
	})
}
