package relay

import (
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// A streamedSpan is copied straight from the upstream lane to the downstream lane. It is both a [responseHandler] and
// a [Responder]: when the span's response is next on the upstream lane, read lends that lane to Respond, and waits for
// Respond to finish with it.
type streamedSpan struct {
	Span
	session *Session

	ready chan struct{} // closed once either lane and reservation, or failure, are set
	done  chan error    // the result of Respond, for read to return

	lane        *p2p.Lane
	reservation *link.Reservation
	failure     error
}

func newStreamedSpan(session *Session, span Span) *streamedSpan {
	return &streamedSpan{Span: span, session: session, ready: make(chan struct{}), done: make(chan error, 1)}
}

func (s *streamedSpan) read(lane *p2p.Lane, reservation *link.Reservation) error {
	s.lane = lane
	s.reservation = reservation
	close(s.ready)
	return <-s.done
}

func (s *streamedSpan) fail(err error) {
	if s.lane == nil { // Otherwise Respond has the lane, and meets the error itself.
		s.failure = err
		close(s.ready)
	}
}

// Release implements [Responder]. If Respond has not read the whole response, the upstream lane is closed.
func (s *streamedSpan) Release() {
	select {
	case s.done <- errAbandoned:
	default:
	}
}

// Respond implements [Responder].
func (s *streamedSpan) Respond(w ResponseWriter) error {
	if err := w.Await(s.ready); err != nil {
		return err
	}
	if s.failure != nil {
		return protocol.InBand(s.failure)
	}

	statuses := protocol.StatusReader{Lane: s.lane, OnPending: func() { _ = w.KeepAlive() }}
	for item, chunks := range s.Page.Items(s.Request.Chunks) {
		present, err := statuses.Next()
		if err != nil {
			s.done <- err
			return protocol.InBandError{Refusal: s.session.explain(s.lane.Peer, err)}
		}

		if present {
			err = s.passFile(w, item, chunks)
		} else {
			err = w.WriteStatus(protocol.Absent)
		}
		if err != nil {
			return err
		}
	}
	s.done <- nil
	return nil
}

// passFile copies some chunks of one file from the upstream lane to the downstream lane.
func (s *streamedSpan) passFile(w ResponseWriter, item manifest.Item, chunks ranges.Range) error {
	if err := w.WriteStatus(protocol.Present); err != nil {
		return err
	}
	_, length := content.Extent(item.Size, item.ToFileChunks(chunks))
	if err := s.session.options.Content.Pass(w, s.lane, length); err != nil {
		return err
	}
	s.reservation.Moved(length)
	s.Meter.Sent(length)
	return nil
}
