package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// maxSources is how many members a pull watches at once.
	maxSources = 10
	// A member that sends bad bytes is only a last resort: for a file until so many of its chunks
	// were bad, and at all until so many files were.
	maxBadChunks, maxBadFiles = 3, 8
	// laneWorth is the least work for which another lane is opened.
	laneWorth = 256 << 10
)

// A source is one member as a pull sees it. It belongs to the pull's goroutine.
type source struct {
	pull  *pull
	id    peer.ID
	name  string
	route *sched.Route
	dial  func(context.Context) (lane *p2p.Lane, reused bool, err error)
	keep  func(*p2p.Lane)

	ctx       context.Context // nil while it is down
	cancel    context.CancelFunc
	workers   []*worker
	answered  bool // it has said what it offers
	busy      bool // with others, so that this site must wait its turn
	pulling   bool
	rivals    int  // others who pull from it
	engaged   bool // it has had lanes
	due       bool // something has changed that may give it work
	saturated bool
	lastBytes time.Time

	trouble  error
	failures int
	bad      map[string]int // chunks, by path
	retry    time.Time
}

// watch brings the source up, and follows its offers until it goes down.
func (s *source) watch() {
	p := s.pull
	ctx, cancel := context.WithCancel(p.ctx)
	s.ctx, s.cancel = ctx, cancel
	if s.id == p.engine.host.ID() {
		for _, page := range p.pages {
			held, _ := p.engine.catalog.Held(p.name, page) // if this fails, others can still serve
			s.route.Offer(sched.Offer{Page: page, Have: held})
		}
		s.answered = true
		return
	}
	p.work.Go(func() {
		err := s.follow(ctx)
		p.post(func() { s.fail(ctx, err) })
	})
}

// follow runs outside the pull's goroutine.
func (s *source) follow(ctx context.Context) error {
	p := s.pull
	stream, err := p.engine.host.Open(ctx, s.id, offersProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	request := offersRequest{Dataset: p.name, Shares: p.stall != nil}
	if len(p.pages) <= maxIDs {
		request.Pages = p.pages
	}
	if err := wire.Send(stream, request); err != nil {
		return err
	}
	for {
		u, err := wire.Receive[update](stream)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(u.Offers, func(o sched.Offer) bool { return !o.Have.Valid() || !o.Coming.Valid() }) {
			return wire.ErrMalformed
		}
		if !u.More {
			stream.Patience = 0 // from now on, silence means no news
		}
		for _, id := range u.Pullers[:min(len(u.Pullers), maxPullers)] {
			p.search.suggest(id)
		}
		p.post(func() {
			if ctx.Err() == nil {
				s.hear(u)
			}
		})
	}
}

func (s *source) hear(u update) {
	p := s.pull
	for _, offer := range u.Offers {
		if p.wanted[offer.Page] {
			s.route.Offer(offer)
		}
	}
	s.due, s.rivals = true, max(s.rivals, len(u.Pullers))
	if !u.More {
		s.answered, s.pulling, s.busy = true, u.Pulling, u.Busy
	}
	if p.stall != nil && (u.Pulling || len(u.Pullers) > 0) {
		p.plan.Swarm = true
	}
}

// mayHelp reports whether it is worth waiting for this source.
func (s *source) mayHelp() bool {
	if s.ctx == nil {
		return len(s.bad) < maxBadFiles
	}
	return !s.answered || s.pulling || s.busy || s.pull.plan.Useful(s.route)
}

// fail drops the source, unless that has happened since ctx was its own. Its spans return to the
// plan as its workers end, and it is tried again later.
func (s *source) fail(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	s.down()
	s.failures++
	s.retry = time.Now().Add(bell.Backoff(s.failures, 30*time.Second) / 2)
	bad, lied := errors.AsType[*badChunkError](err)
	switch {
	case lied:
		s.distrust(bad)
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = errors.New("it stalled")
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("it hung up")
	}
	if s.trouble = err; !lied {
		s.pull.engine.log.Info("dropped a source", "site", s.name, "dataset", s.pull.name, "reason", err)
		s.pull.engine.lanes.reset(s.id)
	}
}

func (s *source) distrust(bad *badChunkError) {
	if s.bad == nil {
		s.bad = map[string]int{}
	}
	refused := ranges.New(bad.number, bad.number+1)
	if s.bad[bad.Path]++; s.bad[bad.Path] == 1 {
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
	s.ctx, s.answered, s.pulling, s.busy = nil, false, false, false
	s.route.Withdraw()
	s.pull.stir()
}

// release hands back the lanes that owe nothing, before the pull ends and closes the others.
func (s *source) release() {
	for _, w := range s.workers {
		if len(w.spans) == 0 {
			w.retire()
		}
	}
	if e := s.pull.engine; s.id != e.host.ID() {
		e.lanes.remember(s.id, s.route.Pace)
	}
}

// spans counts what the source's workers have yet to end.
func (s *source) spans() (n int) {
	for _, w := range s.workers {
		n += len(w.spans)
	}
	return n
}

// dispatch opens the lanes that the source deserves, and fills them to its budget.
func (s *source) dispatch(now time.Time) {
	if s.ctx == nil {
		return
	}
	plan := s.pull.plan
	if !s.engaged {
		if s.engaged = plan.Useful(s.route); !s.engaged {
			return
		}
		s.route.Divide(max(plan.Offering(), 1+s.rivals))
	}
	_, chunks, left := plan.Size()
	deserved := int(min(int64(s.route.Lanes), chunks, 1+max(left/laneWorth, chunks/sched.MaxSpanFiles)))
	active := slices.DeleteFunc(slices.Clone(s.workers), func(w *worker) bool { return w.retired || w.ctx != s.ctx })
	if len(active) < deserved && plan.Useful(s.route) {
		for range deserved - len(active) {
			s.workers = append(s.workers, startWorker(s))
		}
	}
	for len(active) > s.route.Lanes {
		active[len(active)-1].retire()
		active = active[:len(active)-1]
	}
	open := slices.DeleteFunc(slices.Clone(active), func(w *worker) bool { return w.lane == nil })
	for len(open) > 0 {
		best := slices.MinFunc(open, func(a, b *worker) int { return cmp.Compare(a.load(), b.load()) })
		// Lanes that are still being dialled keep their share of the budget.
		budget := plan.Budget(s.route) * int64(len(open)) / int64(len(active))
		if s.saturated = s.route.Load() >= budget || best.full(); s.saturated {
			return
		}
		span := plan.Next(s.route, plan.SpanBytes(s.route), len(best.spans) == 0, now)
		if span == nil {
			return
		}
		best.assign(span, s.pull.sections[span.Section])
		s.pull.announce(span.Section.Page.ID, nil)
	}
}

func (s *source) tick(now time.Time, elapsed time.Duration) {
	var bytes int64
	for _, w := range s.workers {
		bytes += w.measure()
		if w.lane != nil && len(w.spans) == 0 && now.Sub(w.lastUsed) > laneIdle {
			w.retire()
		}
	}
	if bytes > 0 {
		s.lastBytes = now
	}
	if bytes > 0 || s.route.Load() > 0 {
		s.route.Observe(bytes, elapsed, s.saturated)
	}
	if s.ctx == nil && len(s.bad) < maxBadFiles && now.After(s.retry) {
		s.watch()
	}
}
