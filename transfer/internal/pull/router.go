package pull

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// routesPerHolder is how many routes to one holder a round of tenders covers. The round takes in further holders
	// until it has at least enoughRoutes routes.
	routesPerHolder = 3
	enoughRoutes    = 4
	// minQuoteWait is the least time for which a round waits for more quotes after its first usable one.
	minQuoteWait = 50 * time.Millisecond
	// nearbySites is how many sites are surveyed when a pull that has a route looks for a better one.
	nearbySites = 24

	// startupGrace is the longest time for which a new pull holds back discouraged routes and recalls from tape, in
	// case a better source turns up.
	startupGrace = 2 * time.Second
	// A neighbour that is fetching the dataset itself will soon have chunks to offer. A pull that receives nothing
	// waits pullerGrace for such a source before it looks for other routes, and waits hopGrace before it takes a route
	// through such a site, which would carry the same data twice.
	pullerGrace = 3 * time.Second
	hopGrace    = 10 * time.Second

	// maxSurveyPause is the longest time between two surveys for a pull that receives nothing.
	maxSurveyPause = 30 * time.Second
	// noRevision differs from every revision of a search's survey results.
	noRevision = -1
)

// A bid is a route together with its quote.
type bid struct {
	path     p2p.Route
	terms    route.Terms
	refusal  *link.Refusal // nil if the route can be used
	hopPulls bool          // a hop is fetching the dataset itself
}

// A router is the state with which a pull finds routes through other sites. It belongs to the pull's goroutine.
type router struct {
	allowDiscouraged bool  // discouraged routes may be given work
	soughtCheaper    bool  // seekCheaperRoute has had its one turn
	tendering        bool  // a round of tenders is running
	bids             []bid // the latest bids, kept to explain the choice of routes

	tendered     map[route.Key]bool // the routes that have been quoted since the last survey
	seenRevision int                // the revision of the survey results for which routes were last tendered
	surveys      int                // how many surveys have been started since the pull last received a chunk
	nextSurvey   time.Time

	// extraRoutes has an entry for each route that was added on purpose beside a working route. The value says why the
	// route was dropped again, and is empty until then.
	extraRoutes map[route.Key]string
	trials      trials
}

// bidFor judges the quote for a route by this site's own settings. Any goroutine may call it.
func (p *pull) bidFor(path p2p.Route, quote protocol.Quote) bid {
	b := bid{path: path, terms: route.TermsOf(quote), refusal: quote.Refusal, hopPulls: quote.HopPulls}
	b.terms.Preferred = p.options.Links.Prefers(path.End())
	if refusal := p.exclusion(path.End()); refusal != nil {
		b.refusal = refusal
	}
	return b
}

// exclusion returns a refusal if this site's settings exclude a holder as a source, and otherwise nil.
func (p *pull) exclusion(holder peer.ID) *link.Refusal {
	if !p.options.Links.Excludes(holder) {
		return nil
	}
	return p.options.Names.Refusal("excludes %s as a source", p.options.Names.Of(holder))
}

// reroute takes the router's next step. In order of urgency, the router looks for any route at all, for a route that
// the settings do not discourage, and for a further route that makes the pull faster.
func (p *pull) reroute(now time.Time) {
	r := &p.router
	if now.Sub(p.started) > startupGrace {
		r.allowDiscouraged = true
	}
	p.dropNeedlessDetours(now)
	if r.tendering || len(p.sections) == 0 {
		return
	}

	if !p.expectsMore(now) {
		r.trials.current = nil
		p.seekAnyRoute(now)
		return
	}
	if !r.soughtCheaper {
		p.seekCheaperRoute(now)
		return
	}

	if !r.allowDiscouraged && !p.moreSourcesMayAnswer() {
		r.allowDiscouraged = true
	}
	if now.Sub(p.lastGain) < time.Second { // Data is flowing, so the next outage may start a survey at once.
		r.surveys = 0
		r.nextSurvey = now
		r.seenRevision = noRevision
	}
	p.stepTrials(now)
}

// moreSourcesMayAnswer reports whether the search is still busy, or some source has not sent its offers yet.
func (p *pull) moreSourcesMayAnswer() bool {
	return p.search.Busy() || p.anySource((*source).awaitingOffers)
}

// expectsMore reports whether some working source can be expected to deliver more chunks.
func (p *pull) expectsMore(now time.Time) bool {
	return p.anySource(func(s *source) bool {
		if !s.working(now) {
			return false
		}
		firstAnswerDue := !s.answered && s.trouble == nil
		return s.openSpans() > 0 || firstAnswerDue || s.busy || s.recalling() ||
			p.plan.OffersMissing(s.route) || p.plan.WillOfferMissing(s.route)
	})
}

// dropNeedlessDetours drains each route through hops that a shorter route has made needless, and removes the sources
// that have drained.
func (p *pull) dropNeedlessDetours(now time.Time) {
	for _, s := range p.sources {
		if !s.up() || s.path.Direct() || s.draining {
			continue
		}
		if holder := s.path.End(); p.options.Host.Connected(holder) {
			p.search.Suggest(holder) // The holder may have dialled this site, which opens a direct route.
		}
		if p.anySource(func(shorter *source) bool { return p.supersedes(shorter, s, now) }) {
			s.drain()
		}
	}

	for _, s := range slices.Clone(p.sources) {
		if s.draining && s.openSpans() == 0 {
			p.removeSource(s)
		}
	}
}

