package sched

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Bid is what a route has quoted, and how it has kept to that.
type Bid struct {
	Route *Route
	// Rate is in bytes a second, and Cost is what the operators ask on top of the time.
	Rate      float64
	Cost      time.Duration
	Preferred bool
	Stalled   bool
}

// Award ranks the routes that have bid. The cheapest wins, and so does each further one that saves
// more time than it costs. The rest bring only what no winner has.
func (p *Plan) Award(bids []Bid) {
	left := float64(p.Left())
	price := func(b Bid) float64 { return b.Cost.Seconds() + left/max(b.Rate, 1) }
	alike := !slices.ContainsFunc(bids, func(b Bid) bool { return b.Cost != bids[0].Cost || b.Preferred != bids[0].Preferred })
	slices.SortStableFunc(bids, func(a, b Bid) int { return cmp.Or(before(a.Preferred, b.Preferred), cmp.Compare(price(a), price(b))) })
	var won Bid // all the winners together
	for i, b := range bids {
		b.Route.rank = 0
		switch {
		case b.Stalled:
			b.Route.rank = len(bids) + 1
		case alike, !p.Offers(b.Route):
		case won.Route == nil:
			won = b
		default:
			both := Bid{Route: b.Route, Rate: won.Rate + b.Rate, Cost: max(won.Cost, b.Cost), Preferred: won.Preferred}
			if b.Preferred == won.Preferred && price(both) <= price(won) {
				won = both
			} else {
				b.Route.rank = i + 1
			}
		}
	}
}

func before(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

// Won reports whether the route is among those that are used gladly.
func (r *Route) Won() bool { return r.rank == 0 && r.Standing != Suspect }

func (r *Route) outranks(other *Route) bool {
	return cmp.Or(cmp.Compare(r.Standing, other.Standing), cmp.Compare(r.rank, other.rank)) < 0
}

// Offers reports whether a route has some chunk that has not arrived.
func (p *Plan) Offers(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool { return len(s.Undone.Intersect(r.offers[s.Page.ID].Have)) > 0 })
}

// Dormant returns, by page, the chunks yet to arrive that a route has on tape or has been asked for from there, and
// that no other sound one has on disk.
func (p *Plan) Dormant(r *Route, asked map[chunk.Hash]ranges.Set) map[chunk.Hash]ranges.Set {
	dormant := map[chunk.Hash]ranges.Set{}
	for _, s := range p.sections {
		chunks := s.Undone.Intersect(r.offers[s.Page.ID].Taped.Union(asked[s.Page.ID])).Subtract(r.refused[s.Page.ID])
		for _, other := range p.routes {
			if offer := other.offers[s.Page.ID]; other != r && other.Standing != Suspect {
				chunks = chunks.Subtract(offer.Have)
			}
		}
		if len(chunks) > 0 {
			dormant[s.Page.ID] = dormant[s.Page.ID].Union(chunks)
		}
	}
	return dormant
}
