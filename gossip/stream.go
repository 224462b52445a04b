package gossip

import (
	"context"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// streamTimeout is how long one read or write on a libp2p stream may wait.
const streamTimeout = time.Minute

// A timedStream is a libp2p stream that fails when the peer stalls or a context ends.
// The Service catches up on such streams unless Options.Dial is set.
type timedStream struct {
	stream      network.Stream
	stopWatcher func() bool
}

func newTimedStream(ctx context.Context, stream network.Stream) timedStream {
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return timedStream{stream: stream, stopWatcher: stop}
}

func (t timedStream) Read(p []byte) (int, error) {
	_ = t.stream.SetReadDeadline(time.Now().Add(streamTimeout))
	return t.stream.Read(p)
}

func (t timedStream) Write(p []byte) (int, error) {
	_ = t.stream.SetWriteDeadline(time.Now().Add(streamTimeout))
	return t.stream.Write(p)
}

// Close resets the stream. Nothing is lost by that, because each request has had its response, or has failed.
func (t timedStream) Close() error {
	t.stopWatcher()
	return t.stream.Reset()
}

// openStream opens a stream for catching up with a peer.
func (s *Service) openStream(ctx context.Context, id peer.ID) (io.ReadWriteCloser, error) {
	stream, err := s.options.Host.NewStream(ctx, id, ProtocolID)
	if err != nil {
		return nil, err
	}
	return newTimedStream(ctx, stream), nil
}

// handleStream serves a stream that a peer has opened.
func (s *Service) handleStream(stream network.Stream) {
	conn := newTimedStream(s.ctx, stream)
	defer conn.Close()

	id := stream.Conn().RemotePeer()
	if err := s.Serve(conn, id); err != nil {
		s.options.Log.Debug("could not help a peer to catch up", "peer", id, "reason", err)
	}
}
