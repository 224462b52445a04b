package transfer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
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
	pages   []chunk.Hash // that have wanted chunks
	bytes   int64        // in those chunks
	stall   *stall       // nil if this pull offers nothing
	// local lets this site's own copies serve as a source.
	local bool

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

	started, ticked, posted, lastGain, lastSearch time.Time
}

// sectionChunks returns the size of the sections of a pull of so many bytes.
func sectionChunks(bytes int64) int64 {
	return min(max(chunk.Count(bytes)/32/chunk.Fanout*chunk.Fanout, smallSection), largeSection)
}

// run returns when all that feed gave has arrived or been given up on.
func (p *pull) run(ctx context.Context, feed feeder) error {
	p.start(ctx)
	defer p.stop()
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
			return nil
		}
		intake := incoming
		if fed || sections >= windowSections || p.files >= windowFiles || chunks >= windowFullSections*sectionChunks(p.bytes) {
			intake = nil
		}
		p.dispatch()
		select {
		case s, ok := <-intake:
			if fed = !ok; ok {
				p.add(s)
			}
		case event := <-p.events:
			event()
		case now := <-ticker.C:
			p.tick(now)
			ticker.Reset(min(max(now.Sub(p.started)/40, firstTick), lastTick))
		case <-found:
			found = p.meetSources()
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
	if p.local {
		p.addLocalSource()
	}
}

func (p *pull) stop() {
	for _, s := range p.sources {
		s.release()
	}
	p.fail(context.Canceled)
	p.work.Wait()
	p.tracker.update(func(now *Progress) { now.Rate, now.Sources, now.Waiting = 0, nil, "" })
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

func (p *pull) tick(now time.Time) {
	var rate float64
	var sending []string
	owed := false
	for _, s := range p.sources {
		s.tick(now, now.Sub(p.ticked))
		if owed = owed || s.route.Load() > 0 || s.spans() > 0; now.Sub(s.lastBytes) < time.Second {
			rate, sending = rate+s.route.Rate(), append(sending, s.name)
		}
	}
	p.ticked = now
	p.stir()
	if horizon := p.plan.Rebalance(); p.stall != nil {
		p.stall.pace.Store(int64(horizon / 4))
	}
	if len(p.sections) == 0 {
		p.tracker.update(func(now *Progress) { now.Rate, now.Sources, now.Waiting = rate, sending, "" })
		return
	}
	p.meetSources()
	_, searching, _ := p.search.state(0)
	idle, searchEvery, waiting := now.Sub(p.lastGain), searchFed, ""
	if len(sending) == 0 && idle > time.Second {
		searchEvery, waiting = searchStarved, "waiting for a site that has the files"+p.troubles()
	}
	p.tracker.update(func(now *Progress) { now.Rate, now.Sources, now.Waiting = rate, sending, waiting })

	switch {
	case !owed && idle > p.patience(searching):
		p.giveUp()
	case !searching && now.Sub(p.lastSearch) > searchEvery:
		p.lastSearch = now
		p.search.again()
	}
}

func (p *pull) patience(searching bool) time.Duration {
	switch {
	case slices.ContainsFunc(p.sources, func(s *source) bool { return s.busy || p.plan.Promises(s.route) }):
		return longPatience
	case searching || slices.ContainsFunc(p.sources, (*source).mayHelp):
		return patience
	default:
		return shortPatience
	}
}

func (p *pull) giveUp() {
	why := fmt.Errorf("%w%s", ErrNoHolder, p.troubles())
	for _, s := range p.plan.Abandon() {
		p.close(s, why)
	}
}

// troubles lists what has gone wrong with sources, to follow a sentence.
func (p *pull) troubles() string {
	var notes []string
	for _, s := range p.sources {
		switch {
		case len(notes) == 3:
		case s.busy:
			notes = append(notes, s.name+" is busy with others")
		case s.trouble != nil:
			notes = append(notes, s.name+": "+s.trouble.Error())
		}
	}
	if len(notes) == 0 {
		return ""
	}
	return " (" + strings.Join(notes, "; ") + ")"
}

// A writeError is a failure of the destination, for which no source is to blame.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

func isWriteError(err error) bool { return errors.As(err, new(writeError)) }
