package pull

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// A trial finds out whether one more route makes a pull faster, by using the route for a while. No quote can tell that:
// a link that was never used has no known rate, and two routes may share a bottleneck that neither end can see.

const (
	// A pull starts a trial only if it has at least minTimeLeft to go, and at most maxBusyRoutes routes at work.
	minTimeLeft   = 4 * time.Second
	maxBusyRoutes = 3

	// A route passes its trial if it adds this fraction to the pull's rate. If other sites pull from the same holder, a
	// second route gains minGain just by taking bandwidth from them, so it must add minGainAmongRivals.
	minGain            = 0.15
	minGainAmongRivals = 1.5
	// collapseFraction is the fraction of its former rate below which a pull starts a new trial at once.
	collapseFraction = 1.0 / 3
	// hopBurstBytes is about how many bytes a hop may deliver in one burst. A measurement must span at least as many.
	hopBurstBytes = 4 << 20

	// maxTrialPause is the longest time between two attempts to start a trial.
	maxTrialPause = 10 * time.Minute
)

// trials is a pull's state for trials.
type trials struct {
	current    *trial // nil unless a trial is running
	attempts   int    // since a trial last succeeded; the pauses grow with this number
	next       time.Time
	steadyRate float64 // the pull's rate when it last attempted or passed a trial
}

// A trial is one route on trial, and the measurements from just before it came up.
type trial struct {
	source     *source
	ownRate    float64 // of this pull
	othersRate float64 // of the site's other pulls
	bytes      int64   // that the pull had received
	at         time.Time
}

// stepTrials judges the running trial, or starts a trial if one is due. It is called while the pull has working routes.
func (p *pull) stepTrials(now time.Time) {
	t := &p.router.trials
	if t.current != nil {
		p.judgeTrial(now)
		return
	}

	window, rtt, measurable := p.measuringWindow(now)
	if !measurable {
		return
	}
	recent, recentKnown := p.history.rate(0, window)
	earlier, earlierKnown := p.history.rate(window, window)
	stillRising := recent > earlier*(1+minGain)
	if !recentKnown || !earlierKnown || stillRising {
		return
	}

	rate := (recent + earlier) / 2
	collapsed := max(rate, earlier) < t.steadyRate*collapseFraction
	if collapsed {
		t.attempts = 0
		t.next = now
	}
	nearlyDone := float64(p.plan.Left()) < rate*(minTimeLeft+20*rtt).Seconds()
	if now.Before(t.next) || nearlyDone || p.siteAtLimit() {
		return
	}

	t.attempts++
	t.steadyRate = rate
	t.next = now.Add(wake.Backoff(2*t.attempts, maxTrialPause))
	p.surveyAndTender(
		func() []p2p.Route { return p.routesToTry(collapsed) },
		func(bids []bid) { p.startTrial(bids, rate) },
	)
}

// measuringWindow returns the time over which the pull's rate must be averaged, and the longest round trip of its busy
// routes. ok is false if no trial should start: too few or too many routes are busy, or something other than the
// routes limits the rate.
func (p *pull) measuringWindow(now time.Time) (window, rtt time.Duration, ok bool) {
	window = 250 * time.Millisecond
	busyRoutes := 0
	for _, s := range p.sources {
		if _, contended := s.link.Limited(); contended {
			return 0, 0, false
		}
		if !s.working(now) {
			continue
		}
		busy := s.openSpans() > 0
		if s.pulling || s.local && busy { // The holder's own pull, or this site's disk, sets the rate.
			return 0, 0, false
		}
		if !busy {
			continue
		}

		busyRoutes++
		rtt = max(rtt, s.route.RTT)
		window = max(window, 5*rtt)
		if !s.path.Direct() {
			window = max(window, timeToMeasure(hopBurstBytes, s.expectedRate()))
		}
	}
	return window, rtt, busyRoutes > 0 && busyRoutes <= maxBusyRoutes
}

// timeToMeasure returns how long some bytes take at a rate, but no longer than a pull's history can cover twice.
func timeToMeasure(bytes, rate float64) time.Duration {
	seconds := min(bytes/max(rate, 1), historyLength.Seconds()/2)
	return time.Duration(seconds * float64(time.Second))
}

// siteAtLimit reports whether the site is so close to its own inbound limit that no route could pass a trial.
func (p *pull) siteAtLimit() bool {
	limit := p.options.Links.Site().LimitIn
	return limit > 0 && p.puller.rates.total() > limit*(1-minGain)
}

