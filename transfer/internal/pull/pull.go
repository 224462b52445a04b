package pull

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
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
	"github.com/ferrymesh/ferry/transfer/internal/serve"
)

// A pull takes no further section while its open sections reach one of these limits. This window bounds the pull's
// memory, whatever the size of the dataset.
const (
	maxOpenFiles    = 16384
	maxOpenSections = 2048
	// maxOpenFullSections bounds the missing chunks, counted in sections of the full size.
	maxOpenFullSections = 16
)

// A spec says what a pull is to fetch, and from where.
type spec struct {
	dataset   catalog.Name
	pages     []chunk.Hash // the pages that have wanted chunks
	bytes     int64        // the size of the wanted chunks
	requester Requester
	search    *route.Search

	// tracker receives the progress. It may be nil.
	tracker *Tracker
	// offer receives the chunks that arrive, for other sites to fetch. It is nil if the pull offers nothing.
	offer *serve.PartialOffer

	// useOwnCopies makes this site's own copies a source.
	useOwnCopies bool
	// past has the holders look among the files that they have set aside too.
	past bool
	// directOnly rules out routes through other sites, which may answer from their buffers.
	directOnly bool
}

// A pull fetches chunks of one dataset from every member that has them. Unless their comments say otherwise, its
// methods run on the pull's goroutine.
type pull struct {
	// These fields do not change, and any goroutine may use them.
	spec
	puller   *Puller
	options  *Options
	identity protocol.Requester // the transfer, as other sites see it
	work     link.Work          // the transfer, as this site's links see it
	ctx      context.Context
	cancel   context.CancelCauseFunc
	tasks    sync.WaitGroup // all the pull's other goroutines
	events   chan func()    // see post

	plan        *sched.Plan
	sections    map[*sched.Section]*section // the open sections
	openFiles   int                         // the targets in the open sections
	wantedPages map[chunk.Hash]bool

	sources    []*source
	routesSeen int // how many of the search's routes have been considered as sources
	router     router

	unpublished map[chunk.Hash]ranges.Set // by page, the chunks gained since the partial offer was last updated
	history     history
	rate        float64 // bytes a second, at the last tick

	started     time.Time
	lastTick    time.Time
	lastPublish time.Time // when the partial offer was last updated
	lastGain    time.Time // when a chunk last arrived, or work arrived after a pause
	lastTraffic time.Time // the last tick at which bytes were arriving at more than a trickle
	lastLookup  time.Time // when the search last looked up candidates
}

// pull runs a pull on the calling goroutine. It returns when every section of the feeder has arrived or has been given
// up. An error means that the pull as a whole had to stop.
func (pl *Puller) pull(ctx context.Context, s spec, feed feeder) error {
	p := pl.newPull(ctx, s)
	if p.useOwnCopies {
		p.addLocalSource()
	}
	p.tracker.attach(p.requestInspection)

	err := p.loop(p.startFeeder(feed))
	p.stop(err)
	return err
}

