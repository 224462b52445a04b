package link

import (
	"slices"
	"time"
)

// A Leg describes what one link of a route would offer a transfer, as part of a quote. The sending end fills it in
// first, and the receiving end then adds what it knows.
type Leg struct {
	// Rate is the link's measured rate in bytes a second, or zero if it is unknown.
	Rate float64 `cbor:"1,keyasint,omitempty"`
	// Limit is the lowest rate limit that applies, or zero if there is none.
	Limit float64 `cbor:"2,keyasint,omitempty"`
	// Share is the fraction of the link that the transfer would get, given the other transfers on it.
	Share float64 `cbor:"3,keyasint"`
	// Wait is how long the link needs for the spans that other transfers have queued.
	Wait time.Duration `cbor:"4,keyasint,omitempty"`
	// Cost is the sum of the costs that the two ends have set for the link.
	Cost time.Duration `cbor:"5,keyasint,omitempty"`
	RTT  time.Duration `cbor:"6,keyasint,omitempty"`
	// Lanes is the most lanes that the transfer may use, or zero if neither end has set a number.
	Lanes int `cbor:"7,keyasint,omitempty"`
	// Rivals counts the other transfers that the sending site is serving, on all its links.
	Rivals int `cbor:"8,keyasint,omitempty"`
}

// Valid reports whether all the values of a leg that came from a peer are within range. NaN is not.
func (l Leg) Valid() bool {
	validRate := func(rate float64) bool { return rate >= 0 && rate < 1e18 }
	validTime := func(d time.Duration) bool { return d >= 0 && d <= 2*MaxCost }

	return validRate(l.Rate) && validRate(l.Limit) &&
		l.Share > 0 && l.Share <= 1 &&
		validTime(l.Wait) && validTime(l.Cost) && validTime(l.RTT) &&
		l.Lanes >= 0 && l.Lanes <= MaxLanes &&
		l.Rivals >= 0
}

// Tighter returns the lower of two limits, where zero means no limit.
func Tighter[T int | float64](a, b T) T {
	switch {
	case a == 0:
		return b
	case b == 0:
		return a
	default:
		return min(a, b)
	}
}

// Quote adds this end's knowledge to a leg. It returns a [Refusal] if the transfer could not use the link now.
// Asking for a quote gives the transfer a place in the queue for a slot.
func (d *Direction) Quote(work Work, leg *Leg) error {
	d.site.addLoad(work, leg)
	d.addLoad(work, leg)

	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	// Only the receiver's measurement is used. The sender sees only how fast its socket's buffer fills.
	if d.limiter.incoming {
		leg.Rate = d.meter.rate(now)
	}
	leg.Cost += d.rules.Cost
	leg.Lanes = Tighter(leg.Lanes, d.rules.Lanes)
	return d.check(work, d.flowFor(work, now), now)
}

// addLoad updates a leg with this direction's limit, and with the effect of the other transfers on it.
func (d *Direction) addLoad(work Work, leg *Leg) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	others, queuedBytes := d.otherFlows(work.ID, now)

	if rate := d.meter.rate(now); rate > 0 {
		seconds := min(float64(queuedBytes)/rate, MaxCost.Seconds())
		leg.Wait = max(leg.Wait, time.Duration(seconds*float64(time.Second)))
	}
	leg.Limit = Tighter(leg.Limit, d.rules.Limit)

	wholeSite := d.site == nil
	if wholeSite && !d.limiter.incoming {
		leg.Rivals = len(others)
	}
	// Without an overall limit, a site's links are not one bottleneck that has to be shared.
	if !wholeSite || d.rules.Limit != 0 {
		leg.Share = Tighter(leg.Share, d.shareFor(work, others))
	}
}

// shareFor returns the fraction of the direction that a transfer would get beside some others. The caller holds d.mu.
func (d *Direction) shareFor(work Work, others []*flow) float64 {
	own := d.kindOf(work)
	kinds := []kind{own}
	sameKind := 1
	for _, f := range others {
		k := d.kindOf(f.Work)
		if k == own {
			sameKind++
		} else if !slices.Contains(kinds, k) {
			kinds = append(kinds, k)
		}
	}
	return sharesOf(d.rules, kinds)[0] / float64(sameKind)
}
