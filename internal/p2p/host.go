// Package p2p connects members to each other.
//
// Everything on a node's one port starts alike: TLS with the libp2p identity, then a hello that
// shows a chain of certificates and says what the connection is for. Only then does it become a
// libp2p connection, a lane or a join. So a stranger never reaches the DHT, pubsub or any other
// protocol, and closing a member's connections shuts it out of all of them.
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

// The connection manager trims back to the low mark when it passes the high one.
const connsLow, connsHigh = 20, 32

// Members says who may connect.
type Members interface {
	// Credentials returns this node's chain of certificates.
	Credentials() [][]byte
	// Admit returns nil if a peer's chain makes it a member.
	Admit(id peer.ID, chain [][]byte) error
	// CheckMember returns nil if an admitted peer still is one.
	CheckMember(id peer.ID) error
}

// Options configure a Host.
type Options struct {
	Key     crypto.PrivKey
	Members Members
	Network machine.Network
	// Addresses returns where others can reach this host. It is nil for one that does not listen.
	Addresses func() []multiaddr.Multiaddr
	// Directory, if set, returns where a member says that it is.
	Directory func(peer.ID) []multiaddr.Multiaddr
	// AllowsNeighbour, if set, says with which members this host may have a connection of its own.
	AllowsNeighbour func(peer.ID) bool
	Log             *slog.Logger
}

// A Host is a libp2p host for members only, which can also open lanes.
type Host struct {
	host.Host

	dialer           dialer
	members          Members
	directory        func(peer.ID) []multiaddr.Multiaddr
	allowsNeighbour  func(peer.ID) bool
	log              *slog.Logger
	swarm            *swarm.Swarm
	conns            *connTable
	acceptor         *acceptor
	served, arriving *budget

	addressMu sync.Mutex

	mu        sync.Mutex
	paths     map[peer.ID]Path
	forwarded map[protocol.ID]ForwardCheck
	sealed    map[protocol.ID]func(*Stream) error
}

// A Path is what the last handshake with a peer showed.
type Path struct {
	// RTT is the round trip, or zero if unknown.
	RTT time.Duration
	// Skew is how far the peer's clock is ahead.
	Skew time.Duration

	// Unanswered is since when it has been dialled in vain, or zero.
	Unanswered time.Time

	address string // the one that answered, if this host dialled
}

// New returns a host that can dial. Call Listen to let others dial it.
func New(o Options) (_ *Host, err error) {
	h := &Host{
		members: o.Members, directory: o.Directory, allowsNeighbour: o.AllowsNeighbour, log: o.Log, conns: newConnTable(),
		served: newBudget(maxServed, "streams"), arriving: newBudget(maxArriving, "bytes of requests"),
		paths: map[peer.ID]Path{}, forwarded: map[protocol.ID]ForwardCheck{tunnelProtocol: nil}, sealed: map[protocol.ID]func(*Stream) error{},
	}
	if h.allowsNeighbour == nil {
		h.allowsNeighbour = func(peer.ID) bool { return true }
	}
	if h.dialer, err = newDialer(o.Key, o.Network); err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(o.Key)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(id, peers, bus,
		swarm.WithDialRanker(swarm.NoDelayDialRanker),
		swarm.WithDialTimeout(handshakeTimeout), swarm.WithDialTimeoutLocal(handshakeTimeout),
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return nil, errors.Join(err, peers.Close())
	}
	manager, err := connmgr.NewConnManager(connsLow, connsHigh, connmgr.WithGracePeriod(10*time.Second))
	if err != nil {
		return nil, errors.Join(err, h.swarm.Close(), peers.Close())
	}
	var basic *basichost.BasicHost
	if err = errors.Join(peers.AddPrivKey(id, o.Key), h.swarm.AddTransport(meshTransport{h})); err == nil {
		basic, err = basichost.NewHost(h.swarm, &basichost.HostOpts{
			EventBus: bus, ConnManager: manager, UserAgent: "ferry", DisableSignedPeerRecord: true,
			AddrsFactory: func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
				if o.Addresses == nil {
					return nil
				}
				return o.Addresses()
			},
		})
	}
	if err != nil {
		return nil, errors.Join(err, manager.Close(), h.swarm.Close(), peers.Close())
	}
	basic.Start()
	h.Host, h.acceptor = basic, newAcceptor(h)
	h.Handle(hopProtocol, h.serveHop)
	h.Handle(tunnelProtocol, h.serveTunnel)
	return h, nil
}