func (pl *Puller) newPull(ctx context.Context, s spec) *pull {
	if s.tracker == nil {
		s.tracker = new(Tracker)
	}
	now := time.Now()
	p := &pull{
		spec:        s,
		puller:      pl,
		options:     &pl.options,
		events:      make(chan func(), 64),
		plan:        sched.NewPlan(s.bytes, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		sections:    map[*sched.Section]*section{},
		wantedPages: map[chunk.Hash]bool{},
		router:      router{tendered: map[route.Key]bool{}, extraRoutes: map[route.Key]string{}},
		unpublished: map[chunk.Hash]ranges.Set{},
		started:     now,
		lastTick:    now,
		lastLookup:  now,
	}
	p.identity, p.work = s.requester.identify(pl.options.Host.ID())
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	for _, page := range s.pages {
		p.wantedPages[page] = true
	}
	return p
}

// startFeeder runs a feeder in a new goroutine. It returns the feeder's sections, in a channel that is closed after the
// last one.
func (p *pull) startFeeder(feed feeder) <-chan *section {
	sections := make(chan *section)
	send := func(s *section) error {
		select {
		case sections <- s:
			return nil
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
	}

	p.tasks.Go(func() {
		defer close(sections)
		if err := feed(p.ctx, send); err != nil {
			p.cancel(err)
		}
	})
	return sections
}

// loop handles one event at a time, and hands out work after each, until the work is done or the pull is cancelled.
func (p *pull) loop(sections <-chan *section) error {
	ticker := time.NewTimer(minTick)
	defer ticker.Stop()
	searchChanged := p.addDirectSources()
	allFed := false

	for p.ctx.Err() == nil {
		if allFed && len(p.sections) == 0 {
			break
		}
		incoming := sections
		if allFed || p.windowFull() {
			incoming = nil
		}
		p.dispatch()

		select {
		case s, ok := <-incoming:
			if ok {
				p.addSection(s)
			} else {
				allFed = true
			}
		case event := <-p.events:
			event()
		case now := <-ticker.C:
			p.tick(now)
			ticker.Reset(tickInterval(now.Sub(p.started)))
		case <-searchChanged:
			searchChanged = p.addDirectSources()
			p.reroute(time.Now())
		case <-p.ctx.Done():
		}
	}
	return context.Cause(p.ctx)
}

func (p *pull) windowFull() bool {
	sections, chunks, _ := p.plan.Size()
	return sections >= maxOpenSections ||
		p.openFiles >= maxOpenFiles ||
		chunks >= maxOpenFullSections*sectionChunks(p.bytes)
}

// stop ends the pull's goroutines, and releases its sources. err is the result of the pull.
func (p *pull) stop(err error) {
	p.tracker.detach(p.quotes(), p.lastGain.After(p.started))
	for _, s := range p.sources {
		s.releaseLanes()
	}
	p.cancel(context.Canceled)
	p.tasks.Wait()

	for _, s := range p.sources {
		switch {
		case err == nil:
			s.endLogEntry(transferlog.Done, nil)
		case isWriteError(err):
			s.endLogEntry(transferlog.Failed, err)
		default:
			s.endLogEntry(transferlog.Interrupted, nil)
		}
		s.link.EndTransfer(p.work)
	}

	p.puller.rates.set(p, 0)
	p.tracker.update(func(progress *Progress) {
		progress.Rate = 0
		progress.Left = 0
		progress.Sources = nil
		progress.Waiting = ""
	})
}

// post has the pull's goroutine run an event, unless the pull ends first. Only other goroutines may call it.
func (p *pull) post(event func()) {
	select {
	case p.events <- event:
	case <-p.ctx.Done():
	}
}

// header returns the header of the pull's requests, without a route. Any goroutine may call it.
func (p *pull) header() protocol.RouteHeader {
	header := protocol.RouteHeader{Dataset: p.dataset, Requester: p.identity}
	header.Requester.Age = time.Since(p.work.Since)
	return header
}

// addSection puts a section from the feeder into the plan.
func (p *pull) addSection(s *section) {
	p.offerChanged(s.page.ID, s.have)
	if len(s.want) == 0 {
		s.finish(nil, nil)
		return
	}

	wasIdle := len(p.sections) == 0
	p.sections[p.plan.AddSection(s.page, s.want)] = s
	p.openFiles += len(s.targets)
	p.redispatchAll()

	if wasIdle {
		now := time.Now()
		p.lastGain = now // The time without work does not count towards giving up.
		p.rankSources(now)
		p.reroute(now)
	}
}

// closeSection finishes a section that has left the plan. why is nil if all its chunks have arrived.
func (p *pull) closeSection(planned *sched.Section, why error) {
	s := p.sections[planned]
	delete(p.sections, planned)
	p.openFiles -= len(s.targets)
	s.finish(planned.Missing, why)
}

// chunksArrived records chunks of a span that have been verified and written.
func (p *pull) chunksArrived(span *sched.Span, chunks ranges.Set) {
	p.lastGain = time.Now()
	p.offerChanged(span.Section.Page.ID, chunks)
	if complete := p.plan.Received(span, chunks); complete {
		p.closeSection(span.Section, nil)
	}
}

// offerChanged notes that the pull has gained or requested chunks of a page, for the next update of its partial offer.
func (p *pull) offerChanged(page chunk.Hash, gained ranges.Set) {
	if p.offer != nil {
		p.unpublished[page] = p.unpublished[page].Union(gained)
	}
}

// publishOffer updates the pull's partial offer, if there are changes and the last update is not too recent.
func (p *pull) publishOffer(now time.Time) {
	if len(p.unpublished) == 0 || now.Sub(p.lastPublish) < p.offer.UpdateInterval()/4 {
		return
	}
	p.lastPublish = now
	for page, gained := range p.unpublished {
		p.offer.Update(sched.Offer{Page: page, Have: gained, Coming: p.plan.Requested(page)})
	}
	clear(p.unpublished)
}

// receiveFrom receives one value from a channel. ok is false if the channel is closed, or if ctx ends first.
func receiveFrom[T any](ctx context.Context, channel <-chan T) (value T, ok bool) {
	select {
	case value, ok = <-channel:
	case <-ctx.Done():
	}
	return value, ok
}
