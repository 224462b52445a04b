package transfer

import (
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// nearby is how many sites are surveyed for a faster route.
	nearby = 24
	// A further route is tried by a pull that has so long to go, and so few routes at work.
	worthTrying, fewRoutes = 4 * time.Second, 3
	// It stays if it adds so much. Where others pull from the same holder, a second route gains that much
	// just by pushing them aside, and must show more.
	gainAlone, gainAmongRivals = 0.15, 1.5
	// A pull tenders again when its rate falls to this part of what it was.
	farBelow = 1.0 / 3
	// lump is about how many bytes a hop may deliver at once.
	lump = 4 << 20
	// fruitlessFor is how long a route that did not pay is not tried again by any pull.
	fruitlessFor = 10 * time.Minute
)

// trials find out whether another route makes a pull faster. No quote can tell that: a link that was
// never used has no rate, and two routes may share a bottleneck that neither end can see.
type trials struct {
	trial     *trial
	count     int // since one last paid
	nextTrial time.Time
	steady    float64 // the pull's rate when it was last so
}

type trial struct {
	source      *source
	own, others float64   // the rates before it: of this pull, and of the site's other pulls
	bytes       int64     // that the pull had had
	ticked      time.Time // by then
}

// experiment takes the next step of a pull that is getting on.
func (p *pull) experiment(now time.Time) {
	r := &p.router
	if r.trial != nil {
		p.judge(now)
		return
	}
	var working []*source
	var rtt time.Duration
	window := 250 * time.Millisecond
	for _, s := range p.sources {
		if _, contended := s.way.Limited(); s.working(now) && (s.pulling || s.local() && s.spans() > 0) || contended {
			return // its rate says nothing about the route
		}
		if s.working(now) && s.spans() > 0 {
			working, rtt = append(working, s), max(rtt, s.route.RTT)
			window = max(window, 5*rtt)
			if !s.path.Direct() {
				window = max(window, timeFor(lump, s.rate()))
			}
		}
	}
	rate, known := p.history.rate(0, window)
	before, knownBefore := p.history.rate(window, window)
	if !known || !knownBefore || rate > before*(1+gainAlone) || len(working) == 0 || len(working) > fewRoutes {
		return
	}
	rate = (rate + before) / 2
	fallen := max(rate, before) < r.steady*farBelow
	if fallen {
		r.count, r.nextTrial = 0, now
	}
	if now.Before(r.nextTrial) || float64(p.plan.Left()) < rate*(worthTrying+20*rtt).Seconds() || p.engine.atLimit() {
		return
	}
	r.count++
	r.steady, r.nextTrial = rate, now.Add(wake.Backoff(2*r.count, 10*time.Minute))
	p.tender(nearby, func() []p2p.Route { return p.untried(fallen) }, func(bids []bid) { p.try(bids, rate) })
}

// atLimit reports whether the site takes in about all that it allows itself.
func (e *Engine) atLimit() bool {
	limit := e.links.Site().LimitIn
	return limit > 0 && e.intake.total() > limit*(1-gainAlone)
}

func (p *pull) untried(evenFruitless bool) []p2p.Route {
	holders, _, _ := p.search.holders()
	return p.detours(slices.DeleteFunc(holders, p.engine.links.Excludes), func(path p2p.Route) bool {
		return (evenFruitless || !p.engine.intake.fruitless(path)) &&
			!slices.ContainsFunc(p.sources, func(s *source) bool { return s.holds && leadsOn(s.path, path) })
	})
}

// try takes the best bid that could make a difference.
func (p *pull) try(bids []bid, rate float64) {
	best, left := p.best(time.Now()), float64(p.plan.Left())
	for _, b := range bids {
		if best == nil || b.hopPulls || b.terms.rate < rate*gainAlone || best.terms.preferred && !b.terms.preferred ||
			(b.terms.cost-best.terms.cost).Seconds() > left/rate-left/(rate+b.terms.rate) {
			continue
		}
		p.router.verdicts[keyOf(b.path)] = ""
		if s := p.engage(b); s != nil {
			p.router.trial = &trial{s, rate, p.engine.intake.total() - p.rate, p.history.total(), p.ticked}
		}
		return
	}
}

func timeFor(bytes, rate float64) time.Duration {
	return time.Duration(min(bytes/max(rate, 1), historyLength.Seconds()/2) * float64(time.Second))
}

// judge keeps the route on trial if the site as a whole has gained by it. It counts from the start of the
// trial, when the hops had nothing in hand that could flatter it.
func (p *pull) judge(now time.Time) {
	r, t := &p.router, p.router.trial
	s := t.source
	elapsed, least := now.Sub(s.since), max(time.Second, 10*s.route.RTT)
	rate := float64(p.history.total()-t.bytes) / p.ticked.Sub(t.ticked).Seconds()
	gain, needed := rate-t.own+min(0, p.engine.intake.total()-p.rate-t.others), gainAlone
	if s.terms.rivals > 0 {
		needed = gainAmongRivals
	}
	switch {
	case !s.working(now):
	case elapsed >= least && s.fetched > 0 && gain >= t.own*needed:
		r.trial, r.count, r.steady, r.nextTrial = nil, 1, rate, now.Add(worthTrying)
		return
	case elapsed < max(3*least, timeFor(2*lump, t.own)):
		return
	}
	r.trial = nil
	r.verdicts[keyOf(s.path)] = "it was tried, and added too little"
	p.engine.intake.markFruitless(s.path)
	r.nextTrial = now.Add(wake.Backoff(r.count, time.Minute) / 2)
	if s.ctx != nil {
		s.leave()
	}
}
