package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sort"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// maxQueued is the most spans under way on one lane.
const maxQueued = 64

// A badChunk is bytes that do not hash to what was published.
type badChunk struct{ manifest.Item }

func (b *badChunk) Error() string { return fmt.Sprintf("its copy of %q is damaged", b.Path) }

// A worker drives one lane: one goroutine sends requests, and another takes the answers.
type worker struct {
	source   *source
	ctx      context.Context
	requests chan spanRequest
	orders   chan order
	spare    chan struct{} // closed if the lane is to be kept even though ctx ends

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
}

func startWorker(s *source) *worker {
	w := &worker{
		source: s, ctx: s.ctx, spare: make(chan struct{}),
		requests: make(chan spanRequest, maxQueued), orders: make(chan order, maxQueued),
	}
	s.pull.work.Go(func() {
		err := w.run()
		if isWriteError(err) {
			s.pull.fail(err)
		}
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

func (w *worker) assign(span *sched.Span, s *section) {
	w.spans = append(w.spans, span)
	w.requests <- spanRequest{w.source.pull.name, s.page.ID, span.Chunks}
	w.orders <- order{span, s}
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
	close(w.requests)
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
	p.post(func() { w.lane, w.counted, w.lastUsed = lane, before, time.Now() })

	ctx, stop := context.WithCancel(w.ctx)
	defer stop()
	interrupt := context.AfterFunc(ctx, func() {
		if !w.spared() {
			_ = lane.Close()
		}
	})
	asked := make(chan struct{})
	go func() {
		defer close(asked)
		for request, ok := next(ctx, w.requests); ok; request, ok = next(ctx, w.requests) {
			if wire.Send(lane, request) != nil {
				return // the answers fail too, and say why
			}
		}
	}()
	err = lane.Receive(func() error {
		for o, ok := next(ctx, w.orders); ok; o, ok = next(ctx, w.orders) {
			if err := w.receive(lane, o); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && (interrupt() || w.spared()) && (ctx.Err() == nil || w.spared()) {
		<-asked
		w.source.keep(lane)
		return nil
	}
	stop()
	_ = lane.Close()
	<-asked
	if reused && lane.Received() == before && !errors.Is(err, os.ErrDeadlineExceeded) {
		return nil // it died while it was idle, which says nothing about the source
	}
	return err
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

// A receipt gathers what one span has brought since the pull was last told.
type receipt struct {
	got, declined ranges.Set
	written, read int64
}

// receive takes the answer to one span.
func (w *worker) receive(lane *p2p.Lane, o order) (err error) {
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	var r receipt
	defer func() { w.report(o.span, &r, err == nil) }()

	span, targets := o.span.Chunks, o.section.targets
	targets = targets[sort.Search(len(targets), func(i int) bool { return targets[i].chunks().Hi > span.Lo }):]
	for ; len(targets) > 0 && targets[0].chunks().Lo < span.Hi; targets = targets[1:] {
		t := targets[0]
		writer := t.writer()
		for n := max(span.Lo, t.chunks().Lo); n < min(span.Hi, t.chunks().Hi) && err == nil; n++ {
			if r.written >= chunk.Size {
				w.report(o.span, &r, false)
			}
			err = receiveChunk(lane, t, n, buffer, writer, &r)
		}
		if closeErr := writer.Close(); closeErr != nil {
			return writeError{closeErr}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func receiveChunk(lane io.Reader, t *target, number int64, buffer *chunk.Buffer, writer chunkWriter, r *receipt) error {
	if _, err := io.ReadFull(lane, buffer[:1]); err != nil {
		return err
	}
	this, index := ranges.New(number, number+1), number-t.Chunks.Lo
	switch buffer[0] {
	case present:
	case absent:
		r.declined = r.declined.Append(this)
		return nil
	default:
		return wire.ErrMalformed
	}
	data := buffer[:chunk.Len(t.Size, index)]
	if _, err := io.ReadFull(lane, data); err != nil {
		return err
	}
	r.read += int64(len(data))
	if chunk.Value(data, t.Size, index) != t.values[index-t.first] {
		return &badChunk{t.Item}
	}
	if t.taken[index-t.first].Swap(true) {
		return nil
	}
	if err := writer.Write(index, data); err != nil {
		return writeError{err}
	}
	r.got, r.written = r.got.Append(this), r.written+int64(len(data))
	return nil
}

// report passes a receipt to the pull, and empties it.
func (w *worker) report(span *sched.Span, r *receipt, whole bool) {
	s, p, news := w.source, w.source.pull, *r
	*r = receipt{}
	if s.id == p.engine.host.ID() {
		news.read = 0
	}
	p.engine.lanes.link(s.id).received.Add(news.read)
	p.tracker.update(func(now *Progress) { now.Bytes, now.Fetched = now.Bytes+news.written, now.Fetched+news.read })
	p.post(func() {
		if len(news.declined) > 0 {
			s.route.Refuse(span.Section.Page.ID, news.declined)
			s.trouble = errors.New("some of its files have changed or gone")
		}
		if p.got(span, news.got); len(news.got) > 0 {
			s.failures = 0
		}
		if whole {
			w.spans, w.lastUsed = w.spans[1:], time.Now()
			p.plan.End(span)
		}
	})
}
