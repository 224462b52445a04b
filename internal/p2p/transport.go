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

// meshTransport gives libp2p the connections that the handshake has admitted.
type meshTransport struct{ host *Host }

func (t meshTransport) Dial(ctx context.Context, address multiaddr.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	s, _, err := t.host.dial(ctx, id, hostPorts([]multiaddr.Multiaddr{address}), hello{Purpose: forMesh})
	if err != nil {
		return nil, err
	}
	return newMeshConn(t.host, s, false)
}

func (meshTransport) CanDial(address multiaddr.Multiaddr) bool {
	_, err := HostPort(address)
	return err == nil
}

// SkipResolve leaves host names to the network seam.
func (meshTransport) SkipResolve(context.Context, multiaddr.Multiaddr) bool { return true }
func (meshTransport) Protocols() []int                                      { return []int{multiaddr.P_TCP} }
func (meshTransport) Proxy() bool                                           { return false }

func (t meshTransport) Listen(address multiaddr.Multiaddr) (transport.Listener, error) {
	return &meshListener{t.host.acceptor, address}, nil
}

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

func (l *meshListener) Close() error                   { l.acceptor.close(); return nil }
func (l *meshListener) Addr() net.Addr                 { return l.acceptor.listener.Addr() }
func (l *meshListener) Multiaddr() multiaddr.Multiaddr { return l.address }

type meshConn struct {
	network.MuxedConn
	host          *Host
	peer          peer.ID
	key           crypto.PubKey
	local, remote multiaddr.Multiaddr
}

// abruptCloser closes without TLS's farewell, which can wait on a peer that has gone.
type abruptCloser struct{ *session }

func (a abruptCloser) Close() error { return a.socket.Close() }

func newMeshConn(h *Host, s *session, server bool) (transport.CapableConn, error) {
	muxer := *yamux.DefaultTransport
	muxer.MaxIncomingStreams = maxStreams
	muxer.MeasureRTTInterval = time.Hour // it only tunes windows, and costs an idle node most of its traffic
	// A whole manifest can then come in one flight, without waiting for the window to grow.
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
	return &meshConn{muxed, h, s.peer, s.key, local, remote}, nil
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
