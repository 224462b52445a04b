package simnet

import (
	"cmp"
	"container/heap"
	"slices"
	"time"
)

// After a change, the allocator waits before it recomputes the rates. It waits for at least minAllocationDelay, and
// longer when there are many flows, so that its own cost stays in proportion to the work of the nodes.
const (
	minAllocationDelay     = time.Millisecond
	allocationDelayPerFlow = 100 * time.Microsecond
)

// An allocator shares the links' capacity among the flows. A flow is a stream that has bytes waiting to be sent.
// Between two allocations a new flow takes only capacity that is free, so no link ever carries more than it can.
type allocator struct {
	clock *clock
	alarm alarm // calls review
	// active are the streams that have a rate. A stream whose queue empties stays active until the next allocation.
	active []*stream
	// stale is set if the rates must be recomputed, because a flow has joined or is in slow start.
	stale bool
	// round numbers the allocations, and links are the links that the latest allocation involved.
	round int
	links []*link
}

// admit gives a stream a first rate, from the capacity that is free. A stream that is still active keeps its rate.
func (a *allocator) admit(s *stream) {
	if s.active {
		return
	}
	s.active = true
	a.active = append(a.active, s)
	a.stale = true

	s.rate = s.tcpLimit()
	for _, l := range s.path.shared {
		s.rate = max(0, min(s.rate, l.capacity-l.used))
	}
	for _, l := range s.path.shared {
		l.used += s.rate
		l.peak = max(l.peak, l.used)
	}
	a.scheduleReview()
}

// scheduleReview arranges for review to be called soon, unless a call is arranged already.
func (a *allocator) scheduleReview() {
	if a.alarm.isSet() || len(a.active) == 0 {
		return
	}
	delay := max(minAllocationDelay, time.Duration(len(a.active))*allocationDelayPerFlow)
	a.clock.set(&a.alarm, time.Now().Add(delay))
}

// review recomputes the rates if they are stale, or if a flow has finished.
func (a *allocator) review() {
	if a.stale || slices.ContainsFunc(a.active, func(s *stream) bool { return len(s.queue) == 0 }) {
		a.allocate()
	}
}

// advance brings the progress of all flows up to the present.
func (a *allocator) advance() {
	now := time.Now()
	for _, s := range a.active {
		s.advance(now)
	}
}

// allocate computes max-min fair rates by progressive filling. All rates rise together, and each flow's rate is fixed
// when the flow reaches its own limit, or when one of its links is full.
func (a *allocator) allocate() {
	flows := a.beginRound()
	slices.SortFunc(flows, func(s, t *stream) int { return cmp.Compare(s.roundLimit, t.roundLimit) })

	bottlenecks := make(linksByShare, len(a.links))
	for i, l := range a.links {
		bottlenecks[i] = linkShare{link: l, share: l.fairShare()}
	}
	heap.Init(&bottlenecks)

	for _, s := range flows {
		// First deal with the links that are full before this flow reaches its limit.
		for !s.fixed && len(bottlenecks) > 0 && bottlenecks[0].share < s.roundLimit {
			bottlenecks.settleFirst()
		}
		if !s.fixed && s.open && s.roundLimit < s.ceiling {
			a.stale = true // Slow start limits the flow, so its limit will rise.
		}
		s.fixRate(s.roundLimit)
	}

	for _, l := range a.links {
		l.peak = max(l.peak, l.used)
	}
	if a.stale {
		a.scheduleReview()
	}
}

// beginRound prepares an allocation. It drops the streams that have nothing left to send, registers the other streams
// with their links, and returns those other streams.
func (a *allocator) beginRound() []*stream {
	a.advance()
	a.round++
	a.links = a.links[:0]
	a.stale = false

	var flows []*stream
	for _, s := range a.active {
		sending := len(s.queue) > 0
		for _, l := range s.path.shared {
			if l.round != a.round {
				l.beginRound(a.round)
				a.links = append(a.links, l)
			}
			if sending {
				l.unfixed++
				l.flows = append(l.flows, s)
			}
		}

		s.fixed = false
		s.roundLimit = s.tcpLimit()
		if sending {
			flows = append(flows, s)
		} else {
			s.active = false
			s.rate = 0
		}
	}
	a.active = slices.DeleteFunc(a.active, func(s *stream) bool { return !s.active })
	return flows
}

// beginRound forgets the link's flows from the previous allocation.
func (l *link) beginRound(round int) {
	l.round = round
	l.used = 0
	l.unfixed = 0
	clear(l.flows)
	l.flows = l.flows[:0]
}

// fairShare divides the link's free capacity among the flows whose rates are not fixed yet.
func (l *link) fairShare() float64 { return max(0, l.capacity-l.used) / float64(max(l.unfixed, 1)) }

// fixRate gives a flow its rate for this allocation, unless its rate is fixed already.
func (s *stream) fixRate(rate float64) {
	if s.fixed {
		return
	}
	s.fixed = true
	for _, l := range s.path.shared {
		l.used += rate
		l.unfixed--
	}
	if rate != s.rate || !s.alarm.isSet() {
		s.rate = rate
		s.scheduleSend()
	}
}

// A linkShare is a link, with its fair share as last computed. A fair share only grows as flows are fixed, so the
// recorded share may be too low, but is never too high.
type linkShare struct {
	link  *link
	share float64
}

// linksByShare is a heap that has the link with the lowest fair share first. Nothing is ever pushed onto it.
type linksByShare []linkShare

// settleFirst takes one step with the first link. It drops the link if all its flows are fixed, or updates the link's
// share if that has grown. Otherwise the link is the tightest bottleneck, and its flows are fixed at its share.
func (h *linksByShare) settleFirst() {
	first := &(*h)[0]
	share := first.link.fairShare()
	switch {
	case first.link.unfixed == 0:
		heap.Pop(h)
	case share > first.share:
		first.share = share
		heap.Fix(h, 0)
	default:
		for _, s := range first.link.flows {
			s.fixRate(share)
		}
	}
}

func (h *linksByShare) Len() int           { return len(*h) }
func (h *linksByShare) Less(i, j int) bool { return (*h)[i].share < (*h)[j].share }
func (h *linksByShare) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (*linksByShare) Push(any)             { panic("simnet: nothing is pushed") }

func (h *linksByShare) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
