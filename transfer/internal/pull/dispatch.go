package pull

import (
	"cmp"
	"context"
	"net"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// minLaneBytes is the least work for which another lane is opened.
	minLaneBytes = 256 << 10
	// rivalsPerShare thins the lanes that a route starts with at a busy holder. The lanes are halved if the holder
	// serves this many other transfers, cut to a third at twice as many, and so on.
	rivalsPerShare = 8
)

// dispatch gives work to the sources for which something has changed, and then tells other pullers what is new.
func (p *pull) dispatch() {
	now := time.Now()
	for _, s := range p.sources {
		if s.needsDispatch {
			s.needsDispatch = false
			s.dispatch(now)
		}
	}
	p.publishOffer(now)
}

// redispatchAll makes the next dispatch look for work for every source.
func (p *pull) redispatchAll() {
	for _, s := range p.sources {
		s.needsDispatch = true
	}
}

// dispatch adjusts the number of the source's workers, and assigns spans to them up to the route's budget.
func (s *source) dispatch(now time.Time) {
	heldBack := s.terms.Discouraged() && !s.pull.router.allowDiscouraged
	if !s.up() || s.draining || heldBack {
		return
	}

	plan := s.pull.plan
	if !s.used {
		if !plan.Useful(s.route) {
			return
		}
		s.used = true
		s.route.ShareLanes(max(plan.OfferingRoutes(), 1+s.rivals, 1+s.terms.Rivals/rivalsPerShare))
	}
	s.assignSpans(s.adjustWorkers(), now)
}

// adjustWorkers starts workers if the remaining work is worth more lanes, and retires workers beyond the route's number
// of lanes. It returns the active workers, except those that it has just started.
func (s *source) adjustWorkers() (active []*worker) {
	plan := s.pull.plan
	active = slices.DeleteFunc(slices.Clone(s.workers), func(w *worker) bool { return w.retired || w.ctx != s.ctx })

	_, chunks, bytes := plan.Size()
	worthOpening := 1 + max(bytes/minLaneBytes, chunks/sched.MaxSpanFiles)
	wanted := int(min(int64(s.route.Lanes), chunks, worthOpening))
	if len(active) < wanted && plan.Useful(s.route) {
		for range wanted - len(active) {
			s.workers = append(s.workers, startWorker(s))
		}
	}

	for len(active) > s.route.Lanes {
		active[len(active)-1].retire()
		active = active[:len(active)-1]
	}
	return active
}

// assignSpans gives one span after another to the least loaded worker, until the route is saturated or has no work.
func (s *source) assignSpans(active []*worker, now time.Time) {
	ready := slices.DeleteFunc(slices.Clone(active), func(w *worker) bool { return w.lane == nil })
	if len(ready) == 0 {
		return
	}

	p := s.pull
	for {
		w := slices.MinFunc(ready, func(a, b *worker) int { return cmp.Compare(a.load(), b.load()) })
		// The workers that are still dialling keep their share of the budget.
		budget := p.plan.Budget(s.route) * int64(len(ready)) / int64(len(active))
		s.saturated = s.route.Load() >= budget || w.full()
		if s.saturated {
			return
		}

		span := p.plan.Next(s.route, p.plan.SpanBytes(s.route), w.spans, now)
		if span == nil {
			return
		}
		w.assign(span, p.sections[span.Section])
		p.offerChanged(span.Section.Page.ID, nil)
	}
}

// applyLimits passes the route's limits on lanes and rate to its pace. They come from the quote, and from the present
// settings of this site's own link.
func (s *source) applyLimits() {
	if s.local {
		return
	}
	rules := s.link.Rules()
	limited, contended := s.link.Limited()
	laneCount := link.Tighter(rules.Lanes, s.terms.Lanes)
	rateLimit := link.Tighter(rules.Limit, s.terms.Limit)
	s.route.ApplyLimits(laneCount, rateLimit, limited || contended)
}

// takeLane returns a lane to the first site of the route. A worker's goroutine calls it.
func (s *source) takeLane(ctx context.Context) (lane *p2p.Lane, reused bool, err error) {
	p := s.pull
	if !s.local {
		return p.options.Lanes.Take(ctx, s.path[0])
	}

	self := p.options.Host.ID()
	client, server := net.Pipe()
	p.tasks.Go(func() {
		defer server.Close()
		p.options.ServeLane(p2p.LaneOver(server, self))
	})
	return p2p.LaneOver(client, self), false, nil
}

// returnLane gives back a lane that has no unanswered request. A worker's goroutine calls it.
func (s *source) returnLane(lane *p2p.Lane) {
	if s.local {
		_ = lane.Close()
	} else {
		s.pull.options.Lanes.Put(lane)
	}
}

// releaseLanes retires the source's idle workers, so that their lanes return to the pool and are not closed with the
// source. It also has the pool remember how many lanes were useful.
func (s *source) releaseLanes() {
	for _, w := range s.workers {
		if len(w.spans) == 0 {
			w.retire()
		}
	}
	if s.path.Direct() && s.used && !s.local {
		s.pull.options.Lanes.RememberPace(s.path[0], s.route.Pace)
	}
}
