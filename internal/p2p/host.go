// Package p2p connects the members of a mesh to each other.
//
// A node has one [Host] and one port. Every connection starts with the same handshake: TLS with the libp2p identity,
// and then a hello message that shows a chain of certificates and says what the connection is for. Only then does it
// become a libp2p connection, a lane or a request to join. A stranger therefore never reaches the DHT, pubsub or any
// other protocol, and closing a member's connections shuts the member out of all of them.
//
// Members talk in two ways. A [Stream] is a libp2p stream with timeouts, for requests and replies; see [Host.Handle]
// and [Call]. A [Lane] is a TCP connection of its own, for bulk data; see [Host.DialLane].
//
// A member that cannot be dialled is reached by a [Route] through other sites. [Host.OpenRoute] lets those sites read
// the stream, and [Host.OpenSealed] runs the handshake again from end to end, so that they cannot.
package p2p

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/machine"
)

// When there are more than connsHigh libp2p connections, the connection manager closes idle ones until connsLow remain.
const (
	connsLow  = 20
	connsHigh = 32
)

// Members decides who may connect.
type Members interface {
	// Credentials returns this node's chain of certificates.
	Credentials() [][]byte
	// Admit returns nil if a peer's chain of certificates proves that the peer is a member.
	Admit(id peer.ID, chain [][]byte) error
	// CheckMember returns nil if a peer is known to be a member now.
	CheckMember(id peer.ID) error
}

// Options configure a Host.
type Options struct {
	Key     crypto.PrivKey
	Members Members
	Network machine.Network
	// Addresses returns the addresses at which others can dial this host. It is nil if the host does not listen.
	Addresses func() []multiaddr.Multiaddr
	// Directory, if set, returns the addresses that a member has announced.
	Directory func(peer.ID) []multiaddr.Multiaddr
	// AllowsNeighbour, if set, reports whether this host may have a direct connection with a member.
	AllowsNeighbour func(peer.ID) bool
	Log             *slog.Logger
}

// A Host is a libp2p host that admits only members, and can also open lanes and routes.
type Host struct {
	host.Host

	dialer          dialer
	members         Members
	directory       func(peer.ID) []multiaddr.Multiaddr
	allowsNeighbour func(peer.ID) bool
	log             *slog.Logger
	swarm           *swarm.Swarm
	conns           *connTable
	acceptor        *acceptor
	served          *budget // the streams that are being served for each member
	arriving        *budget // the bytes of each member's long messages that are being read

	addressMu sync.Mutex // held during Remember

	mu        sync.Mutex
	paths     map[peer.ID]Path
	forwarded map[protocol.ID]ForwardCheck        // the protocols that this host passes on as a hop
	sealed    map[protocol.ID]func(*Stream) error // the handlers that can be reached through a tunnel
}

// A Path describes the direct network path to a peer, as the last handshake measured it.
type Path struct {
	// RTT is the round-trip time, or zero if it is unknown.
	RTT time.Duration
	// Skew is how far the peer's clock is ahead of this machine's.
	Skew time.Duration
	// Unanswered is when this host first dialled the peer after the last successful handshake. It is zero if there has
	// been no such dial.
	Unanswered time.Time

	address string // the address at which this host last dialled the peer with success
}

// New returns a host that can dial. Call Listen to let others dial it.
func New(o Options) (*Host, error) {
	d, err := newDialer(o.Key, o.Network)
	if err != nil {
		return nil, err
	}

	h := &Host{
		dialer:          d,
		members:         o.Members,
		directory:       o.Directory,
		allowsNeighbour: o.AllowsNeighbour,
		log:             o.Log,
		conns:           newConnTable(),
		served:          newBudget(maxServed, "streams"),
		arriving:        newBudget(maxArriving, "bytes of requests"),
		paths:           map[peer.ID]Path{},
		forwarded:       map[protocol.ID]ForwardCheck{tunnelProtocol: nil},
		sealed:          map[protocol.ID]func(*Stream) error{},
	}
	if h.allowsNeighbour == nil {
		h.allowsNeighbour = func(peer.ID) bool { return true }
	}
	if err := h.startLibp2p(o); err != nil {
		return nil, err
	}

	h.acceptor = newAcceptor(h)
	h.Handle(hopProtocol, h.serveHop)
	h.Handle(tunnelProtocol, h.serveTunnel)
	return h, nil
}

// startLibp2p assembles the embedded libp2p host, with meshTransport as its only transport.
func (h *Host) startLibp2p(o Options) error {
	id, err := peer.IDFromPrivateKey(o.Key)
	if err != nil {
		return err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}

	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(id, peers, bus,
		swarm.WithDialRanker(swarm.NoDelayDialRanker),
		swarm.WithDialTimeout(handshakeTimeout),
		swarm.WithDialTimeoutLocal(handshakeTimeout),
		swarm.WithUDPBlackHoleSuccessCounter(nil),
		swarm.WithIPv6BlackHoleSuccessCounter(nil),
	)
	if err != nil {
		return errors.Join(err, peers.Close())
	}
	manager, err := connmgr.NewConnManager(connsLow, connsHigh, connmgr.WithGracePeriod(10*time.Second))
	if err != nil {
		return errors.Join(err, h.swarm.Close(), peers.Close())
	}
	fail := func(err error) error { return errors.Join(err, manager.Close(), h.swarm.Close(), peers.Close()) }

	if err := peers.AddPrivKey(id, o.Key); err != nil {
		return fail(err)
	}
	if err := h.swarm.AddTransport(meshTransport{h}); err != nil {
		return fail(err)
	}
	basic, err := basichost.NewHost(h.swarm, &basichost.HostOpts{
		EventBus:                bus,
		ConnManager:             manager,
		UserAgent:               "ferry",
		DisableSignedPeerRecord: true,
		AddrsFactory: func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
			if o.Addresses == nil {
				return nil
			}
			return o.Addresses()
		},
	})
	if err != nil {
		return fail(err)
	}

	basic.Start()
	h.Host = basic
	return nil
}

