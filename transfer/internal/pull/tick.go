package pull

import (
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

const (
	// A pull ticks every minTick at first, and less often the longer it has run, up to every maxTick.
	minTick = 100 * time.Millisecond
	maxTick = 2 * time.Second

	// A pull that receives nothing gives up on its open sections after one of these times. See [pull.giveUpTimeout].
	shortTimeout  = 500 * time.Millisecond
	normalTimeout = 15 * time.Second
	longTimeout   = 5 * time.Minute

	// A pull looks up more holders at these intervals: the first while it receives nothing, and otherwise the second.
	starvedLookupInterval = 3 * time.Second
	normalLookupInterval  = time.Minute
)

// tickInterval returns the time to the next tick, for a pull of the given age.
func tickInterval(age time.Duration) time.Duration { return min(max(age/40, minTick), maxTick) }

// activity is what a pull's sources were doing at one tick.
type activity struct {
	sending   []string // the names of the sources that are delivering
	spansOpen bool
}

// tick does all of a pull's periodic work.
func (p *pull) tick(now time.Time) {
	current := p.tickSources(now)

	horizon := p.plan.Rebalance()
	if p.offer != nil {
		p.offer.SetUpdateInterval(horizon / 4)
	}
	if len(p.sections) > 0 {
		p.addDirectSources()
	}
	p.rankSources(now)
	p.recallFromTape(now)
	p.reroute(now)
	p.reportProgress(now, current.sending)

	if len(p.sections) > 0 {
		p.giveUpOrSearch(now, current)
	}
}

// tickSources measures and reviews every source, and updates the pull's rate and history.
func (p *pull) tickSources(now time.Time) (current activity) {
	elapsed := now.Sub(p.lastTick)
	var bytes int64
	p.rate = 0

	// Reviewing one source can remove others, so the loop needs its own copy of the list.
	for _, s := range slices.Clone(p.sources) {
		if !slices.Contains(p.sources, s) {
			continue
		}
		bytes += s.measure(now, elapsed)
		s.review(now)

		if s.route.Load() > 0 || s.openSpans() > 0 {
			current.spansOpen = true
		}
		if s.sending(now) {
			p.rate += s.route.Rate()
			current.sending = append(current.sending, s.name)
		}
	}

	if float64(bytes) >= stallRate*elapsed.Seconds() {
		p.lastTraffic = now
	}
	p.lastTick = now
	p.history.add(now, bytes)
	p.puller.rates.set(p, p.rate)
	return current
}

// measure updates the source's rate, and returns the bytes that have arrived since the last tick.
func (s *source) measure(now time.Time, elapsed time.Duration) (bytes int64) {
	for _, w := range s.workers {
		bytes += w.measure()
	}

	if bytes > 0 {
		s.lastBytes = now
	}
	if bytes > 0 || s.route.Load() > 0 {
		s.route.Observe(bytes, elapsed, s.saturated)
	}
	if s.route.Load() == 0 || float64(bytes) >= stallRate*elapsed.Seconds() {
		s.lastHealthy = now
	}
	return bytes
}

// review retires the workers that have long been idle, follows changes in the settings, and retries a failed source.
func (s *source) review(now time.Time) {
	for _, w := range s.workers {
		if w.lane != nil && len(w.spans) == 0 && now.Sub(w.lastUsed) > lanes.IdleTimeout {
			w.retire()
		}
	}

	if !s.up() {
		if s.shouldRetry(now) {
			s.bringUp()
		}
		return
	}
	if refusal := s.pull.exclusion(s.path.End()); refusal != nil && s.holds {
		s.fail(s.ctx, refusal)
		return
	}
	if s.used {
		s.applyLimits()
	}
}

// sending reports whether the source is delivering. A slow source still counts in a pause between its bytes.
func (s *source) sending(now time.Time) bool {
	if now.Sub(s.lastBytes) < time.Second {
		return true
	}
	return s.openSpans() > 0 && s.fetched > 0 && !s.stalled(now)
}

// giveUpOrSearch gives up on the open sections if nothing has arrived for too long. Otherwise it looks up more holders,
// if that is due.
func (p *pull) giveUpOrSearch(now time.Time, current activity) {
	idle := now.Sub(p.lastGain)
	searching := p.search.Busy()
	// A recall from tape may take hours, and has no timeout here. The holder says so if the recall fails.
	recalling := p.anySource((*source).recalling)

	if !current.spansOpen && !recalling {
		// On a crowded link, one chunk can take longer than the timeout. So bytes that are still arriving also count
		// as progress, up to longTimeout.
		silent := min(idle, now.Sub(p.lastTraffic))
		if silent > p.giveUpTimeout(searching) || idle > longTimeout {
			p.giveUp()
			return
		}
	}

	interval := normalLookupInterval
	if !recalling && len(current.sending) == 0 && idle > time.Second {
		interval = starvedLookupInterval
	}
	if !searching && now.Sub(p.lastLookup) > interval {
		p.lastLookup = now
		p.search.LookUpCandidates()
	}
}

// giveUpTimeout returns how long the pull may go without receiving anything. The more reason there is to expect data,
// the longer it waits.
func (p *pull) giveUpTimeout(searching bool) time.Duration {
	// A job does not wait for a queued link or an overloaded holder. It makes way for other jobs, and is retried later.
	// Any other pull has a user waiting, and no second chance.
	onlyAttempt := p.identity.Job == ""
	turnWillCome := func(s *source) bool {
		return s.busy || p.plan.WillOfferMissing(s.route) || onlyAttempt && (s.queued() || s.seemsOverloaded())
	}

	switch {
	case p.anySource(turnWillCome):
		return longTimeout
	case onlyAttempt && p.anySource((*source).awaitingOffers):
		return p2p.OverloadTimeout
	case searching || p.router.tendering || p.router.surveys == 0 || p.anySource((*source).mayHelp):
		return normalTimeout
	default: // Every member that could have helped has answered.
		return shortTimeout
	}
}

// giveUp closes all the open sections as failed. The pull goes on with the feeder's next sections.
func (p *pull) giveUp() {
	troubles, fault := p.troubles()
	why := fmt.Errorf("%w%s", route.ErrNoHolder, troubles)
	if fault == PathFault {
		why = noRouteError{troubles}
	}
	for _, s := range p.plan.Abandon() {
		p.closeSection(s, why)
	}
}
