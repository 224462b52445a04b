package pull

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// A worker drives one lane. It has two goroutines: one sends the requests, and the other reads the responses.
type worker struct {
	source      *source
	ctx         context.Context  // the source's context from when the worker started
	requests    chan spanRequest // the spans that have been assigned and not sent; closed by retire
	retiredIdle chan struct{}    // closed if the worker was retired with no open span

	// The remaining fields belong to the pull's goroutine.
	lane     *p2p.Lane     // nil until the lane is open
	spans    []*sched.Span // the open spans, in the order of their requests
	measured int64         // lane.Received at the last measurement
	lastUsed time.Time
	retired  bool
}

// A spanRequest is a span that has been assigned to a worker.
type spanRequest struct {
	span        *sched.Span
	section     *section
	bytes       int64
	reservation *link.Reservation // set once the request has been sent
}

func startWorker(s *source) *worker {
	w := &worker{
		source:      s,
		ctx:         s.ctx,
		requests:    make(chan spanRequest, protocol.MaxOpenSpans),
		retiredIdle: make(chan struct{}),
	}
	s.pull.tasks.Go(func() {
		err := w.run()
		s.pull.post(func() { w.ended(err) })
	})
	return w
}

// load returns about how many bytes the worker's open spans still lack.
func (w *worker) load() (bytes int64) {
	for _, span := range w.spans {
		bytes += span.Outstanding + 1 // The extra byte spreads spans of empty files over the workers too.
	}
	return bytes
}

// full reports whether the worker can take no more spans. It counts the unsent requests too. Otherwise a peer that
// responds without reading the requests could fill their channel, and block the pull's goroutine in assign.
func (w *worker) full() bool { return max(len(w.spans), len(w.requests)) == protocol.MaxOpenSpans }

func (w *worker) assign(span *sched.Span, s *section) {
	w.spans = append(w.spans, span)
	w.requests <- spanRequest{span: span, section: s, bytes: span.Outstanding}
}

// retire lets the worker end once its open spans have arrived.
func (w *worker) retire() {
	if w.retired {
		return
	}
	w.retired = true
	if len(w.spans) == 0 {
		close(w.retiredIdle)
	}
	close(w.requests)
}

// measure returns the bytes that have arrived on the lane since the last call.
func (w *worker) measure() int64 {
	if w.lane == nil {
		return 0
	}
	before := w.measured
	w.measured = w.lane.Received()
	return w.measured - before
}

// ended removes a worker whose goroutines have ended, and returns its open spans to the plan.
func (w *worker) ended(err error) {
	s := w.source
	for _, span := range w.spans {
		s.pull.plan.EndSpan(span)
	}
	s.pull.redispatchAll()
	s.workers = slices.DeleteFunc(s.workers, func(other *worker) bool { return other == w })
	if err != nil {
		s.fail(w.ctx, err)
	}
}

// The methods below run on the worker's own goroutines.

// run opens a lane, and fetches spans on it until the worker is retired, the source goes down or the lane fails.
func (w *worker) run() error {
	lane, reused, err := w.source.takeLane(w.ctx)
	if err != nil {
		return err
	}
	receivedBefore := lane.Received()
	w.source.pull.post(func() {
		w.lane = lane
		w.measured = receivedBefore
		w.lastUsed = time.Now()
		w.source.needsDispatch = true
	})

	// Closing the lane is the only way to interrupt a read. An idle worker is not reading, and keeps its lane.
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	cancelClose := context.AfterFunc(ctx, func() {
		if !w.wasRetiredIdle() {
			_ = lane.Close()
		}
	})

	sent := make(chan spanRequest, protocol.MaxOpenSpans)
	var sendErr error
	go func() {
		defer close(sent)
		sendErr = w.sendRequests(ctx, lane, sent)
	}()
	err = w.readResponses(lane, sent, cancel)

	if err == nil {
		undisturbed := cancelClose() && ctx.Err() == nil
		if undisturbed || w.wasRetiredIdle() {
			w.source.returnLane(lane)
			return sendErr
		}
	}
	_ = lane.Close()

	diedWhileIdle := reused && lane.Received() == receivedBefore && !errors.Is(err, os.ErrDeadlineExceeded)
	if diedWhileIdle {
		return nil // That says nothing about the source, which will start another worker.
	}
	return err
}

// sendRequests sends each assigned span's request once this site's link admits it, and passes the span on to sent. It
// stops when the worker is retired, when ctx ends, or with an error when the link refuses a span.
func (w *worker) sendRequests(ctx context.Context, lane *p2p.Lane, sent chan<- spanRequest) error {
	s := w.source
	header := s.pull.header()
	header.Ahead = s.path[1:]

	for {
		request, ok := receiveFrom(ctx, w.requests)
		if !ok {
			return nil
		}
		message := protocol.SpanRequest{
			RouteHeader: header,
			Page:        request.section.page.ID,
			Chunks:      request.span.Chunks,
			Duplicate:   request.span.Duplicate,
		}
		reservation, err := lanes.Request(ctx, lane, s.link, s.pull.work, message, request.bytes)
		if err != nil {
			return err
		}
		request.reservation = reservation
		sent <- request
	}
}

// readResponses reads the response to each request that has been sent, until sent is closed. After an error it calls
// stopSending, and only leaves the reservations of the remaining requests.
func (w *worker) readResponses(lane *p2p.Lane, sent <-chan spanRequest, stopSending func()) (err error) {
	for request := range sent {
		if err == nil {
			receiver := &spanReceiver{worker: w, spanRequest: request}
			err = receiver.receive(lane)
			if err != nil {
				stopSending()
			}
		}
		request.reservation.Release()
	}
	return err
}

func (w *worker) wasRetiredIdle() bool {
	select {
	case <-w.retiredIdle:
		return true
	default:
		return false
	}
}
