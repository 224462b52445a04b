package sched

import (
	"cmp"
	"slices"
	"time"
)

// A Bid describes one route to [Plan.Award].
type Bid struct {
	Route *Route
	// Rate is in bytes a second. It is the measured rate, or the quoted rate until there is a measurement.
	Rate float64
	// Cost is a penalty that operators have set on the route's links. It is added to the time of the transfer.
	Cost time.Duration
	// Preferred is set if this site's settings put the holder among the sources to use first.
	Preferred bool
	// Stalled is set if the route has stopped delivering the chunks that were requested from it.
	Stalled bool
}

// Award ranks the routes. The cheapest route wins, and so does each further route that saves more time than it costs.
// The losers are given only the chunks that no winner offers.
func (p *Plan) Award(bids []Bid) {
	left := float64(p.Left())
	price := func(b Bid) float64 { return b.Cost.Seconds() + left/max(b.Rate, 1) }
	sameTerms := !slices.ContainsFunc(bids, func(b Bid) bool {
		return b.Cost != bids[0].Cost || b.Preferred != bids[0].Preferred
	})
	slices.SortStableFunc(bids, func(a, b Bid) int {
		return cmp.Or(TrueFirst(a.Preferred, b.Preferred), cmp.Compare(price(a), price(b)))
	})

	var winners Bid // the winners so far, combined into one bid
	for i, b := range bids {
		b.Route.rank = 0
		switch {
		case b.Stalled:
			b.Route.rank = len(bids) + 1
		case sameTerms, !p.OffersMissing(b.Route):
			// There is nothing to choose between the routes, or this route is not competing for any chunk.
		case winners.Route == nil:
			winners = b
		default:
			combined := winners
			combined.Rate += b.Rate
			combined.Cost = max(winners.Cost, b.Cost)
			if b.Preferred == winners.Preferred && price(combined) <= price(winners) {
				winners = combined
			} else {
				b.Route.rank = i + 1
			}
		}
	}
}

// TrueFirst is a comparison for sorting that puts true before false.
func TrueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

// Won reports whether the route was a winner in the last [Plan.Award], and is not suspect.
func (r *Route) Won() bool { return r.rank == 0 && r.Tier != Suspect }

func (r *Route) outranks(other *Route) bool {
	if r.Tier != other.Tier {
		return r.Tier < other.Tier
	}
	return r.rank < other.rank
}
