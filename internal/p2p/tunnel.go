package p2p

import (
	"context"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/protocol"
)

// A tunnel carries the same handshake as the port does, from one end of a route to the other.
const tunnelProtocol = "/ferry/tunnel/1"

// OpenSealed is Open through the hops of a route, which can neither read what passes nor pose as
// either end.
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
	return &Stream{s.peer, StallTimeout, outer.stream, s, func() { _ = s.socket.Close() }, nil}, nil
}

func (h *Host) serveTunnel(outer *Stream) error {
	raw := streamConn{outer}
	leave := h.acceptor.trackHandshake(raw)
	s, _, err := h.acceptor.handshake(raw, true)
	leave()
	if s == nil {
		return err
	}
	defer s.socket.Close()
	inner := &Stream{s.peer, StallTimeout, outer.stream, s, func() {}, h.arriving}
	if err == nil && s.serve != nil {
		if err := s.serve(inner); err != nil {
			return err
		}
	}
	// Closing would discard what is still on its way, so the one who asked hangs up first.
	inner.Timeout = StallTimeout
	_, _ = io.CopyN(io.Discard, inner, 1)
	return err
}

// answerTunnelledHello allows a join, or a member's call, and nothing that would carry bulk data unseen.
func (d *acceptor) answerTunnelledHello(s *session, theirs hello) (mine hello, err error) {
	if theirs.Purpose == forJoin {
		return d.answerHello(s, theirs)
	}
	if theirs.Purpose != forCall {
		return mine, fmt.Errorf("a tunnel cannot carry a connection of kind %d", theirs.Purpose)
	}
	if err := d.host.admit(s, theirs); err != nil {
		return mine, err
	}
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	s.serve = d.host.sealed[protocol.ID(theirs.Body)]
	if s.serve == nil {
		return mine, fmt.Errorf("this node does not answer %.100q through a tunnel", theirs.Body)
	}
	return hello{Purpose: forCall, Chain: d.host.members.Credentials()}, nil
}

// HandleSealed is Handle for a protocol that can also be opened with OpenSealed.
func (h *Host) HandleSealed(proto protocol.ID, serve func(*Stream) error) {
	h.Handle(proto, serve)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sealed[proto] = serve
}
