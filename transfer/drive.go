package transfer

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// laneWorth is the least work for which another lane is opened.
	laneWorth = 256 << 10
	// Each crowd of other transfers at a holder thins the lanes that a route starts with.
	crowd = 8
	// A route has stalled once it has brought less than so many bytes a second for so long.
	stallRate, stallTime = 4e3, 3 * time.Second
)

// spans counts what the source's workers have yet to end.
func (s *source) spans() (n int) {
	for _, w := range s.workers {
		n += len(w.spans)
	}
	return n
}

// govern applies the settings that bear on the route's lanes.
func (s *source) govern() {
	if s.local() {
		return
	}
	rules := s.way.Rules()
	limited, contended := s.way.Limited()
	s.route.Govern(link.Tighter(rules.Lanes, s.terms.lanes), link.Tighter(rules.Limit, s.terms.limit), limited || contended)
}

// dispatch opens the lanes that the source deserves, and fills them to its budget.
func (s *source) dispatch(now time.Time) {
	if s.ctx == nil || s.leaving || s.terms.dear() && !s.pull.router.opened {
		return
	}
	plan := s.pull.plan
	if !s.engaged {
		s.engaged = plan.Useful(s.route)
		if !s.engaged {
			return
		}
		s.route.Divide(max(plan.Offering(), 1+s.rivals, 1+s.terms.rivals/crowd))
	}
	_, chunks, left := plan.Size()
	deserved := int(min(int64(s.route.Lanes), chunks, 1+max(left/laneWorth, chunks/sched.MaxSpanFiles)))
	active := slices.DeleteFunc(slices.Clone(s.workers), func(w *worker) bool { return w.retired || w.ctx != s.ctx })
	if len(active) < deserved && plan.Useful(s.route) {
		for range deserved - len(active) {
			s.workers = append(s.workers, startWorker(s))
		}
	}
	for len(active) > s.route.Lanes {
		active[len(active)-1].retire()
		active = active[:len(active)-1]
	}
	open := slices.DeleteFunc(slices.Clone(active), func(w *worker) bool { return w.lane == nil })
	for len(open) > 0 {
		best := slices.MinFunc(open, func(a, b *worker) int { return cmp.Compare(a.load(), b.load()) })
		// Lanes that are still being dialled keep their share of the budget.
		budget := plan.Budget(s.route) * int64(len(open)) / int64(len(active))
		s.saturated = s.route.Load() >= budget || best.full()
		if s.saturated {
			return
		}
		span := plan.Next(s.route, plan.SpanBytes(s.route), best.spans, now)
		if span == nil {
			return
		}
		best.assign(span, s.pull.sections[span.Section])
		s.pull.announce(span.Section.Page.ID, nil)
	}
}

// tick measures the source, and returns the bytes that it has brought since the last.
func (s *source) tick(now time.Time, elapsed time.Duration) (bytes int64) {
	for _, w := range s.workers {
		bytes += w.measure()
		if w.lane != nil && len(w.spans) == 0 && now.Sub(w.lastUsed) > laneIdle {
			w.retire()
		}
	}
	if bytes > 0 {
		s.lastBytes = now
	}
	if bytes > 0 || s.route.Load() > 0 {
		s.route.Observe(bytes, elapsed, s.saturated)
	}
	if s.route.Load() == 0 || float64(bytes) >= stallRate*elapsed.Seconds() {
		s.lively = now
	}
	switch {
	case s.ctx != nil && s.holds && s.pull.engine.links.Excludes(s.path.End()):
		s.accept(quote{})
	case s.ctx != nil && s.engaged:
		s.govern()
	case s.ctx == nil && len(s.bad) < maxBadFiles && now.After(s.retry) && s.revives():
		s.watch()
	}
	return bytes
}

// revives reports whether the source comes up again by itself. One that goes through hops needs a new
// quote, unless all that was wrong was its bytes.
func (s *source) revives() bool { return s.path.Direct() || faultOf(s.trouble) != PathFault }

func (s *source) stalled(now time.Time) bool { return now.Sub(s.lively) > stallTime+4*s.route.RTT }

// working reports whether the source is up, and keeps to its word.
func (s *source) working(now time.Time) bool {
	return s.ctx != nil && !s.leaving && !s.stalled(now) && (s.answered || now.Sub(s.since) < stallTime)
}
