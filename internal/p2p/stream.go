package p2p

import (
	"context"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/ferrymesh/ferry/internal/wire"
)

// StallTimeout is how long a read waits for a peer that should be sending.
const StallTimeout = 10 * time.Second

// A Stream is a libp2p stream with a timeout on each read and write.
type Stream struct {
	// Peer is the member at the other end. For a stream from OpenRoute, that is the first hop.
	Peer peer.ID
	// Timeout is how long each read may wait. Zero means no limit.
	Timeout time.Duration

	stream   network.Stream     // takes the deadlines, and is reset to end the Stream
	data     io.ReadWriteCloser // stream itself, or a layer on top of it
	onClose  func()
	arriving *budget // limits long incoming messages; nil if this host opened the stream
}

// Open opens a stream to a member, and dials the member if necessary. The stream is reset when ctx ends.
func (h *Host) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*Stream, error) {
	if err := h.Reach(ctx, id); err != nil {
		return nil, err
	}
	// Using the swarm directly saves the round trip in which the libp2p host would wait for its identify protocol.
	stream, err := h.swarm.NewStream(network.WithNoDial(ctx, "just dialled"), id)
	if err != nil {
		return nil, err
	}

	unprotect := h.protect(stream)
	stopWatching := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return &Stream{
		Peer:    id,
		Timeout: StallTimeout,
		stream:  stream,
		data:    multistream.NewMSSelect(stream, proto),
		onClose: func() {
			stopWatching()
			unprotect()
		},
	}, nil
}

// incomingStream returns the Stream with which this host serves a member. Data is stream, or a layer on top of it.
func (h *Host) incomingStream(from peer.ID, stream network.Stream, data io.ReadWriteCloser) *Stream {
	return &Stream{
		Peer:     from,
		Timeout:  StallTimeout,
		stream:   stream,
		data:     data,
		onClose:  func() {},
		arriving: h.arriving,
	}
}

// protect keeps the connection manager from closing a stream's connection, until release is called.
func (h *Host) protect(stream network.Stream) (release func()) {
	id := stream.Conn().RemotePeer()
	tag := stream.ID()
	h.ConnManager().Protect(id, tag)
	return func() { h.ConnManager().Unprotect(id, tag) }
}

// Handle sets the handler of a protocol. The stream is closed when serve returns nil, and reset when it fails.
func (h *Host) Handle(proto protocol.ID, serve func(*Stream) error) {
	h.SetStreamHandler(proto, func(stream network.Stream) {
		unprotect := h.protect(stream)
		defer unprotect()

		from := stream.Conn().RemotePeer()
		fail := func(err error) {
			h.log.Debug("a request failed", "protocol", proto, "peer", from, "error", err)
			_ = stream.Reset()
		}

		release, err := h.served.take(from, 1)
		if err != nil {
			fail(err)
			return
		}
		defer release()

		if err := serve(h.incomingStream(from, stream, stream)); err != nil {
			fail(err)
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

// Interrupt makes the stream's reads and writes fail. It may be called from another goroutine.
func (s *Stream) Interrupt() { _ = s.stream.Reset() }

// Close resets the stream, and discards any bytes that are still on their way. The end that opened the stream calls
// Close when it has read all that it needs.
func (s *Stream) Close() error {
	s.onClose()
	return s.stream.Reset()
}

// Call sends one request to the end of a route, on a new stream, and returns the reply.
func Call[Reply, Request any](
	ctx context.Context, h *Host, route Route, proto protocol.ID, request Request,
) (reply Reply, err error) {
	stream, err := h.OpenRoute(ctx, route, proto)
	if err != nil {
		return reply, err
	}
	return Ask[Reply](stream, request)
}

// Ask sends one request on an open stream, returns the reply, and closes the stream.
func Ask[Reply, Request any](stream *Stream, request Request) (reply Reply, err error) {
	defer stream.Close()
	if err := wire.Send(stream, request); err != nil {
		return reply, err
	}
	return wire.Receive[Reply](stream)
}

// Answer makes a handler that reads one request and sends one reply. It is the counterpart of Call and Ask.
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

// deadline returns the deadline for an operation that starts now. A timeout of zero gives no deadline.
func deadline(timeout time.Duration) time.Time {
	if timeout == 0 {
		return time.Time{}
	}
	return time.Now().Add(timeout)
}
