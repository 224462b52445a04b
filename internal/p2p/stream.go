package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/ferrymesh/ferry/internal/wire"
)

// StallTimeout is how long a peer that owes bytes may send none.
const StallTimeout = 10 * time.Second

// A Stream is a libp2p stream on which no read or write waits for ever.
type Stream struct {
	// Peer is the member at the other end.
	Peer peer.ID
	// Timeout bounds each read; zero lifts the bound.
	Timeout time.Duration

	stream   network.Stream
	data     io.ReadWriteCloser
	stop     func()
	arriving *budget // nil unless the other end has opened it
}

// Open starts a stream to a member, dialling if need be. It is reset when ctx ends.
func (h *Host) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*Stream, error) {
	if err := h.Reach(ctx, id); err != nil {
		return nil, err
	}
	// Going beneath the host saves the round trip in which it waits for identify.
	stream, err := h.swarm.NewStream(network.WithNoDial(ctx, "just dialled"), id)
	if err != nil {
		return nil, err
	}
	release, stop := h.protect(stream), context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return &Stream{id, StallTimeout, stream, multistream.NewMSSelect(stream, proto), func() { stop(); release() }, nil}, nil
}

// OverloadTimeout is how long it is worth asking again of a member that is [Host.Overloaded], if no other can help.
const OverloadTimeout = 45 * time.Second

// Overloaded reports whether an error is only that a member, which is there, has taken too long.
func (h *Host) Overloaded(id peer.ID, err error) bool {
	late, is := errors.AsType[net.Error](err)
	return errors.Is(err, errHandshakeTimeout) || is && late.Timeout() && h.Connected(id)
}

// protect shields a stream's connection from the connection manager.
func (h *Host) protect(stream network.Stream) (release func()) {
	id, tag := stream.Conn().RemotePeer(), stream.ID()
	h.ConnManager().Protect(id, tag)
	return func() { h.ConnManager().Unprotect(id, tag) }
}

// Handle serves a protocol. A stream whose handler fails is reset.
func (h *Host) Handle(proto protocol.ID, serve func(*Stream) error) {
	h.SetStreamHandler(proto, func(stream network.Stream) {
		defer h.protect(stream)()
		s := &Stream{stream.Conn().RemotePeer(), StallTimeout, stream, stream, func() {}, h.arriving}
		release, err := h.served.take(s.Peer, 1)
		if err == nil {
			defer release()
			err = serve(s)
		}
		if err != nil {
			h.log.Debug("a request failed", "protocol", proto, "peer", s.Peer, "error", err)
			_ = stream.Reset()
			return
		}
		_ = stream.Close()
	})
}

func (s *Stream) Read(p []byte) (int, error) {
	_ = s.stream.SetReadDeadline(deadline(s.Timeout))
	return s.data.Read(p)
}

func (s *Stream) Write(p []byte) (int, error) {
	_ = s.stream.SetWriteDeadline(deadline(sendTimeout))
	return s.data.Write(p)
}

// Reserve implements [wire.Reserver].
func (s *Stream) Reserve(bytes int) (release func(), _ error) {
	if s.arriving == nil {
		return func() {}, nil
	}
	return s.arriving.take(s.Peer, bytes)
}

// Interrupt ends reads and writes from another goroutine.
func (s *Stream) Interrupt() { _ = s.stream.Reset() }

// Close abandons the stream. Whoever opened it calls this, having read what it wanted.
func (s *Stream) Close() error {
	s.stop()
	return s.stream.Reset()
}

// Call sends one request on a stream of its own, and returns the one reply.
func Call[Reply, Request any](ctx context.Context, h *Host, route Route, proto protocol.ID, request Request) (reply Reply, err error) {
	stream, err := h.OpenRoute(ctx, route, proto)
	if err != nil {
		return reply, err
	}
	return Ask[Reply](stream, request)
}

// Ask is Call on a stream that is open, which it closes.
func Ask[Reply, Request any](stream *Stream, request Request) (reply Reply, err error) {
	defer stream.Close()
	if err := wire.Send(stream, request); err != nil {
		return reply, err
	}
	return wire.Receive[Reply](stream)
}

// Answer makes a handler for the other end of Call.
func Answer[Request, Reply any](answer func(from peer.ID, request Request) (Reply, error)) func(*Stream) error {
	return func(s *Stream) error {
		request, err := wire.Receive[Request](s)
		if err != nil {
			return err
		}
		reply, err := answer(s.Peer, request)
		if err != nil {
			return err
		}
		return wire.Send(s, reply)
	}
}

func deadline(timeout time.Duration) time.Time {
	if timeout == 0 {
		return time.Time{}
	}
	return time.Now().Add(timeout)
}