// Listen serves everything that arrives at listener, and closes it with the host.
func (h *Host) Listen(listener net.Listener) error {
	h.acceptor.mu.Lock()
	h.acceptor.listener = listener
	h.acceptor.mu.Unlock()
	address, err := toMultiaddr(listener.Addr())
	if err == nil {
		err = h.swarm.Listen(address)
	}
	if err != nil {
		return fmt.Errorf("listen on %s: %w", listener.Addr(), err)
	}
	h.acceptor.start()
	return nil
}

// Close ends all connections, and waits for the lanes' handlers.
func (h *Host) Close() error {
	err := h.Host.Close()
	h.acceptor.close()
	h.conns.closeAll()
	h.acceptor.wait()
	return err
}

// Remember sets the addresses at which a member is dialled.
func (h *Host) Remember(id peer.ID, addresses []multiaddr.Multiaddr) {
	// The old ones are marked by a lifetime that nothing else uses, and dropped last, so that a dial
	// under way never finds none.
	const outgoing = time.Hour + 1
	h.addressMu.Lock()
	defer h.addressMu.Unlock()
	h.Peerstore().UpdateAddrs(id, peerstore.PermanentAddrTTL, outgoing)
	h.Peerstore().AddAddrs(id, addresses, peerstore.PermanentAddrTTL)
	h.Peerstore().UpdateAddrs(id, outgoing, 0)
}

func (h *Host) refreshAddresses(id peer.ID) {
	if h.directory != nil {
		h.Remember(id, h.directory(id))
	}
}

// Reach connects to a peer unless it is connected, however recently that failed.
func (h *Host) Reach(ctx context.Context, id peer.ID) error {
	if h.Connected(id) {
		return nil
	}
	h.refreshAddresses(id)
	h.mu.Lock()
	if path := h.paths[id]; path.Unanswered.IsZero() {
		path.Unanswered = time.Now()
		h.paths[id] = path
	}
	h.mu.Unlock()
	h.swarm.Backoff().Clear(id)
	_, err := h.swarm.DialPeer(ctx, id)
	if failed, ok := errors.AsType[*swarm.DialError](err); ok {
		return bestDialError(failed)
	}
	return err
}

// bestDialError picks the most telling of a dial's errors; libp2p's own message spans many lines.
func bestDialError(failed *swarm.DialError) error {
	// The DHT gives a site that only dials out an address that is not for dialling.
	attempts := slices.DeleteFunc(slices.Clone(failed.DialErrors), func(attempt swarm.TransportError) bool {
		return errors.Is(attempt.Cause, swarm.ErrNoTransport)
	})
	if len(attempts) == 0 {
		if errors.Is(failed, swarm.ErrNoAddresses) || errors.Is(failed, swarm.ErrNoGoodAddresses) {
			return errors.New("it has no address to dial")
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

// Connected reports whether there is a connection to a peer now.
func (h *Host) Connected(id peer.ID) bool { return h.swarm.Connectedness(id) == network.Connected }

// Expel closes every connection and lane of those who are no longer members, or may no longer be
// neighbours.
func (h *Host) Expel() {
	for _, id := range h.conns.peers() {
		if err := h.members.CheckMember(id); err != nil {
			h.log.Info("closing the connections of a former member", "reason", err)
			h.conns.closePeer(id)
		} else if h.Connected(id) && !h.allowsNeighbour(id) {
			h.conns.closePeer(id)
		}
	}
}

// Path returns what is known of the way to a peer.
func (h *Host) Path(id peer.ID) Path {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.paths[id]
}

func (h *Host) recordPath(id peer.ID, path Path) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if path.address == "" {
		path.address = h.paths[id].address
	}
	h.paths[id] = path
}

// OnConnect calls do, which must not wait, for each new libp2p connection.
func (h *Host) OnConnect(do func(id peer.ID, dialled bool)) {
	h.swarm.Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
		do(c.RemotePeer(), c.Stat().Direction == network.DirOutbound)
	}})
}
