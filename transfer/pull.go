package transfer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// The window of open work, which bounds a pull's memory whatever the dataset's size.
	windowChunks, windowSections = 16384, 2048

	tickEvery = 100 * time.Millisecond
	// A pull that has got nothing for patience gives up on its open work. It does so sooner when
	// every member that could have helped has answered.
	patience, shortPatience = 15 * time.Second, 500 * time.Millisecond
	// How often it looks for more holders, when it is getting nothing and when all is well.
	searchStarved, searchFed = 3 * time.Second, time.Minute
)

// A chunkWriter takes verified chunks of one file, from one goroutine.
type chunkWriter interface {
	Write(index int64, data []byte) error
	Close() error
}

// A target is consecutive chunks of one file, what they must hash to, and where they go.
type target struct {
	manifest.Item
	first  int64 // index in the file
	values []chunk.Hash
	taken  []atomic.Bool // a chunk that was asked for twice is still written once
	writer func() chunkWriter
}

func newTarget(item manifest.Item, first int64, values []chunk.Hash, writer func() chunkWriter) *target {
	return &target{item, first, values, make([]atomic.Bool, len(values)), writer}
}

// chunks returns the target's chunks as numbered in its page.
func (t *target) chunks() ranges.Range {
	lo := t.Chunks.Lo + t.first
	return ranges.New(lo, lo+int64(len(t.values)))
}

// A section is the work that a pull is fed at one time.
type section struct {
	page    *manifest.Page
	want    ranges.Set
	have    ranges.Set // in place already, and so fit to offer
	targets []*target  // in the page's order
	// finish must not wait. Missing is empty unless the pull gave up, for the given reason.
	finish func(missing ranges.Set, why error)
}

// A feeder gives a pull its sections. Feed waits while the window is full, and fails once the pull
// has ended.
type feeder func(ctx context.Context, feed func(*section) error) error

// A pull fetches chunks of one dataset from every member that has them.
//
// One goroutine owns all its state. The others, which do the waiting, hand it closures.
type pull struct {
	engine  *Engine
	name    catalog.Name
	search  *search
	tracker *Tracker
	pages   []chunk.Hash // that have wanted chunks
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

	lastTick, lastGain, lastSearch time.Time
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
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for fed := false; p.ctx.Err() == nil; {
		sections, chunks, _ := p.plan.Size()
		if fed && sections == 0 {
			return nil
		}
		intake := incoming
		if fed || sections >= windowSections || chunks >= windowChunks {
			intake = nil
		}
		found := p.meetSources()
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
		case <-found:
		case <-p.ctx.Done():
		}
	}
	return context.Cause(p.ctx)
}

func (p *pull) start(ctx context.Context) {
	p.ctx, p.fail = context.WithCancelCause(ctx)
	p.events = make(chan func(), 64)
	p.plan = sched.NewPlan(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	p.sections, p.news, p.wanted = map[*sched.Section]*section{}, map[chunk.Hash]ranges.Set{}, map[chunk.Hash]bool{}
	for _, page := range p.pages {
		p.wanted[page] = true
	}
	p.lastTick, p.lastSearch = time.Now(), time.Now()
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
}

// got records chunks that have been verified and written.
func (p *pull) got(span *sched.Span, chunks ranges.Set) {
	if len(chunks) == 0 {
		return
	}
	p.lastGain = time.Now()
	p.announce(span.Section.Page.ID, chunks)
	if p.plan.Got(span, chunks) {
		p.sections[span.Section].finish(nil, nil)
		delete(p.sections, span.Section)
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
		s.dispatch(now)
	}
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
		s.tick(now, now.Sub(p.lastTick))
		if owed = owed || s.route.Load() > 0 || s.spans() > 0; now.Sub(s.lastBytes) < time.Second {
			rate, sending = rate+s.route.Rate(), append(sending, s.name)
		}
	}
	p.lastTick = now
	if len(p.sections) == 0 {
		p.tracker.update(func(now *Progress) { now.Rate, now.Sources, now.Waiting = rate, sending, "" })
		return
	}
	_, searching, _ := p.search.state()
	idle, searchEvery, waiting := now.Sub(p.lastGain), searchFed, ""
	if len(sending) == 0 && idle > time.Second {
		searchEvery, waiting = searchStarved, "waiting for a site that has the files"+p.troubles()
	}
	p.tracker.update(func(now *Progress) { now.Rate, now.Sources, now.Waiting = rate, sending, waiting })

	hopeless := !searching && !slices.ContainsFunc(p.sources, (*source).mayHelp)
	switch {
	case !owed && (idle > patience || hopeless && idle > shortPatience):
		p.giveUp()
	case !searching && now.Sub(p.lastSearch) > searchEvery:
		p.lastSearch = now
		p.search.again()
	}
}

func (p *pull) giveUp() {
	why := fmt.Errorf("%w%s", ErrNoHolder, p.troubles())
	for _, s := range p.plan.Abandon() {
		p.sections[s].finish(s.Undone, why)
	}
	clear(p.sections)
}

// troubles lists what has gone wrong with sources, to follow a sentence.
func (p *pull) troubles() string {
	var notes []string
	for _, s := range p.sources {
		if s.trouble != nil && len(notes) < 3 {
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
