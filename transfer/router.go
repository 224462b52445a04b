package transfer

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// One tender asks for so many routes to each of so many holders.
	routesEach, holdersEach = 3, 4
	// opening is the longest that a dear route is kept waiting for a better one to turn up.
	opening = 2 * time.Second
	// A site that is fetching the dataset itself is given so long to get some, before the pull looks
	// past it, and then before the pull goes through it.
	pullerGrace, hopGrace = 3 * time.Second, 10 * time.Second
	// maxSurveyPause is the longest between two surveys for a pull that gets nothing.
	maxSurveyPause = 30 * time.Second
)

// A routeKey stands for a route in maps.
type routeKey string

func keyOf(route p2p.Route) (key routeKey) {
	for _, id := range route {
		key += routeKey(id)
	}
	return key
}

// A bid is a route with what it was quoted at.
type bid struct {
	path     p2p.Route
	terms    terms
	obstacle *link.Refusal
	hopPulls bool
}

// A router finds a pull's routes through other sites. It belongs to the pull's goroutine.
type router struct {
	opened    bool // dear routes may be used
	shopped   bool // a cheaper one has been looked for
	tendering bool
	bids      []bid // that were not taken

	asked      map[routeKey]bool // since the last survey
	seen       int               // findings of the search
	surveys    int               // since the pull last got anything
	nextSurvey time.Time

	trials
	// verdicts has an entry for each route that was taken beside a shorter one, and says why it was let go.
	verdicts map[routeKey]string
}

// weigh judges a quote by this site's own settings.
func (p *pull) weigh(path p2p.Route, q quote) bid {
	e := p.engine
	b := bid{path: path, terms: q.terms(), obstacle: q.Obstacle, hopPulls: q.HopPulls}
	b.terms.preferred = e.links.Prefers(path.End())
	if e.links.Excludes(path.End()) {
		b.obstacle = &link.Refusal{Reason: e.name(e.host.ID()) + " excludes " + e.name(path.End()) + " as a source"}
	}
	return b
}

// award ranks the sources that are up.
func (p *pull) award(now time.Time) {
	var bids []sched.Bid
	for _, s := range p.sources {
		if s.ctx != nil && s.quoted {
			bids = append(bids, sched.Bid{Route: s.route, Rate: s.rate(), Cost: s.terms.cost, Preferred: s.terms.preferred, Stalled: s.stalled(now)})
		}
	}
	p.plan.Award(bids)
	p.stir()
}

// rate returns what the route has been seen to carry, or until then what it was quoted at.
func (s *source) rate() float64 {
	if s.route.Measured() {
		return s.route.Rate()
	}
	return s.terms.rate
}

// reroute tenders if the pull has no route to what it lacks, or may find a better one.
func (p *pull) reroute(now time.Time) {
	r := &p.router
	r.opened = r.opened || now.Sub(p.started) > opening
	p.dismissNeedless(now)
	switch {
	case r.tendering || len(p.sections) == 0:
	case !p.supplied(now):
		r.trial = nil
		p.seek(now)
	case !r.shopped:
		p.shop(now)
	default:
		r.opened = r.opened || !p.search.busy() && !slices.ContainsFunc(p.sources, func(s *source) bool { return s.ctx != nil && !s.answered })
		if now.Sub(p.lastGain) < time.Second {
			r.surveys, r.nextSurvey, r.seen = 0, now, -1
		}
		p.experiment(now)
	}
}

// supplied reports whether some source can be expected to bring more.
func (p *pull) supplied(now time.Time) bool {
	return slices.ContainsFunc(p.sources, func(s *source) bool {
		return s.working(now) && (s.spans() > 0 || !s.answered && s.trouble == nil || s.busy || s.recalling() || p.plan.Offers(s.route) || p.plan.Promises(s.route))
	})
}

// dismissNeedless lets go of a route through hops once its holder, or one of those hops, serves the pull
// itself.
func (p *pull) dismissNeedless(now time.Time) {
	for _, s := range p.sources {
		if s.ctx == nil || s.path.Direct() || s.leaving {
			continue
		}
		if holder := s.path.End(); p.engine.host.Connected(holder) {
			p.search.suggest(holder)
		}
		if slices.ContainsFunc(p.sources, func(near *source) bool {
			_, chosen := p.router.verdicts[keyOf(s.path)]
			return (leadsOn(near.path, s.path) || !chosen && near.path.Direct() && near.path[0] == s.path.End()) &&
				near.working(now) && near.route.Won() && !near.terms.dear() && p.plan.Offers(near.route)
		}) {
			s.leave()
		}
	}
	for _, s := range slices.Clone(p.sources) {
		if s.leaving && s.spans() == 0 {
			p.dismiss(s)
		}
	}
}

// leadsOn reports whether a route goes the whole way of a shorter one, and then further.
func leadsOn(short, long p2p.Route) bool {
	return len(short) < len(long) && slices.Equal(short, long[:len(short)])
}

