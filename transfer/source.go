package transfer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// maxSources is how many routes a pull watches at once.
	maxSources = 10
	// A member that sends bad bytes is only a last resort: for a file until so many of its chunks
	// were bad, and at all until so many files were.
	maxBadChunks, maxBadFiles = 3, 8
	// A source that has failed is tried again within the first of these, and one that has only made
	// the pull queue within the second.
	maxRest, maxQueuedRest = 15 * time.Second, time.Second
)

// A source is one holder over one route, as a pull sees it. It belongs to the pull's goroutine.
type source struct {
	pull  *pull
	path  p2p.Route
	name  string
	way   *link.Direction // from the first site on the path
	route *sched.Route
	dial  func(context.Context) (lane *p2p.Lane, reused bool, err error)
	keep  func(*p2p.Lane)

	ctx      context.Context // nil while it is down
	cancel   context.CancelFunc
	since    time.Time // when it last came up
	terms    terms
	quoted   bool
	holds    bool // some of the dataset, as far as is known
	taped    bool // some of that is only on its tape
	recall   recall
	answered bool // it has said what it offers
	busy     bool // with others, so that this site must wait its turn
	pulling  bool
	rivals   int  // others who pull from it
	leaving  bool // it is dismissed once it owes nothing

	workers   []*worker
	engaged   bool // it has had lanes
	due       bool // something has changed that may give it work
	saturated bool
	lastBytes time.Time
	lively    time.Time // when it last owed nothing, or was getting on
	line      *transferlog.Line
	fetched   int64

	trouble  error
	failures int
	bad      map[string]int // chunks, by path
	retry    time.Time
}

func (s *source) local() bool { return s.path[0] == s.pull.engine.host.ID() }

// watch brings the source up, and follows its offers until it goes down.
func (s *source) watch() {
	p := s.pull
	ctx, cancel := context.WithCancel(p.ctx)
	s.ctx, s.cancel, s.since, s.lively, s.leaving = ctx, cancel, time.Now(), time.Now(), false
	if s.local() {
		for _, page := range p.pages {
			s.offerOwn(page)
		}
		s.answered, s.terms = true, terms{preferred: true}
		return
	}
	p.work.Go(func() {
		err := s.follow(ctx)
		p.post(func() { s.fail(ctx, err) })
	})
}

func (s *source) offerOwn(page chunk.Hash) {
	offer, _ := s.pull.engine.offer(s.pull.name, page, s.pull.past) // if this fails, others can still serve
	s.route.Offer(offer)
	s.taped, s.holds, s.due = s.taped || len(offer.Taped) > 0, s.holds || len(offer.Taped) > 0, true
}