// routesToTry returns the candidates for a trial. It leaves out routes through a site that is a source itself, and,
// unless includeFruitless is set, routes that have recently failed a trial.
func (p *pull) routesToTry(includeFruitless bool) []p2p.Route {
	holders := slices.DeleteFunc(p.search.SurveyResults().Holders, p.options.Links.Excludes)
	return p.detours(holders, func(path p2p.Route) bool {
		if !includeFruitless && p.puller.fruitless.contains(path) {
			return false
		}
		return !p.anySource(func(s *source) bool { return s.holds && route.IsPrefix(s.path, path) })
	})
}

// startTrial starts a trial of the first of some sorted bids that could pass it. rate is the pull's present rate.
func (p *pull) startTrial(bids []bid, rate float64) {
	best := p.bestSource(time.Now())
	if best == nil {
		return
	}
	left := float64(p.plan.Left())
	promising := func(b bid) bool {
		tooSlow := b.terms.Rate < rate*minGain
		lessPreferred := best.terms.Preferred && !b.terms.Preferred
		secondsSaved := left/rate - left/(rate+b.terms.Rate)
		tooCostly := (b.terms.Cost - best.terms.Cost).Seconds() > secondsSaved
		return !b.hopPulls && !tooSlow && !lessPreferred && !tooCostly
	}
	i := slices.IndexFunc(bids, promising)
	if i < 0 {
		return
	}

	if s := p.useExtraBid(bids[i]); s != nil {
		p.router.trials.current = &trial{
			source:     s,
			ownRate:    rate,
			othersRate: p.otherPullsRate(),
			bytes:      p.history.total(),
			at:         p.lastTick,
		}
	}
}

func (p *pull) otherPullsRate() float64 { return p.puller.rates.total() - p.rate }

// judgeTrial keeps the route on trial if the site as a whole has gained by it, and drops the route if it has had its
// time. The rate is measured from the start of the trial, when the hops had no buffered data that could inflate it.
func (p *pull) judgeTrial(now time.Time) {
	t := &p.router.trials
	current := t.current
	s := current.source
	if !s.working(now) {
		p.failTrial(now)
		return
	}

	rate := float64(p.history.total()-current.bytes) / p.lastTick.Sub(current.at).Seconds()
	lostByOthers := max(0, current.othersRate-p.otherPullsRate())
	gain := rate - current.ownRate - lostByOthers
	needed := current.ownRate * minGain
	if s.terms.Rivals > 0 {
		needed = current.ownRate * minGainAmongRivals
	}

	elapsed := now.Sub(s.upSince)
	minDuration := max(time.Second, 10*s.route.RTT)
	maxDuration := max(3*minDuration, timeToMeasure(2*hopBurstBytes, current.ownRate))
	switch {
	case elapsed >= minDuration && s.fetched > 0 && gain >= needed:
		*t = trials{attempts: 1, steadyRate: rate, next: now.Add(minTimeLeft)}
	case elapsed >= maxDuration:
		p.failTrial(now)
	}
}

// failTrial ends the running trial, and drops its route.
func (p *pull) failTrial(now time.Time) {
	t := &p.router.trials
	s := t.current.source
	t.current = nil
	t.next = now.Add(wake.Backoff(t.attempts, time.Minute) / 2)

	p.router.extraRoutes[route.KeyOf(s.path)] = "it was tried, and added too little"
	p.puller.fruitless.add(s.path)
	if s.up() {
		s.drain()
	}
}

// fruitlessTimeout is how long a route that has failed a trial is left out of the trials of all pulls.
const fruitlessTimeout = 10 * time.Minute

// fruitlessRoutes is the set of routes that have recently failed a trial. All of a site's pulls share it. The zero
// value is ready.
type fruitlessRoutes struct {
	mu       sync.Mutex
	failedAt map[route.Key]time.Time
}

func (f *fruitlessRoutes) add(path p2p.Route) {
	f.mu.Lock()
	defer f.mu.Unlock()

	if f.failedAt == nil {
		f.failedAt = map[route.Key]time.Time{}
	}
	maps.DeleteFunc(f.failedAt, func(_ route.Key, at time.Time) bool { return time.Since(at) > fruitlessTimeout })
	f.failedAt[route.KeyOf(path)] = time.Now()
}

func (f *fruitlessRoutes) contains(path p2p.Route) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Since(f.failedAt[route.KeyOf(path)]) < fruitlessTimeout
}
