package p2p

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	p2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/multiformats/go-multiaddr"
)

// maxStreams is the most streams that a peer may have open on one connection.
const maxStreams = 256

// A meshTransport is the host's only libp2p transport. It gives libp2p connections that have passed ferry's handshake.
type meshTransport struct{ host *Host }

func (t meshTransport) Dial(ctx context.Context, to multiaddr.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	s, _, err := t.host.dial(ctx, id, hostPorts([]multiaddr.Multiaddr{to}), hello{Purpose: forMesh})
	if err != nil {
		return nil, err
	}
	return newMeshConn(t.host, s, false)
}

func (meshTransport) CanDial(address multiaddr.Multiaddr) bool {
	_, err := HostPort(address)
	return err == nil
}

// SkipResolve stops libp2p from resolving host names. The machine.Network resolves them, and may be simulated.
func (meshTransport) SkipResolve(context.Context, multiaddr.Multiaddr) bool { return true }

func (meshTransport) Protocols() []int { return []int{multiaddr.P_TCP} }
func (meshTransport) Proxy() bool      { return false }

func (t meshTransport) Listen(address multiaddr.Multiaddr) (transport.Listener, error) {
	return &meshListener{t.host.acceptor, address}, nil
}

// A meshListener gives libp2p the incoming connections that the acceptor has admitted.
type meshListener struct {
	acceptor *acceptor
	address  multiaddr.Multiaddr
}

func (l *meshListener) Accept() (transport.CapableConn, error) {
	select {
	case conn := <-l.acceptor.meshConns:
		return conn, nil
	case <-l.acceptor.ctx.Done():
		return nil, transport.ErrListenerClosed
	}
}

func (l *meshListener) Close() error {
	l.acceptor.close()
	return nil
}

func (l *meshListener) Addr() net.Addr                 { return l.acceptor.listener.Addr() }
func (l *meshListener) Multiaddr() multiaddr.Multiaddr { return l.address }

// A meshConn is an admitted connection with a multiplexer on top, in the form that libp2p expects.
type meshConn struct {
	network.MuxedConn
	host          *Host
	peer          peer.ID
	key           crypto.PubKey
	local, remote multiaddr.Multiaddr
}

// An abruptCloser is a session that closes without TLS's closing alert, which can block if the peer has gone.
type abruptCloser struct{ *session }

func (a abruptCloser) Close() error { return a.socket.Close() }

// newMeshConn starts the multiplexer on an admitted connection. It closes the connection if it fails.
func newMeshConn(h *Host, s *session, server bool) (transport.CapableConn, error) {
	muxer := *yamux.DefaultTransport
	muxer.MaxIncomingStreams = maxStreams
	// Measuring the round trip only tunes the window, and would be most of an idle node's traffic.
	muxer.MeasureRTTInterval = time.Hour
	// With this window a whole manifest arrives in one round trip, without waiting for the window to grow.
	muxer.InitialStreamWindowSize = 4 << 20

	local, localErr := toMultiaddr(s.LocalAddr())
	remote, remoteErr := toMultiaddr(s.RemoteAddr())
	if err := errors.Join(localErr, remoteErr); err != nil {
		return nil, errors.Join(err, s.socket.Close())
	}
	muxed, err := muxer.NewConn(abruptCloser{s}, server, nil)
	if err != nil {
		return nil, errors.Join(err, s.socket.Close())
	}
	return &meshConn{MuxedConn: muxed, host: h, peer: s.peer, key: s.key, local: local, remote: remote}, nil
}

func (c *meshConn) LocalPeer() peer.ID                   { return c.host.swarm.LocalPeer() }
func (c *meshConn) RemotePeer() peer.ID                  { return c.peer }
func (c *meshConn) RemotePublicKey() crypto.PubKey       { return c.key }
func (c *meshConn) LocalMultiaddr() multiaddr.Multiaddr  { return c.local }
func (c *meshConn) RemoteMultiaddr() multiaddr.Multiaddr { return c.remote }
func (c *meshConn) Scope() network.ConnScope             { return &network.NullScope{} }
func (c *meshConn) Transport() transport.Transport       { return meshTransport{c.host} }

func (c *meshConn) ConnState() network.ConnectionState {
	return network.ConnectionState{StreamMultiplexer: yamux.ID, Security: p2ptls.ID, Transport: "tcp"}
}