// seek tenders along the routes that the adverts show, and has them surveyed again when none is left.
func (p *pull) seek(now time.Time) {
	r := &p.router
	holders, findings, surveying := p.search.holders()
	idle := now.Sub(p.lastGain)
	if idle < pullerGrace && slices.ContainsFunc(p.sources, func(s *source) bool { return s.pulling && s.working(now) }) {
		return
	}
	if findings != r.seen {
		r.seen = findings
		if routes := p.detours(p.unserved(holders, now), func(path p2p.Route) bool { return !r.asked[keyOf(path)] }); len(routes) > 0 {
			p.tender(0, func() []p2p.Route { return routes }, p.takeCheapest)
			return
		}
	}
	failed := slices.ContainsFunc(p.sources, func(s *source) bool { return s.holds && !s.working(now) })
	if !surveying && !now.Before(r.nextSurvey) && (failed || !p.search.busy() || idle >= p.search.patience()) {
		r.surveys++
		r.nextSurvey = now.Add(wake.Backoff(r.surveys, maxSurveyPause))
		clear(r.asked)
		p.search.survey()
	}
}

// unserved returns some of the holders to which the pull has no route that works.
func (p *pull) unserved(holders []peer.ID, now time.Time) (lacking []peer.ID) {
	for _, id := range holders {
		if !p.engine.links.Excludes(id) && !slices.ContainsFunc(p.sources, func(s *source) bool {
			return s.path.End() == id && s.working(now) && (s.path.Direct() || s.route.Standing != sched.Suspect)
		}) {
			lacking = append(lacking, id)
		}
	}
	return lacking
}

// detours returns routes through hops to the first few of some holders, but none that is in use.
func (p *pull) detours(holders []peer.ID, worthy func(p2p.Route) bool) (routes []p2p.Route) {
	for _, id := range holders {
		for _, path := range p.engine.atlas.Detours(string(p.name), id, p.plan.Left(), routesEach) {
			if s := p.sourceAt(path); (s == nil || s.ctx == nil && len(s.bad) < maxBadFiles) && worthy(path) {
				routes = append(routes, path)
			}
		}
		if len(routes) >= holdersEach {
			break
		}
	}
	return routes
}

// tender asks for quotes along some routes, having first surveyed so many sites, and gives take the
// bids that could be used, the best first.
func (p *pull) tender(survey int, choose func() []p2p.Route, take func([]bid)) {
	r := &p.router
	r.tendering = true
	if survey > 0 {
		p.work.Go(func() {
			ctx, cancel := context.WithTimeout(p.ctx, 2*p.engine.atlas.DialTimeout())
			defer cancel()
			for found := range p.engine.atlas.Survey(ctx, string(p.name), survey) {
				p.search.note(found)
			}
			p.post(func() { p.tender(0, choose, take) })
		})
		return
	}
	routes := choose()
	p.work.Go(func() {
		bids := p.collect(routes)
		p.post(func() {
			r.tendering = false
			for _, b := range bids {
				r.asked[keyOf(b.path)] = true
				r.remember(b)
			}
			left := p.plan.Left()
			bids = slices.DeleteFunc(bids, func(b bid) bool { return b.obstacle != nil })
			slices.SortFunc(bids, func(a, b bid) int { return a.terms.compare(b.terms, left) })
			take(bids)
		})
	})
}

// collect waits for all the quotes, or for as long again as the first good one took.
func (p *pull) collect(routes []p2p.Route) (bids []bid) {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	start, answers := time.Now(), make(chan bid, len(routes))
	for _, path := range routes {
		p.work.Go(func() { answers <- p.weigh(path, p.engine.tender(ctx, path, p.heading(), p.claim.work)) })
	}
	var enough <-chan time.Time
	for range routes {
		select {
		case b := <-answers:
			bids = append(bids, b)
			if b.obstacle == nil && enough == nil {
				enough = time.After(max(time.Since(start), 50*time.Millisecond))
			}
		case <-enough:
			return bids
		}
	}
	return bids
}

// remember keeps the latest bids, to say what became of them.
func (r *router) remember(b bid) {
	r.bids = slices.DeleteFunc(r.bids, func(old bid) bool { return slices.Equal(old.path, b.path) })
	r.bids = append(r.bids[max(len(r.bids)-maxSources+1, 0):], b)
}

func (p *pull) takeCheapest(bids []bid) {
	patient := time.Since(p.lastGain) < hopGrace
	if i := slices.IndexFunc(bids, func(b bid) bool { return !b.hopPulls || !patient }); i >= 0 {
		p.engage(bids[i])
	}
	p.router.seen = -1 // other routes may be left to ask about
}

// shop looks once for a route that is better than the best there is, if the settings make that dear.
func (p *pull) shop(now time.Time) {
	best := p.best(now)
	if best == nil {
		return
	}
	p.router.shopped = true
	if !best.terms.dear() {
		return
	}
	p.tender(nearby, func() []p2p.Route {
		holders, _, _ := p.search.holders()
		slices.SortStableFunc(holders, func(a, b peer.ID) int {
			return terms{preferred: p.engine.links.Prefers(a)}.compare(terms{preferred: p.engine.links.Prefers(b)}, 0)
		})
		return p.detours(holders, func(p2p.Route) bool { return true })
	}, func(bids []bid) {
		if best := p.best(time.Now()); len(bids) > 0 && best != nil && bids[0].terms.compare(best.terms, p.plan.Left()) < 0 {
			p.router.verdicts[keyOf(bids[0].path)] = ""
			p.engage(bids[0])
		}
	})
}

// best returns the source with the best terms among those that have something to bring, or nil.
func (p *pull) best(now time.Time) (best *source) {
	for _, s := range p.sources {
		if s.working(now) && s.quoted && p.plan.Offers(s.route) && (best == nil || s.terms.compare(best.terms, p.plan.Left()) < 0) {
			best = s
		}
	}
	return best
}
