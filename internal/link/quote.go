package link

import (
	"cmp"
	"slices"
	"time"
)

// A Leg is what one link of a route would do for a transfer. The end that sends begins it, and the
// end that receives adds its own part.
type Leg struct {
	// Rate is in bytes a second as measured, and Limit as set. Each is zero if there is none.
	Rate  float64 `cbor:"1,keyasint,omitempty"`
	Limit float64 `cbor:"2,keyasint,omitempty"`
	// Share is the transfer's part of these, beside the others on the link.
	Share float64 `cbor:"3,keyasint"`
	// Wait is how long the bytes take that others are owed.
	Wait time.Duration `cbor:"4,keyasint,omitempty"`
	Cost time.Duration `cbor:"5,keyasint,omitempty"`
	RTT  time.Duration `cbor:"6,keyasint,omitempty"`
	// Lanes is zero unless an end has fixed it.
	Lanes int `cbor:"7,keyasint,omitempty"`
	// Rivals counts the other transfers that the sending site serves.
	Rivals int `cbor:"8,keyasint,omitempty"`
}

// Valid reports whether a leg that came from a peer makes sense.
func (l Leg) Valid() bool {
	return l.Rate >= 0 && l.Rate < 1e18 && l.Limit >= 0 && l.Limit < 1e18 && l.Share > 0 && l.Share <= 1 &&
		min(l.Wait, l.Cost, l.RTT) >= 0 && max(l.Wait, l.Cost, l.RTT) <= 2*MaxCost && l.Lanes >= 0 && l.Lanes <= MaxLanes && l.Rivals >= 0
}

// Tighter returns the lesser of two bounds, of which zero is none.
func Tighter[T int | float64](a, b T) T { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// Quote adds this end's part to a leg, or returns the [Obstacle] to the transfer.
func (w *Direction) Quote(work Work, leg *Leg) error {
	w.site.addLoad(work, leg)
	w.addLoad(work, leg)
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if w.limiter.incoming { // a sender cannot see past its socket's buffer
		leg.Rate = w.meter.rate(now)
	}
	leg.Cost, leg.Lanes = leg.Cost+w.rules.Cost, Tighter(leg.Lanes, w.rules.Lanes)
	return w.check(work, w.flowFor(work, now), now)
}

func (w *Direction) addLoad(work Work, leg *Leg) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	others, owed := w.otherFlows(work.ID, now)
	if rate := w.meter.rate(now); rate > 0 {
		leg.Wait = max(leg.Wait, time.Duration(min(float64(owed)/rate, MaxCost.Seconds())*float64(time.Second)))
	}
	leg.Limit = Tighter(leg.Limit, w.rules.Limit)
	if w.site == nil && !w.limiter.incoming {
		leg.Rivals = len(others)
	}
	if w.site == nil && w.rules.Limit == 0 {
		return
	}
	kinds, alike := []kind{w.kindOf(work)}, 1
	for _, f := range others {
		if k := w.kindOf(f.Work); k == kinds[0] {
			alike++
		} else if !slices.Contains(kinds, k) {
			kinds = append(kinds, k)
		}
	}
	leg.Share = Tighter(leg.Share, sharesOf(w.rules, kinds)[0]/float64(alike))
}