// Listen serves the connections that arrive at listener. Closing the host closes the listener.
func (h *Host) Listen(listener net.Listener) error {
	h.acceptor.mu.Lock()
	h.acceptor.listener = listener
	h.acceptor.mu.Unlock()

	address, err := toMultiaddr(listener.Addr())
	if err != nil {
		return fmt.Errorf("listen on %s: %w", listener.Addr(), err)
	}
	if err := h.swarm.Listen(address); err != nil {
		return fmt.Errorf("listen on %s: %w", listener.Addr(), err)
	}
	h.acceptor.start()
	return nil
}

// Close closes all connections, and waits for the handlers of accepted lanes to return.
func (h *Host) Close() error {
	err := h.Host.Close()
	h.acceptor.close()
	h.conns.closeAll()
	h.acceptor.wait()
	return err
}

// Remember replaces the addresses at which a member is dialled.
func (h *Host) Remember(id peer.ID, addresses []multiaddr.Multiaddr) {
	// The old addresses are dropped last, so that a concurrent dial always finds an address. Until then they are
	// marked by a lifetime that nothing else uses.
	const obsoleteTTL = time.Hour + 1

	h.addressMu.Lock()
	defer h.addressMu.Unlock()
	h.Peerstore().UpdateAddrs(id, peerstore.PermanentAddrTTL, obsoleteTTL)
	h.Peerstore().AddAddrs(id, addresses, peerstore.PermanentAddrTTL)
	h.Peerstore().UpdateAddrs(id, obsoleteTTL, 0)
}

// refreshAddresses copies a member's announced addresses from the directory to libp2p's peerstore.
func (h *Host) refreshAddresses(id peer.ID) {
	if h.directory != nil {
		h.Remember(id, h.directory(id))
	}
}

// Reach connects to a peer, unless there is a connection already. Unlike libp2p's Connect, it dials even if a recent
// dial has failed.
func (h *Host) Reach(ctx context.Context, id peer.ID) error {
	if h.Connected(id) {
		return nil
	}
	h.refreshAddresses(id)
	h.markUnanswered(id)

	h.swarm.Backoff().Clear(id)
	_, err := h.swarm.DialPeer(ctx, id)
	if failed, ok := errors.AsType[*swarm.DialError](err); ok {
		return bestDialError(failed)
	}
	return err
}

// markUnanswered notes that a peer is being dialled. A successful handshake clears the mark.
func (h *Host) markUnanswered(id peer.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if path := h.paths[id]; path.Unanswered.IsZero() {
		path.Unanswered = time.Now()
		h.paths[id] = path
	}
}

// bestDialError picks the most informative of a dial's errors. Libp2p's own message lists them all, on many lines.
func bestDialError(failed *swarm.DialError) error {
	// The DHT gives a site that only dials out a placeholder address, which no transport dials.
	attempts := slices.DeleteFunc(slices.Clone(failed.DialErrors), func(attempt swarm.TransportError) bool {
		return errors.Is(attempt.Cause, swarm.ErrNoTransport)
	})
	if len(attempts) == 0 {
		if errors.Is(failed, swarm.ErrNoAddresses) || errors.Is(failed, swarm.ErrNoGoodAddresses) {
			return errNoAddress
		}
		return failed.Cause
	}

	for _, attempt := range attempts {
		if refusal, ok := errors.AsType[*RefusedError](attempt.Cause); ok {
			return refusal
		}
	}
	return attempts[0].Cause
}

// Connected reports whether there is a libp2p connection to a peer now.
func (h *Host) Connected(id peer.ID) bool { return h.swarm.Connectedness(id) == network.Connected }

// DisconnectDisallowed closes all connections and lanes of peers that are no longer members, or may no longer be
// neighbours. Call it when a member has been revoked, or the setting for neighbours has changed.
func (h *Host) DisconnectDisallowed() {
	for _, id := range h.conns.peers() {
		if err := h.members.CheckMember(id); err != nil {
			h.log.Info("closing the connections of a former member", "reason", err)
			h.conns.closePeer(id)
		} else if h.Connected(id) && !h.allowsNeighbour(id) {
			h.conns.closePeer(id)
		}
	}
}

// Path returns what is known of the direct network path to a peer.
func (h *Host) Path(id peer.ID) Path {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.paths[id]
}

// recordPath stores the measurements of a handshake. If the peer dialled, the last address that worked is kept.
func (h *Host) recordPath(id peer.ID, path Path) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if path.address == "" {
		path.address = h.paths[id].address
	}
	h.paths[id] = path
}

// OnConnect calls do for each new libp2p connection, and tells it whether this host dialled. Do must not block.
func (h *Host) OnConnect(do func(id peer.ID, dialled bool)) {
	h.swarm.Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
		do(c.RemotePeer(), c.Stat().Direction == network.DirOutbound)
	}})
}
