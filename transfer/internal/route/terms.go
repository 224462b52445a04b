package route

import (
	"cmp"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// hopPenalty is the fraction of a transfer's time that each hop adds to a route's price, for the use of its links.
const hopPenalty = 0.05

// Terms sum up a quote for a whole route.
type Terms struct {
	// Rate is the bytes a second that the transfer can expect of the slowest link.
	Rate float64
	// Measured is set if Rate comes from a measurement or a limit, and not from the guess for an unused link.
	Measured bool
	// Limit is the tightest rate limit on the route, and Lanes is the smallest fixed number of lanes. Zero means none.
	Limit float64
	Lanes int

	// Wait is the time in queues and for tape. Cost is the penalty that operators have set on the links.
	Wait time.Duration
	Cost time.Duration
	// RTT is the sum of the links' round trips, and LongestRTT is the largest of them.
	RTT        time.Duration
	LongestRTT time.Duration

	// Hops counts the sites that relay.
	Hops int
	// Rivals counts the other transfers that the holder is serving.
	Rivals int
	// Preferred is set if this site's settings put the holder among the sources to use first. TermsOf does not set it.
	Preferred bool
}

// TermsOf sums up a quote.
func TermsOf(quote protocol.Quote) Terms {
	t := Terms{Hops: len(quote.Legs) - 1, Measured: true}
	for i, leg := range quote.Legs {
		rate := leg.Share * link.Tighter(cmp.Or(leg.Rate, routing.AssumedRate), leg.Limit)
		if i == 0 || rate < t.Rate {
			t.Rate = rate
			t.Measured = leg.Rate > 0 || leg.Limit > 0
		}
		t.Limit = link.Tighter(t.Limit, leg.Limit)
		t.Lanes = link.Tighter(t.Lanes, leg.Lanes)
		t.Wait += leg.Wait
		t.Cost += leg.Cost
		t.RTT += leg.RTT
		t.LongestRTT = max(t.LongestRTT, leg.RTT)
	}
	if len(quote.Legs) > 0 {
		t.Rivals = quote.Legs[0].Rivals
	}
	return t
}

// Price returns the price, in seconds, of moving some bytes over the route.
func (t Terms) Price(bytes int64) float64 {
	fixed := (t.Wait + t.Cost + t.RTT).Seconds()
	moving := float64(bytes) / max(t.Rate, 1)
	return fixed + moving*(1+hopPenalty*float64(t.Hops))
}

// Compare returns a negative number if t is better than other for moving some bytes. A preferred holder is better at
// any price.
func (t Terms) Compare(other Terms, bytes int64) int {
	if t.Preferred != other.Preferred {
		return sched.TrueFirst(t.Preferred, other.Preferred)
	}
	return cmp.Compare(t.Price(bytes), other.Price(bytes))
}

// Discouraged reports whether the settings ask for a better route to be looked for: a link has a cost, or the holder is
// not preferred.
func (t Terms) Discouraged() bool { return t.Cost > 0 || !t.Preferred }
