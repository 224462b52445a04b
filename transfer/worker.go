package transfer

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// maxQueued is the most spans under way on one lane.
const maxQueued = 64

// A worker drives one lane: one goroutine sends requests, and another takes the answers.
type worker struct {
	source *source
	ctx    context.Context
	orders chan order
	spare  chan struct{} // closed if the lane is to be kept even though ctx ends

	// These belong to the pull's goroutine.
	lane     *p2p.Lane // nil until it is open
	spans    []*sched.Span
	counted  int64
	lastUsed time.Time
	retired  bool
}

type order struct {
	span    *sched.Span
	section *section
	bytes   int64
	ticket  *link.Ticket // once it has been asked for
}

func startWorker(s *source) *worker {
	w := &worker{source: s, ctx: s.ctx, spare: make(chan struct{}), orders: make(chan order, maxQueued)}
	s.pull.work.Go(func() {
		err := w.run()
		s.pull.post(func() { w.ended(err) })
	})
	return w
}

func (w *worker) load() (bytes int64) {
	for _, span := range w.spans {
		bytes += span.Owed + 1 // so that empty files spread too
	}
	return bytes
}

// full also counts unsent requests, lest a peer that answers without reading them block the pull.
func (w *worker) full() bool { return max(len(w.spans), len(w.orders)) == maxQueued }

func (w *worker) assign(span *sched.Span, s *section) {
	w.spans = append(w.spans, span)
	w.orders <- order{span: span, section: s, bytes: span.Owed}
}

// retire lets the worker end once it has what it asked for.
func (w *worker) retire() {
	if w.retired {
		return
	}
	w.retired = true
	if len(w.spans) == 0 {
		close(w.spare)
	}
	close(w.orders)
}

// measure returns the bytes that have arrived since it was last called.
func (w *worker) measure() int64 {
	if w.lane == nil {
		return 0
	}
	before := w.counted
	w.counted = w.lane.Received()
	return w.counted - before
}

func (w *worker) ended(err error) {
	s := w.source
	for _, span := range w.spans {
		s.pull.plan.End(span)
	}
	s.pull.stir()
	s.workers = slices.DeleteFunc(s.workers, func(other *worker) bool { return other == w })
	if err != nil {
		s.fail(w.ctx, err)
	}
}

func (w *worker) run() error {
	p := w.source.pull
	lane, reused, err := w.source.dial(w.ctx)
	if err != nil {
		return err
	}
	before := lane.Received()
	p.post(func() { w.lane, w.counted, w.lastUsed, w.source.due = lane, before, time.Now(), true })

	ctx, stop := context.WithCancel(w.ctx)
	defer stop()
	interrupt := context.AfterFunc(ctx, func() {
		if !w.spared() {
			_ = lane.Close()
		}
	})
	asked := make(chan order, maxQueued)
	var refusal error
	go func() {
		defer close(asked)
		refusal = w.ask(ctx, lane, asked)
	}()
	for o := range asked {
		if err == nil {
			if err = (&receipt{worker: w, order: o}).receive(lane); err != nil {
				stop()
			}
		}
		o.ticket.Leave()
	}
	if err == nil && (interrupt() || w.spared()) && (ctx.Err() == nil || w.spared()) {
		w.source.keep(lane)
		return refusal
	}
	_ = lane.Close()
	if reused && lane.Received() == before && !errors.Is(err, os.ErrDeadlineExceeded) {
		return nil // it died while it was idle, which says nothing about the source
	}
	return err
}

// ask sends the orders as the link admits them, and returns the obstacle if it will not.
func (w *worker) ask(ctx context.Context, lane *p2p.Lane, asked chan<- order) (err error) {
	s, p := w.source, w.source.pull
	request := spanRequest{heading: p.heading()}
	request.Ahead = s.path[1:]
	for o, ok := next(ctx, w.orders); ok; o, ok = next(ctx, w.orders) {
		request.Page, request.Chunks, request.Again = o.section.page.ID, o.span.Chunks, o.span.Again
		if o.ticket, err = ask(ctx, lane, s.way, p.claim.work, request, o.bytes); err != nil {
			return err
		}
		asked <- o
	}
	return nil
}

func (w *worker) spared() bool {
	select {
	case <-w.spare:
		return true
	default:
		return false
	}
}

func next[T any](ctx context.Context, from <-chan T) (value T, ok bool) {
	select {
	case value, ok = <-from:
	case <-ctx.Done():
	}
	return value, ok
}
