package transfer

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/units"
)

// tick takes stock of a pull.
func (p *pull) tick(now time.Time) {
	var bytes int64
	var sending []string
	owed := false
	p.rate = 0
	for _, s := range p.sources {
		bytes += s.tick(now, now.Sub(p.ticked))
		owed = owed || s.route.Load() > 0 || s.spans() > 0
		if now.Sub(s.lastBytes) < time.Second || s.spans() > 0 && s.fetched > 0 && !s.stalled(now) {
			p.rate, sending = p.rate+s.route.Rate(), append(sending, s.name)
		}
	}
	if float64(bytes) >= stallRate*now.Sub(p.ticked).Seconds() {
		p.lastHeadway = now
	}
	p.ticked = now
	p.history.add(now, bytes)
	p.engine.intake.report(p, p.rate)
	if horizon := p.plan.Rebalance(); p.stall != nil {
		p.stall.pace.Store(int64(horizon / 4))
	}
	if len(p.sections) > 0 {
		p.meetSources()
	}
	p.award(now)
	p.recallRest(now)
	p.reroute(now)
	p.tell(now, sending)
	if len(p.sections) == 0 {
		return
	}
	idle, searching, searchEvery := now.Sub(p.lastGain), p.search.busy(), searchFed
	if slices.ContainsFunc(p.sources, (*source).recalling) { // a tape may take hours, and its holder says if it fails
		owed = true
	} else if len(sending) == 0 && idle > time.Second {
		searchEvery = searchStarved
	}
	switch {
	// On a crowded link, one chunk can take longer than all the patience.
	case !owed && (min(idle, now.Sub(p.lastHeadway)) > p.patience(searching) || idle > longPatience):
		p.giveUp()
	case !searching && now.Sub(p.lastSearch) > searchEvery:
		p.lastSearch = now
		p.search.again()
	}
}

// tell brings the tracker up to date.
func (p *pull) tell(now time.Time, sending []string) {
	stage, waiting, queued := Transfer, "", false
	if len(sending) == 0 && len(p.sections) > 0 {
		queued = slices.ContainsFunc(p.sources, (*source).queued)
		troubles, _ := p.troubles()
		switch tape := slices.IndexFunc(p.sources, (*source).recalling); {
		case tape >= 0:
			s := p.sources[tape]
			stage, waiting = Staging, fmt.Sprintf("%s is recalling it from tape, which takes about %s a batch", s.name, units.Duration(cmp.Or(s.recall.wait, s.terms.wait).Round(time.Second)))
		case queued:
			stage, waiting = Staging, "queued for a link"+troubles
		case now.Sub(p.lastGain) > time.Second && slices.ContainsFunc(p.sources, func(s *source) bool { return s.spans() > 0 }):
			waiting = "its routes have stalled, or are serving other work first" + troubles
		case now.Sub(p.lastGain) > time.Second:
			stage, waiting = Discover, "waiting for a site that has the files"+troubles
			if p.supplied(now) {
				stage = Staging
			}
		case len(p.history) == 0:
			stage = Staging
		}
	}
	average, _ := p.history.rate(0, historyLength)
	if recent, whole := p.history.rate(0, historyLength/5); whole && (recent > 1.3*average || recent < average/1.3) {
		average = recent // something has changed
	}
	p.tracker.update(func(now *Progress) {
		now.Stage, now.Rate, now.Left, now.Sources, now.Waiting, now.Queued = stage, p.rate, 0, sending, waiting, queued
		if len(sending) > 0 && average > 0 {
			now.Left = time.Duration(min(float64(now.TotalBytes-now.Bytes)/average, 1e9) * float64(time.Second))
		}
	})
}

func (p *pull) patience(searching bool) time.Duration {
	// A job makes way for others, and comes back by itself.
	inLine := func(s *source) bool {
		return s.busy || p.plan.Promises(s.route) || p.claim.Job == "" && (s.queued() || s.strained())
	}
	switch {
	case slices.ContainsFunc(p.sources, inLine):
		return longPatience
	case p.claim.Job == "" && slices.ContainsFunc(p.sources, func(s *source) bool { return s.ctx != nil && !s.answered }):
		return p2p.OverloadTimeout
	case searching || p.router.tendering || p.router.surveys == 0 || slices.ContainsFunc(p.sources, (*source).mayHelp):
		return patience
	default:
		return shortPatience
	}
}

func (p *pull) giveUp() {
	troubles, fault := p.troubles()
	why := fmt.Errorf("%w%s", ErrNoHolder, troubles)
	if fault == PathFault {
		why = noRouteError{troubles}
	}
	for _, s := range p.plan.Abandon() {
		p.close(s, why)
	}
}
