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
	own := []Edge{{From: "holder"}, {From: "slow", Rate: AssumedRate / 4}, {From: "fast"}, {From: "no-relay"}}
	g := graph{self: "self", adverts: map[peer.ID]advert{
		"self":     {Links: own},
		"slow":     relay(Edge{From: "holder"}),
		"fast":     relay(Edge{From: "holder"}, Edge{From: "self"}),
		"no-relay": {Links: []Edge{{From: "holder"}}},
	}}
	check.Equal(t, g.detours("holder", 1e9, 2), []p2p.Route{{"fast", "holder"}, {"slow", "holder"}})
	check.Equal(t, g.detours("stranger", 1e9, 2), nil)

	// A site that does not relay is the last resort, so that a tender can report why there is no route.
	delete(g.adverts, "fast")
	delete(g.adverts, "slow")
	check.Equal(t, g.detours("holder", 1e9, 2), []p2p.Route{{"no-relay", "holder"}})
}

func TestNoDetourLoopsOrInventsALink(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		// The sites form a ring, with some random links across it.
		sites := rapid.IntRange(3, 24).Draw(t, "sites")
		id := func(i int) peer.ID { return peer.ID(fmt.Sprint(i)) }
		g := graph{self: id(0), adverts: map[peer.ID]advert{}}
		for i := range sites {
			links := []Edge{{From: id((i + 1) % sites)}}
			for _, other := range rapid.SliceOfN(rapid.IntRange(0, sites-1), 0, 2).Draw(t, "links") {
				links = append(links, Edge{
					From:   id(other),
					Rate:   rapid.Float64Range(0, 1e10).Draw(t, "rate"),
					Closed: rapid.Bool().Draw(t, "shut"),
				})
			}
			g.adverts[id(i)] = advert{Links: links, Relays: true}
		}

		routes := g.detours(id(sites-1), 1e9, 3)
		check.That(t, len(routes) > 0 || sites > p2p.MaxHops+1, "no route was found, although the ring is one")
		for _, route := range routes {
			check.OK(t, route.Check(g.self))
			for i, at := range append(p2p.Route{g.self}, route.Hops()...) {
				linked := slices.ContainsFunc(g.adverts[at].Links, func(e Edge) bool { return e.From == route[i] })
				check.That(t, linked, "route %q uses a link that does not exist", route)
			}
		}
	})
}
