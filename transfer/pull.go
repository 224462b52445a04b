package transfer

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// The window of open work, which bounds a pull's memory whatever the dataset's size.
	windowFiles, windowSections, windowFullSections = 16384, 2048, 16
	// Sections have from so many chunks to so many, the more the larger the pull.
	smallSection, largeSection = chunk.Fanout, 32 * chunk.Fanout

	// A pull takes stock often at first, and more seldom the longer it has run.
	firstTick, lastTick = 100 * time.Millisecond, 2 * time.Second
	// A pull that has got nothing for patience gives up on its open work: sooner when every member
	// that could have helped has answered, and later when one has said that it will.
	patience, shortPatience, longPatience = 15 * time.Second, 500 * time.Millisecond, 5 * time.Minute
	// How often it looks for more holders, when it is getting nothing and when all is well.
	searchStarved, searchFed = 3 * time.Second, time.Minute
)

// A pull fetches chunks of one dataset from every member that has them.
//
// One goroutine owns all its state. The others, which do the waiting, hand it closures.
type pull struct {
	engine  *Engine
	name    catalog.Name
	search  *search
	tracker *Tracker
	claim   ownClaim
	pages   []chunk.Hash // that have wanted chunks
	bytes   int64        // in those chunks
	stall   *stall       // nil if this pull offers nothing
	// local lets this site's own copies serve as a source.
	local bool
	// past has holders look among what they have set aside too.
	past bool
	// directOnly rules out routes through other sites, which may answer from their buffers.
	directOnly bool

	ctx    context.Context
	fail   context.CancelCauseFunc
	work   sync.WaitGroup
	events chan func()

	plan     *sched.Plan
	sections map[*sched.Section]*section
	wanted   map[chunk.Hash]bool
	sources  []*source
	met      int // of the members that the search has reached
	news     map[chunk.Hash]ranges.Set

	files int // in open sections

	router  router
	history history
	rate    float64

	started, ticked, posted, lastGain, lastHeadway, lastSearch time.Time
}

// An ownClaim is a [Claim] as it is sent, and as this site's own links see it.
type ownClaim struct {
	claim
	work link.Work
}

func (p *pull) heading() heading {
	h := heading{Dataset: p.name, Claim: p.claim.claim}
	h.Claim.Age = time.Since(p.claim.work.Since)
	return h
}

// sectionChunks returns the size of the sections of a pull of so many bytes.
func sectionChunks(bytes int64) int64 {
	return min(max(chunk.Count(bytes)/32/chunk.Fanout*chunk.Fanout, smallSection), largeSection)
}

// run returns when all that feed gave has arrived or been given up on.
func (p *pull) run(ctx context.Context, feed feeder) (err error) {
	p.start(ctx)
	defer func() { p.stop(err) }()
	incoming := make(chan *section)
	p.work.Go(func() {
		defer close(incoming)
		err := feed(p.ctx, func(s *section) error {
			select {
			case incoming <- s:
				return nil
			case <-p.ctx.Done():
				return context.Cause(p.ctx)
			}
		})
		if err != nil {
			p.fail(err)
		}
	})
	ticker := time.NewTimer(firstTick)
	defer ticker.Stop()
	found := p.meetSources()
	for fed := false; p.ctx.Err() == nil; {
		sections, chunks, _ := p.plan.Size()
		if fed && sections == 0 {
			return context.Cause(p.ctx)
		}
		intake := incoming
		if fed || sections >= windowSections || p.files >= windowFiles || chunks >= windowFullSections*sectionChunks(p.bytes) {
			intake = nil
		}
		p.dispatch()
		select {
		case s, ok := <-intake:
			fed = !ok
			if ok {
				p.add(s)
			}
		case event := <-p.events:
			event()
		case now := <-ticker.C:
			p.tick(now)
			ticker.Reset(min(max(now.Sub(p.started)/40, firstTick), lastTick))
		case <-found:
			found = p.meetSources()
			p.reroute(time.Now())
		case <-p.ctx.Done():
		}
	}
	return context.Cause(p.ctx)
}

