package serve

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/relay"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// A serverConn is the serving end of one lane. It has two goroutines. The reader reads requests ahead and plans them,
// which queues them on the link and sends relayed requests upstream. The writer responds to the requests in order.
type serverConn struct {
	server  *Server
	options *Options
	lane    *p2p.Lane
	out     *link.Direction // from this site to the lane's peer

	ctx    context.Context
	hangUp context.CancelCauseFunc
	tasks  sync.WaitGroup // the reader, and any hashing of a file

	relay  *relay.Session  // used by the reader
	writer *responseWriter // used by the writer
}

// A call is one span request, from when it is read until it is answered.
type call struct {
	protocol.SpanRequest
	work link.Work

	// planned is closed once the reader has set the remaining fields. If both page and refusal are nil then, this site
	// does not know the span.
	planned     chan struct{}
	page        *manifest.Page
	refusal     error
	reservation *link.Reservation // the span's place in the link's queue
	meter       *meter            // nil if this site is serving itself
	relayed     relay.Responder   // nil unless the span comes from another site
}

func newServerConn(s *Server, lane *p2p.Lane) *serverConn {
	ctx, hangUp := context.WithCancelCause(s.options.Tasks.Context())
	return &serverConn{
		server:  s,
		options: &s.options,
		lane:    lane,
		out:     s.options.Lanes.Link(lane.Peer).Out,
		ctx:     ctx,
		hangUp:  hangUp,
		relay:   s.options.Relay.NewSession(ctx, lane.Peer),
		writer:  &responseWriter{Sender: lane.Sender(), ctx: ctx},
	}
}

// serve runs the reader and the writer until either stops. It then closes the lane, and returns the reason.
func (c *serverConn) serve() error {
	calls := make(chan *call, protocol.MaxOpenSpans)
	c.lane.SetReadTimeout(0) // The writer notices an idle lane.
	c.tasks.Go(func() {
		defer close(calls)
		defer c.relay.ReleaseUpstream()
		c.hangUp(c.readRequests(calls))
	})
	c.hangUp(c.writeResponses(calls))

	_ = c.lane.Close()
	for unanswered := range calls {
		unanswered.end(context.Cause(c.ctx))
	}
	c.tasks.Wait()
	c.relay.Wait()
	return context.Cause(c.ctx)
}

// readRequests is the reader's loop.
func (c *serverConn) readRequests(calls chan<- *call) error {
	tcpBuffer := 0
	for {
		next, err := c.readRequest()
		if err != nil {
			return err
		}
		if size := c.out.Rules().TCPBuffer; size != tcpBuffer {
			c.lane.SetBuffers(0, size)
			tcpBuffer = size
		}

		// Planning can take long. The writer gets the call first, so that it can send keep-alives meanwhile.
		select {
		case calls <- next:
		case <-c.ctx.Done():
			return nil
		}
		next.refusal = c.plan(next)
		close(next.planned)
	}
}

// readRequest reads one request, and checks its form.
func (c *serverConn) readRequest() (*call, error) {
	request, err := wire.ReceiveUpTo[protocol.SpanRequest](c.lane, protocol.MaxLaneMessage)
	if err != nil {
		return nil, err
	}
	work, err := c.server.checkHeader(c.lane.Peer, &request.RouteHeader)
	if err != nil {
		return nil, err
	}
	if span := request.Chunks; span.Lo < 0 || span.Hi < span.Lo || span.Len() > sched.MaxSpan {
		return nil, fmt.Errorf("a span must be a valid range within the limit of %d chunks", sched.MaxSpan)
	}
	return &call{SpanRequest: request, work: work, planned: make(chan struct{})}, nil
}

// plan checks access to a call's span, and prepares the response. It returns the reason if the span is refused.
func (c *serverConn) plan(call *call) error {
	if call.Chunks.Len() == 0 { // The request is a keep-alive.
		return nil
	}
	if refusal := c.server.accessRefusal(c.lane.Peer, call.RouteHeader); refusal != nil {
		return refusal
	}
	if len(call.Ahead) > 0 {
		return c.planRelay(call)
	}
	c.relay.ReleaseUpstream()
	return c.enqueue(call)
}

// planRelay queues a call on the link, and requests its span from the next site on the route.
func (c *serverConn) planRelay(call *call) (err error) {
	if err := c.relay.Prepare(&call.SpanRequest); err != nil {
		return err
	}
	if err := c.enqueue(call); err != nil {
		return err
	}
	if call.page == nil {
		return nil
	}

	call.relayed, err = c.relay.Fetch(relay.Span{
		Request: &call.SpanRequest,
		Page:    call.page,
		Work:    call.work,
		Meter:   call,
	})
	return err
}

// enqueue queues a call on the link. It leaves call.page nil if this site does not know the span.
func (c *serverConn) enqueue(call *call) error {
	page, _ := c.options.Catalog.Page(call.Dataset, call.Page)
	if page == nil || call.Chunks.Hi > page.All().Hi {
		return nil
	}
	reservation, err := c.out.Reserve(call.work, page.Bytes(call.Chunks))
	if err != nil {
		return err
	}

	call.page = page
	call.reservation = reservation
	call.meter = c.server.meters.startSpan(c.lane.Peer, call.SpanRequest)
	return nil
}

// writeResponses is the writer's loop.
func (c *serverConn) writeResponses(calls <-chan *call) error {
	idle := time.NewTimer(protocol.ServerIdleTimeout)
	defer idle.Stop()
	for {
		select {
		case call, open := <-calls:
			if !open {
				return nil
			}
			respondErr := c.respond(call)
			if err := c.finish(call, respondErr); err != nil {
				return err
			}
			idle.Reset(protocol.ServerIdleTimeout)
		case <-idle.C:
			return errors.New("the lane was idle for too long")
		case <-c.ctx.Done():
			return nil
		}
	}
}

// respond writes the response to a call, once the call is planned and the link lets it use a lane.
func (c *serverConn) respond(call *call) error {
	if err := c.writer.Await(call.planned); err != nil {
		return err
	}
	switch {
	case call.refusal != nil:
		return protocol.InBand(call.refusal)
	case call.Chunks.Len() == 0:
		return nil
	case call.page == nil:
		return c.writer.WriteStatus(protocol.RestAbsent)
	}

	c.writer.reservation = call.reservation
	if err := call.reservation.TakeLane(c.ctx, func() { _ = c.writer.KeepAlive() }); err != nil {
		return protocol.InBand(err)
	}
	if call.relayed != nil {
		return call.relayed.Respond(c.writer)
	}
	return c.sendLocalSpan(call)
}

// finish ends a call, given the result of respond. It returns an error if the lane cannot be used any more.
func (c *serverConn) finish(call *call, err error) error {
	if inBand, ok := errors.AsType[protocol.InBandError](err); ok {
		call.end(inBand.Refusal)
		return c.writer.writeRefusal(inBand.Refusal)
	}

	if err == nil {
		err = c.writer.Flush()
	}
	if err != nil {
		c.hangUp(err) // The reader may still be planning this call, and call.end waits for that.
	}
	call.end(err)
	return err
}

// Sent counts bytes of the call's files that have been sent.
func (c *call) Sent(bytes int64) {
	c.reservation.Moved(bytes)
	c.meter.add(bytes)
}

// end releases everything that planning has acquired for the call. err is why the call failed, or nil.
func (c *call) end(err error) {
	<-c.planned
	if c.relayed != nil {
		c.relayed.Release()
	}
	if c.reservation != nil {
		c.reservation.Release()
		c.meter.endSpan(err)
	}
}