// supersedes reports whether the source shorter makes a route through hops needless. It does if it is serving the pull
// well, and its holder is one of the detour's hops. It also does if it leads directly to the detour's holder, unless
// the detour was added on purpose.
func (p *pull) supersedes(shorter, detour *source, now time.Time) bool {
	_, isExtra := p.router.extraRoutes[route.KeyOf(detour.path)]
	holderIsHop := route.IsPrefix(shorter.path, detour.path)
	directToSameHolder := shorter.path.Direct() && shorter.path[0] == detour.path.End()
	if !holderIsHop && (isExtra || !directToSameHolder) {
		return false
	}
	return shorter.working(now) && shorter.route.Won() && !shorter.terms.Discouraged() &&
		p.plan.OffersMissing(shorter.route)
}

// seekAnyRoute is the router's step for a pull that has no working route to its missing chunks. It tenders for the
// routes that the surveys have revealed, and starts another survey when no such route is left.
func (p *pull) seekAnyRoute(now time.Time) {
	r := &p.router
	results := p.search.SurveyResults()
	idle := now.Sub(p.lastGain)
	if idle < pullerGrace && p.anySource(func(s *source) bool { return s.pulling && s.working(now) }) {
		return
	}

	if results.Revision != r.seenRevision {
		r.seenRevision = results.Revision
		holders := slices.DeleteFunc(results.Holders, func(id peer.ID) bool { return !p.needsRouteTo(id, now) })
		routes := p.detours(holders, func(path p2p.Route) bool { return !r.tendered[route.KeyOf(path)] })
		if len(routes) > 0 {
			p.tender(routes, p.useCheapestBid)
			return
		}
	}

	if results.Running || now.Before(r.nextSurvey) {
		return
	}
	// A survey costs many messages, so the direct dials get their chance first, unless a known holder has failed.
	holderFailed := p.anySource(func(s *source) bool { return s.holds && !s.working(now) })
	if holderFailed || !p.search.Busy() || idle >= p.search.DialTimeout() {
		r.surveys++
		r.nextSurvey = now.Add(wake.Backoff(r.surveys, maxSurveyPause))
		clear(r.tendered)
		p.search.Survey()
	}
}

// needsRouteTo reports whether the pull may use a holder, and has no working route to it. A route through hops that has
// delivered damaged chunks does not count, because a hop may be to blame.
func (p *pull) needsRouteTo(holder peer.ID, now time.Time) bool {
	if p.options.Links.Excludes(holder) {
		return false
	}
	return !p.anySource(func(s *source) bool {
		return s.path.End() == holder && s.working(now) && (s.path.Direct() || s.route.Tier != sched.Suspect)
	})
}

// useCheapestBid uses the first of some sorted bids. Until hopGrace has passed, it skips the routes through sites that
// are fetching the dataset themselves.
func (p *pull) useCheapestBid(bids []bid) {
	waitForHops := time.Since(p.lastGain) < hopGrace
	if i := slices.IndexFunc(bids, func(b bid) bool { return !b.hopPulls || !waitForHops }); i >= 0 {
		p.useBid(bids[i])
	}
	p.router.seenRevision = noRevision // There may be more routes to tender for.
}

// seekCheaperRoute looks for a better route if the settings discourage the best route that the pull has. It does so
// once in a pull.
func (p *pull) seekCheaperRoute(now time.Time) {
	best := p.bestSource(now)
	if best == nil {
		return
	}
	p.router.soughtCheaper = true
	if best.terms.Discouraged() {
		p.surveyAndTender(p.detoursByPreference, p.useBidIfBetter)
	}
}

// detoursByPreference returns routes through hops, to the preferred holders first.
func (p *pull) detoursByPreference() []p2p.Route {
	holders := p.search.SurveyResults().Holders
	prefers := p.options.Links.Prefers
	slices.SortStableFunc(holders, func(a, b peer.ID) int { return sched.TrueFirst(prefers(a), prefers(b)) })
	return p.detours(holders, func(p2p.Route) bool { return true })
}

// useBidIfBetter uses the first of some sorted bids, if its terms beat those of the pull's best source.
func (p *pull) useBidIfBetter(bids []bid) {
	best := p.bestSource(time.Now())
	if len(bids) > 0 && best != nil && bids[0].terms.Compare(best.terms, p.plan.Left()) < 0 {
		p.useExtraBid(bids[0])
	}
}

// useExtraBid is like useBid, for a route that is to run beside the routes that already work.
func (p *pull) useExtraBid(b bid) *source {
	p.router.extraRoutes[route.KeyOf(b.path)] = ""
	return p.useBid(b)
}

// detours returns routes through hops to the first few of some holders. It leaves out the routes that are up or banned,
// and the routes that accept rejects.
func (p *pull) detours(holders []peer.ID, accept func(p2p.Route) bool) (routes []p2p.Route) {
	for _, holder := range holders {
		for _, path := range p.options.Routing.Detours(string(p.dataset), holder, p.plan.Left(), routesPerHolder) {
			s := p.sourceAt(path)
			available := s == nil || !s.up() && !s.banned()
			if available && accept(path) {
				routes = append(routes, path)
			}
		}
		if len(routes) >= enoughRoutes {
			break
		}
	}
	return routes
}