func (p *pull) start(ctx context.Context) {
	p.ctx, p.fail = context.WithCancelCause(ctx)
	p.events = make(chan func(), 64)
	p.plan = sched.NewPlan(p.bytes, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	p.sections, p.news, p.wanted = map[*sched.Section]*section{}, map[chunk.Hash]ranges.Set{}, map[chunk.Hash]bool{}
	for _, page := range p.pages {
		p.wanted[page] = true
	}
	p.started = time.Now()
	p.ticked, p.lastSearch = p.started, p.started
	p.router = router{asked: map[routeKey]bool{}, verdicts: map[routeKey]string{}}
	if p.local {
		p.addLocalSource()
	}
	p.tracker.mu.Lock()
	defer p.tracker.mu.Unlock()
	p.tracker.inspect = func() (Inspection, bool) {
		answer := make(chan Inspection, 1)
		p.post(func() { answer <- p.inspect() })
		return next(p.ctx, answer)
	}
}

func (p *pull) stop(err error) {
	last, outcome := Inspection{Quotes: p.quotes()}, transferlog.Done
	if isWriteError(err) {
		outcome = transferlog.Failed
	} else if err != nil {
		outcome, err = transferlog.Interrupted, nil
	}
	p.tracker.mu.Lock()
	p.tracker.inspect = nil
	if len(last.Quotes) > 0 && p.lastGain.After(p.started) || len(p.tracker.last.Quotes) == 0 {
		p.tracker.last = last
	}
	p.tracker.mu.Unlock()
	for _, s := range p.sources {
		s.release()
	}
	p.fail(context.Canceled)
	p.work.Wait()
	for _, s := range p.sources {
		s.closeLine(outcome, err)
		s.way.EndTransfer(p.claim.work)
	}
	p.engine.intake.report(p, 0)
	p.tracker.update(func(now *Progress) { now.Rate, now.Left, now.Sources, now.Waiting = 0, 0, nil, "" })
}

// post hands an event to the pull's goroutine.
func (p *pull) post(event func()) {
	select {
	case p.events <- event:
	case <-p.ctx.Done():
	}
}

func (p *pull) add(s *section) {
	p.announce(s.page.ID, s.have)
	if len(s.want) == 0 {
		s.finish(nil, nil)
		return
	}
	if len(p.sections) == 0 {
		p.lastGain = time.Now()
	}
	p.sections[p.plan.Add(s.page, s.want)] = s
	p.files += len(s.targets)
	p.stir()
	if len(p.sections) == 1 {
		p.award(time.Now())
		p.reroute(time.Now())
	}
}

// stir has every source look for work again.
func (p *pull) stir() {
	for _, s := range p.sources {
		s.due = true
	}
}

func (p *pull) close(s *sched.Section, why error) {
	p.files -= len(p.sections[s].targets)
	p.sections[s].finish(s.Undone, why)
	delete(p.sections, s)
}

// got records chunks that have been verified and written.
func (p *pull) got(span *sched.Span, chunks ranges.Set) {
	if len(chunks) == 0 {
		return
	}
	p.lastGain = time.Now()
	p.announce(span.Section.Page.ID, chunks)
	if p.plan.Got(span, chunks) {
		p.close(span.Section, nil)
	}
}

// announce notes that the pull's offer of a page has changed.
func (p *pull) announce(page chunk.Hash, gained ranges.Set) {
	if p.stall != nil {
		p.news[page] = p.news[page].Union(gained)
	}
}

// dispatch gives every route as much as it should owe, then tells other pullers.
func (p *pull) dispatch() {
	now := time.Now()
	for _, s := range p.sources {
		if s.due {
			s.due = false
			s.dispatch(now)
		}
	}
	if len(p.news) == 0 || now.Sub(p.posted) < time.Duration(p.stall.pace.Load())/4 {
		return
	}
	p.posted = now
	for page, gained := range p.news {
		p.engine.board.post(p.name, p.stall, sched.Offer{Page: page, Have: gained, Coming: p.plan.Coming(page)})
	}
	clear(p.news)
}
