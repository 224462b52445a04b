package simnet

import (
	"cmp"
	"container/heap"
	"slices"
	"time"
)

// The allocator waits at least minQuantum after a change, and longer the more flows there are, so
// that its cost stays in proportion to the work of the nodes.
const minQuantum, quantumPerFlow = time.Millisecond, 100 * time.Microsecond

// An allocator gives the flows their rates. Between its runs a new flow takes only capacity that
// is free, so no link ever carries more than it can.
type allocator struct {
	clock  *clock
	alarm  alarm
	active []*stream
	stale  bool // a flow has joined, or is in slow start
	runs   int
	links  []*link
}

// admit starts a flow, unless it has kept its rate through a pause.
func (a *allocator) admit(s *stream) {
	if s.active {
		return
	}
	a.active, a.stale = append(a.active, s), true
	s.active, s.rate = true, s.limit()
	for _, l := range s.path.shared {
		s.rate = max(0, min(s.rate, l.capacity-l.used))
	}
	for _, l := range s.path.shared {
		l.used += s.rate
		l.peak = max(l.peak, l.used)
	}
	a.soon()
}

// soon arranges a look at whether the flows have changed.
func (a *allocator) soon() {
	if a.alarm.place == 0 && len(a.active) > 0 {
		a.clock.set(&a.alarm, time.Now().Add(max(minQuantum, time.Duration(len(a.active))*quantumPerFlow)))
	}
}

func (a *allocator) review() {
	if a.stale || slices.ContainsFunc(a.active, func(s *stream) bool { return len(s.queue) == 0 }) {
		a.allocate()
	}
}

func (a *allocator) advance() {
	now := time.Now()
	for _, s := range a.active {
		s.advance(now)
	}
}

// allocate finds the max-min fair rates by filling: all rates rise together, and each flow stops
// at its own limit or when one of its links is full.
func (a *allocator) allocate() {
	flows := a.gather()
	slices.SortFunc(flows, func(s, t *stream) int { return cmp.Compare(s.bound, t.bound) })
	full := make(byShare, len(a.links))
	for i, l := range a.links {
		full[i] = level{l, l.share()}
	}
	heap.Init(&full)
	for _, s := range flows {
		// A link's share only grows as flows are fixed, so a stale entry is merely early.
		for !s.fixed && len(full) > 0 && full[0].share < s.bound {
			if l := full[0].link; l.waiting == 0 {
				heap.Pop(&full)
			} else if share := l.share(); share > full[0].share {
				full[0].share = share
				heap.Fix(&full, 0)
			} else {
				for _, crossing := range l.flows {
					crossing.fix(share)
				}
			}
		}
		if !s.fixed && s.open && s.bound < s.ceiling {
			a.stale = true
		}
		s.fix(s.bound)
	}
	for _, l := range a.links {
		l.peak = max(l.peak, l.used)
	}
	if a.stale {
		a.soon()
	}
}

// gather drops the flows that have run dry, and enters the others on their links.
func (a *allocator) gather() (flows []*stream) {
	a.advance()
	a.runs++
	a.links, a.stale = a.links[:0], false
	for _, s := range a.active {
		for _, l := range s.path.shared {
			if l.run != a.runs {
				clear(l.flows)
				l.run, l.used, l.waiting, l.flows = a.runs, 0, 0, l.flows[:0]
				a.links = append(a.links, l)
			}
			if len(s.queue) > 0 {
				l.waiting, l.flows = l.waiting+1, append(l.flows, s)
			}
		}
		s.fixed, s.bound = false, s.limit()
		if len(s.queue) > 0 {
			flows = append(flows, s)
		} else {
			s.active, s.rate = false, 0
		}
	}
	a.active = slices.DeleteFunc(a.active, func(s *stream) bool { return !s.active })
	return flows
}

func (s *stream) fix(rate float64) {
	if s.fixed {
		return
	}
	s.fixed = true
	for _, l := range s.path.shared {
		l.used, l.waiting = l.used+rate, l.waiting-1
	}
	if rate != s.rate || s.alarm.place == 0 {
		s.rate = rate
		s.schedule()
	}
}

func (l *link) share() float64 { return max(0, l.capacity-l.used) / float64(max(l.waiting, 1)) }

type level struct {
	link  *link
	share float64
}

// byShare is a [heap.Interface] that is only ever popped.
type byShare []level

func (h *byShare) Len() int           { return len(*h) }
func (h *byShare) Less(i, j int) bool { return (*h)[i].share < (*h)[j].share }
func (h *byShare) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (*byShare) Push(any)             { panic("simnet: nothing is pushed") }
func (h *byShare) Pop() any           { *h = (*h)[:len(*h)-1]; return nil }
