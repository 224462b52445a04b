package p2p

import (
	"context"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/protocol"
)

// tunnelProtocol carries a tunnel: a stream along a route, on which the two ends run the same TLS handshake and hellos
// as on a direct connection.
const tunnelProtocol = "/ferry/tunnel/1"

// OpenSealed opens a stream to the member at the end of a route, through a tunnel. The hops can neither read the stream
// nor pose as either end. The member must have set the protocol's handler with HandleSealed.
func (h *Host) OpenSealed(ctx context.Context, route Route, proto protocol.ID) (*Stream, error) {
	if route.Direct() {
		return h.Open(ctx, route[0], proto)
	}
	outer, err := h.OpenRoute(ctx, route, tunnelProtocol)
	if err != nil {
		return nil, err
	}

	mine := hello{Purpose: forCall, Chain: h.members.Credentials(), Body: []byte(proto)}
	s, theirs, err := h.dialer.handshake(ctx, streamConn{outer}, route.End(), mine)
	if err != nil {
		return nil, err
	}
	s.tunnelled = true
	if err := h.admit(s, theirs); err != nil {
		_ = s.socket.Close()
		return nil, err
	}

	return &Stream{
		Peer:    s.peer,
		Timeout: StallTimeout,
		stream:  outer.stream,
		data:    s,
		onClose: func() { _ = s.socket.Close() },
	}, nil
}

// serveTunnel is the far end of a tunnel. It runs the handshake, and then the handler of the requested protocol.
func (h *Host) serveTunnel(outer *Stream) error {
	raw := streamConn{outer}
	done := h.acceptor.trackHandshake(raw)
	s, _, handshakeErr := h.acceptor.handshake(raw, true)
	done()
	if s == nil {
		return handshakeErr
	}
	defer s.socket.Close()

	inner := h.incomingStream(s.peer, outer.stream, s)
	if handshakeErr == nil && s.serve != nil {
		if err := s.serve(inner); err != nil {
			return err
		}
	}

	// Closing now would discard the reply or refusal that is still on its way, so wait for the requester to hang up.
	inner.Timeout = StallTimeout
	_, _ = io.CopyN(io.Discard, inner, 1)
	return handshakeErr
}

// answerTunnelledHello is answerHello for a tunnel. It allows only a join, or a member's call of a sealed protocol.
// A lane is refused, because its bulk data would bypass the limits that the hops have set on their links.
func (a *acceptor) answerTunnelledHello(s *session, theirs hello) (hello, error) {
	if theirs.Purpose == forJoin {
		return a.answerHello(s, theirs)
	}
	if theirs.Purpose != forCall {
		return hello{}, fmt.Errorf("a tunnel cannot carry a connection of kind %d", theirs.Purpose)
	}
	if err := a.host.admit(s, theirs); err != nil {
		return hello{}, err
	}

	a.host.mu.Lock()
	s.serve = a.host.sealed[protocol.ID(theirs.Body)]
	a.host.mu.Unlock()
	if s.serve == nil {
		return hello{}, fmt.Errorf("this node does not answer %.100q through a tunnel", theirs.Body)
	}
	return hello{Purpose: forCall, Chain: a.host.members.Credentials()}, nil
}

// HandleSealed is Handle for a protocol that can also be opened with OpenSealed.
func (h *Host) HandleSealed(proto protocol.ID, serve func(*Stream) error) {
	h.Handle(proto, serve)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sealed[proto] = serve
}
