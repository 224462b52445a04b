package pull

import (
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// maxSources is the most sources that a pull has at one time.
const maxSources = 10

// addDirectSources adds a source for each neighbour that the search has newly reached, while there is room. It returns
// a channel that is closed when the search may have reached more.
func (p *pull) addDirectSources() <-chan struct{} {
	room := maxSources - len(p.sources)
	if room == 0 && p.uselessSource() != nil {
		room = 1
	}

	routes, _, changed := p.search.Reached(p.routesSeen + room)
	for _, path := range routes[p.routesSeen:] {
		if path.Direct() { // A route through hops needs a tender first, and that is the router's job.
			if !p.makeRoom() {
				break
			}
			s := p.addSource(path, sched.Remote)
			s.route.Pace = p.options.Lanes.InitialPace(path[0])
			s.bringUp()
		}
		p.routesSeen++
	}
	return changed
}

// addLocalSource makes this site's own copies a source. Their chunks pass through in-memory lanes, and so through the
// same checks as any other chunks.
func (p *pull) addLocalSource() {
	s := p.addSource(p2p.Route{p.options.Host.ID()}, sched.Local)
	s.route.Pace = sched.Pace{Lanes: 2, Fixed: true}
	s.bringUp()
}

// addSource adds a source that is down.
func (p *pull) addSource(path p2p.Route, tier sched.Tier) *source {
	s := &source{
		pull:  p,
		path:  path,
		name:  p.options.Names.Route(path),
		local: path[0] == p.options.Host.ID(),
		link:  p.options.Lanes.Link(path[0]).In,
		route: p.plan.AddRoute(tier),
	}
	p.sources = append(p.sources, s)
	return s
}

// useBid brings up a source for the route of a bid. It returns nil if the route is not allowed or is up already, or if
// there is no room for it.
func (p *pull) useBid(b bid) *source {
	if p.directOnly && !b.path.Direct() {
		return nil
	}
	s := p.sourceAt(b.path)
	if s == nil && p.makeRoom() {
		s = p.addSource(b.path, sched.Remote)
	}
	if s == nil || s.up() {
		return nil
	}

	s.holds = true
	s.trouble = nil
	s.bringUp()
	s.setTerms(b.terms)
	return s
}

// findSource returns the first source that passes a test, or nil.
func (p *pull) findSource(test func(*source) bool) *source {
	if i := slices.IndexFunc(p.sources, test); i >= 0 {
		return p.sources[i]
	}
	return nil
}

// anySource reports whether some source passes a test.
func (p *pull) anySource(test func(*source) bool) bool { return p.findSource(test) != nil }

// sourceAt returns the source that uses a route, or nil.
func (p *pull) sourceAt(path p2p.Route) *source {
	return p.findSource(func(s *source) bool { return slices.Equal(s.path, path) })
}

// uselessSource returns a source that could be removed to make room for another, or nil. While the pull has no open
// section, it cannot tell which sources are useful.
func (p *pull) uselessSource() *source {
	if len(p.sections) == 0 {
		return nil
	}
	return p.findSource(func(s *source) bool { return s.openSpans() == 0 && !s.local && (!s.up() || !s.mayHelp()) })
}

// makeRoom removes a useless source if the pull has all the sources that it may, and reports whether one more fits.
func (p *pull) makeRoom() bool {
	if len(p.sources) >= maxSources {
		if s := p.uselessSource(); s != nil {
			p.removeSource(s)
		}
	}
	return len(p.sources) < maxSources
}

// removeSource removes a source that has no open span.
func (p *pull) removeSource(s *source) {
	s.releaseLanes()
	s.takeDown()
	s.endLogEntry(transferlog.Done, nil)
	p.plan.RemoveRoute(s.route)
	p.sources = slices.DeleteFunc(p.sources, func(other *source) bool { return other == s })
}

// rankSources has the plan rank the sources that are up and have a quote.
func (p *pull) rankSources(now time.Time) {
	var bids []sched.Bid
	for _, s := range p.sources {
		if s.up() && s.quoted {
			bids = append(bids, sched.Bid{
				Route:     s.route,
				Rate:      s.expectedRate(),
				Cost:      s.terms.Cost,
				Preferred: s.terms.Preferred,
				Stalled:   s.stalled(now),
			})
		}
	}
	p.plan.Award(bids)
	p.redispatchAll()
}

// bestSource returns the working source with the best terms among the sources that offer a missing chunk, or nil.
func (p *pull) bestSource(now time.Time) (best *source) {
	for _, s := range p.sources {
		if !s.working(now) || !s.quoted || !p.plan.OffersMissing(s.route) {
			continue
		}
		if best == nil || s.terms.Compare(best.terms, p.plan.Left()) < 0 {
			best = s
		}
	}
	return best
}