// follow runs outside the pull's goroutine.
func (s *source) follow(ctx context.Context) error {
	p := s.pull
	stream, err := p.engine.host.OpenRoute(ctx, s.path, offersProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	request := offersRequest{Dataset: p.name, Past: p.past}
	if s.path.Direct() { // any other route has been tendered for already
		request.Shares, request.Claim = p.stall != nil, new(p.heading().Claim)
	}
	if len(p.pages) <= maxIDs {
		request.Pages = p.pages
	}
	if err := wire.Send(stream, request); err != nil {
		return err
	}
	for first := true; ; first = false {
		u, err := wire.Receive[update](stream)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(u.Offers, func(o sched.Offer) bool { return !o.Have.Valid() || !o.Coming.Valid() || !o.Taped.Valid() }) ||
			(u.Quote != nil) != (first && s.path.Direct()) {
			return wire.ErrMalformed
		}
		if !u.More {
			stream.Timeout = 0 // from now on, silence means no news
		}
		for _, id := range u.Pullers[:min(len(u.Pullers), maxPullers)] {
			p.search.suggest(id)
		}
		p.post(func() {
			if u.Quote != nil && ctx.Err() == nil {
				s.accept(p.engine.complete(*u.Quote, s.path, p.claim.work))
			}
			if ctx.Err() == nil && !s.leaving {
				s.hear(u)
			}
		})
	}
}

// accept takes a quote for the source's route.
func (s *source) accept(q quote) {
	b := s.pull.weigh(s.path, q)
	s.holds = s.holds || q.Holds
	if b.obstacle != nil {
		s.fail(s.ctx, b.obstacle)
		return
	}
	if obstacleOf(s.trouble) != nil {
		s.trouble = nil
	}
	s.agree(b.terms)
}

func (s *source) agree(t terms) {
	s.terms, s.quoted = t, true
	if !s.path.Direct() {
		s.route.Pace = sched.Pace{RTT: s.terms.rtt, Hops: s.terms.hops, Lanes: s.pull.engine.lanes.first(s.terms.longest)}
	}
	s.govern()
}

func (s *source) hear(u update) {
	p := s.pull
	for _, offer := range u.Offers {
		if p.wanted[offer.Page] {
			s.route.Offer(offer)
			s.holds, s.taped = s.holds || len(offer.Have)+len(offer.Taped) > 0, s.taped || len(offer.Taped) > 0
		}
	}
	s.due, s.rivals = true, max(s.rivals, len(u.Pullers))
	if !u.More && !s.answered {
		defer p.reroute(time.Now())
		defer p.award(time.Now())
	}
	if !u.More {
		s.answered, s.pulling, s.busy = true, u.Pulling, u.Busy
	}
	if p.stall != nil && s.path.Direct() && (u.Pulling || len(u.Pullers) > 0) {
		p.plan.Swarm = true
	}
}

// mayHelp reports whether it is worth waiting for this source.
func (s *source) mayHelp() bool {
	if s.ctx == nil {
		return len(s.bad) < maxBadFiles && (s.holds || obstacleOf(s.trouble) == nil)
	}
	return !s.answered || s.pulling || s.busy || s.recalling() || s.pull.plan.Offers(s.route)
}

// strained reports whether the source is still connected though its answers have failed, as at a crowded site.
func (s *source) strained() bool {
	return errors.As(s.trouble, new(pathError)) && s.path.Direct() && s.pull.engine.host.Connected(s.path[0])
}

// queued reports whether a link makes the pull wait for this source.
func (s *source) queued() bool {
	obstacle := obstacleOf(s.trouble)
	return s.holds && obstacle != nil && obstacle.Queued
}

// fail drops the source, unless that has happened since ctx was its own. Its spans return to the
// plan as its workers end, and it is tried again later.
func (s *source) fail(ctx context.Context, err error) {
	if ctx == nil || ctx.Err() != nil {
		return
	}
	e := s.pull.engine
	s.down()
	s.failures++
	s.retry = time.Now().Add(min(wake.Backoff(s.failures, time.Minute)/2, maxRest))
	bad, lied := errors.AsType[*badChunkError](err)
	switch obstacle := obstacleOf(err); {
	case lied:
		s.distrust(bad)
	case obstacle != nil && obstacle.Queued:
		s.retry = time.Now().Add(maxQueuedRest)
	case obstacle == nil && !s.local():
		err = pathError{plainly(err)}
		e.log.Info("dropped a source", "site", s.name, "dataset", s.pull.name, "reason", err)
		e.lanes.reset(s.path[0])
		e.atlas.Forget(s.path...)
		s.route.BackOff()
		if s.holds && s.path.Direct() { // further on, the hop that meets a failure counts it
			e.failed(s.path[0], err)
		}
	}
	s.trouble = err
	s.closeLine(transferlog.Failed, err)
	s.pull.reroute(time.Now())
}

func (s *source) distrust(bad *badChunkError) {
	if s.bad == nil {
		s.bad = map[string]int{}
	}
	refused := ranges.New(bad.number, bad.number+1)
	s.bad[bad.Path]++
	if s.bad[bad.Path] == 1 {
		s.pull.engine.log.Warn("dropped a source that sent bad bytes", "site", s.name, "dataset", s.pull.name, "path", bad.Path)
	} else if s.bad[bad.Path] >= maxBadChunks {
		refused = bad.Chunks
	}
	s.route.Standing, s.failures, s.retry = sched.Suspect, 0, time.Now()
	s.route.Refuse(bad.Page, ranges.Of(refused))
}

func (s *source) down() {
	if s.ctx != nil {
		s.cancel()
	}
	s.ctx, s.answered, s.pulling, s.busy, s.recall.asked = nil, false, false, false, nil
	s.route.Withdraw()
	s.pull.stir()
}

// leave gives the source no more work.
func (s *source) leave() {
	s.leaving = true
	s.route.Withdraw()
	s.pull.stir()
}

// count accounts for bytes that have come.
func (s *source) count(bytes int64) {
	if bytes == 0 || s.local() {
		return
	}
	if s.line == nil {
		route := slices.Concat(p2p.Route{s.pull.engine.host.ID()}, s.path)
		slices.Reverse(route)
		s.line = s.pull.engine.accounts.Begin(s.pull.heading().entry(route))
		if s.ctx == nil { // the last words of a route that has failed
			defer s.closeLine(transferlog.Failed, s.trouble)
		}
	}
	s.fetched += bytes
	s.line.Add(bytes)
}

func (s *source) closeLine(outcome transferlog.Outcome, reason error) {
	if s.line != nil {
		s.line.End(outcome, reason)
	}
	s.line = nil
}

// release hands back the lanes that owe nothing, before the pull ends and closes the others.
func (s *source) release() {
	for _, w := range s.workers {
		if len(w.spans) == 0 {
			w.retire()
		}
	}
	if s.path.Direct() && s.engaged && !s.local() {
		s.pull.engine.lanes.remember(s.path[0], s.route.Pace)
	}
}
