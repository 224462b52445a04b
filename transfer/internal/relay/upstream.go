package relay

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// An upstream is the lane on which a session fetches spans from the next site. The session sends the requests, and a
// goroutine of the upstream's own reads the responses.
type upstream struct {
	lane     *p2p.Lane
	expected chan expectedResponse // in the order of the requests
	open     atomic.Int64          // the requests whose responses have not been read
	broken   atomic.Bool
	lastUsed time.Time
}

// An expectedResponse stands for a request that has been sent upstream.
type expectedResponse struct {
	handler     responseHandler
	reservation *link.Reservation
}

// A responseHandler consumes one response from upstream.
type responseHandler interface {
	// read reads the whole response from the lane, and counts its bytes on the reservation.
	read(*p2p.Lane, *link.Reservation) error
	// fail is called after read has failed, or instead of read if the lane broke earlier.
	fail(error)
}

// usableFor reports whether the lane can carry another request to the given site.
func (u *upstream) usableFor(next peer.ID) bool {
	expired := u.open.Load() == 0 && time.Since(u.lastUsed) > lanes.IdleTimeout
	return u.lane.Peer == next && !u.broken.Load() && !expired
}

// request asks the next site on a span's route for some of the span's chunks. The handler gets the response.
func (s *Session) request(span Span, chunks ranges.Range, handler responseHandler) error {
	next := span.Request.Ahead[0]
	u, err := s.upstreamTo(next)
	if err != nil {
		return err
	}

	request := *span.Request
	request.RouteHeader = request.Forwarded(s.downstream)
	request.Chunks = chunks

	u.open.Add(1)
	in := s.options.Lanes.Link(next).In
	reservation, err := lanes.Request(s.ctx, u.lane, in, span.Work, request, span.Page.Bytes(chunks))
	if err != nil {
		u.open.Add(-1)
		return err
	}
	u.lastUsed = time.Now()
	u.expected <- expectedResponse{handler, reservation}
	return nil
}

// upstreamTo returns the session's upstream if it can be used for the next site, and otherwise replaces it.
func (s *Session) upstreamTo(next peer.ID) (*upstream, error) {
	if s.upstream != nil && s.upstream.usableFor(next) {
		return s.upstream, nil
	}
	s.ReleaseUpstream()

	lane, _, err := s.options.Lanes.Take(s.ctx, next)
	if err != nil {
		if s.ctx.Err() == nil {
			s.options.Lanes.CountFailure(next, err)
		}
		return nil, s.explain(next, err)
	}

	u := &upstream{lane: lane, expected: make(chan expectedResponse, protocol.MaxOpenSpans)}
	s.upstream = u
	s.readers.Go(func() { s.readResponses(u) })
	return u, nil
}

// ReleaseUpstream gives up the session's upstream lane, if it has one. The lane returns to the pool once the responses
// to its open requests have been read.
func (s *Session) ReleaseUpstream() {
	if s.upstream != nil {
		close(s.upstream.expected)
		s.upstream = nil
	}
}

// readResponses hands each response on an upstream lane to its handler, until the upstream is released. The first
// error breaks the lane, and fails all later responses too.
func (s *Session) readResponses(u *upstream) {
	var err error
	for response := range u.expected {
		if err == nil {
			err = s.readResponse(u, response)
		}
		if err != nil {
			response.handler.fail(s.explain(u.lane.Peer, err))
		}
		response.reservation.Release()
		u.open.Add(-1)
	}

	if err == nil {
		s.options.Lanes.Put(u.lane)
	}
}

// readResponse runs the handler of one response, and closes the lane if that fails or the session ends meanwhile.
func (s *Session) readResponse(u *upstream, response expectedResponse) error {
	cancelClose := context.AfterFunc(s.ctx, func() { _ = u.lane.Close() })
	err := response.handler.read(u.lane, response.reservation)
	if !cancelClose() {
		err = errAbandoned
	}
	if err == nil {
		return nil
	}

	u.broken.Store(true)
	_ = u.lane.Close()
	if protocol.RefusalOf(err) == nil && !isLocalFailure(err) {
		s.options.Lanes.CloseIdle(u.lane.Peer)
		s.options.Lanes.CountFailure(u.lane.Peer, err)
	}
	return err
}
