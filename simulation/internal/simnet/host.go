package simnet

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// firstPort is the lowest port that a host picks by itself.
	firstPort = 32768
	// backlog is how many connections may wait for a listener to accept them.
	backlog = 4096
	// dialTimeout is how long a dial waits for an answer.
	dialTimeout = 2 * time.Minute
	// firstDialRetry is the pause before a dial that got no answer tries again. The pause then doubles, as in TCP.
	firstDialRetry = time.Second
)

// HostConfig describes a host. Rates are in bytes a second, and zero means no limit.
type HostConfig struct {
	// Vertex is where the host is attached to the network.
	Vertex int
	// DialOnly makes the host ignore other hosts' attempts to connect, as if it were behind a NAT.
	DialOnly bool
	// Uplink limits all that the host sends and, separately, all that it receives. It includes packet headers.
	Uplink float64
	// DiskRate is a limit like Uplink that stands for the speed of the host's disk. It counts only payload.
	DiskRate float64
}

// A Host is one machine's attachment to the network.
type Host struct {
	network  *Network
	address  netip.Addr
	vertex   int
	dialOnly bool
	// These links model the limits in the host's configuration. They are nil where there is no limit.
	up, down, diskRead, diskWrite *link

	// partitions has a bit for each partition that the host is in. Only hosts with equal bits can reach each other.
	partitions uint64
	// running is nil while the host is off.
	running *stack
	traffic Traffic
}

// A stack is a host's TCP stack, from when the host is switched on until it is switched off. It implements
// [machine.Network].
type stack struct {
	*Host
	listeners map[uint16]*listener
	lastPort  uint16 // the port that freePort returned last
}

// AddHost adds a host, which is off at first. Hosts get the addresses 10.0.0.1, 10.0.0.2 and so on.
func (n *Network) AddHost(c HostConfig) *Host {
	n.mu.Lock()
	defer n.mu.Unlock()

	limit := func(capacity float64) *link {
		if capacity == 0 {
			return nil
		}
		return &link{capacity: capacity}
	}
	number := len(n.hosts) + 1
	h := &Host{
		network:   n,
		address:   netip.AddrFrom4([4]byte{10, byte(number >> 16), byte(number >> 8), byte(number)}),
		vertex:    c.Vertex,
		dialOnly:  c.DialOnly,
		up:        limit(n.payload(c.Uplink)),
		down:      limit(n.payload(c.Uplink)),
		diskRead:  limit(c.DiskRate),
		diskWrite: limit(c.DiskRate),
	}
	n.hosts[h.address] = h
	return h
}

// Address returns the host's IP address.
func (h *Host) Address() netip.Addr { return h.address }

// Boot switches the host on if it is off, and returns the interface that a node uses until the host is switched off.
func (h *Host) Boot() machine.Network {
	n := h.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if h.running == nil {
		h.running = &stack{Host: h, listeners: map[uint16]*listener{}}
		for c := range n.conns {
			if c.peer.stack.Host == h {
				c.refresh()
			}
		}
	}
	return h.running
}

// PowerOff switches the host off without closing its connections. Its peers find out only through a timeout, or when
// the host is switched on again.
func (h *Host) PowerOff() { h.network.change(func() { h.running = nil }) }

// Traffic counts the bytes that a host has sent and received, and the connections that it has tried to open.
type Traffic struct {
	Sent, Received int64
	Dials          int64
}

// Traffic returns the traffic of each of the given hosts.
func (n *Network) Traffic(hosts ...*Host) []Traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.allocator.advance()
	traffic := make([]Traffic, len(hosts))
	for i, h := range hosts {
		traffic[i] = h.traffic
	}
	return traffic
}

// isOn reports whether the host has stayed on since this stack was created.
func (s *stack) isOn() bool { return s.running == s }

func (s *stack) Addresses() ([]netip.Addr, error) { return []netip.Addr{s.address}, nil }

func (s *stack) freePort() uint16 {
	for {
		s.lastPort = max(s.lastPort+1, firstPort)
		if s.listeners[s.lastPort] == nil {
			return s.lastPort
		}
	}
}

// opError wraps an error as package net would.
func opError(op string, address netip.AddrPort, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Addr: net.TCPAddrFromAddrPort(address), Err: err}
}

func (s *stack) Listen(address string) (net.Listener, error) {
	at, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	s.network.mu.Lock()
	defer s.network.mu.Unlock()

	switch {
	case at.Addr() != s.address && !at.Addr().IsUnspecified():
		return nil, opError("listen", at, syscall.EADDRNOTAVAIL)
	case s.listeners[at.Port()] != nil:
		return nil, opError("listen", at, syscall.EADDRINUSE)
	case at.Port() == 0:
		at = netip.AddrPortFrom(at.Addr(), s.freePort())
	}
	l := &listener{stack: s, address: netip.AddrPortFrom(s.address, at.Port()), signal: wake.New()}
	s.listeners[at.Port()] = l
	return l, nil
}

func (s *stack) Dial(ctx context.Context, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	target, roundTrip := s.beginDial(to.Addr())
	if target == nil {
		return nil, opError("dial", to, syscall.EHOSTUNREACH)
	}

	deadline := time.Now().Add(dialTimeout)
	wait := roundTrip
	for retry := firstDialRetry; time.Now().Before(deadline); retry *= 2 {
		if !wake.Sleep(ctx, time.Until(s.network.roundUp(time.Now().Add(wait)))) {
			return nil, opError("dial", to, ctx.Err())
		}
		c, refused := s.tryConnect(target, to)
		if refused {
			return nil, opError("dial", to, syscall.ECONNREFUSED)
		}
		if c != nil {
			return c, nil
		}
		wait = retry
	}
	return nil, opError("dial", to, syscall.ETIMEDOUT)
}

// beginDial counts a dial, and returns the host that has an address and the round-trip time to that host. The host is
// nil if no links lead there and back.
func (s *stack) beginDial(address netip.Addr) (target *Host, roundTrip time.Duration) {
	n := s.network
	n.mu.Lock()
	defer n.mu.Unlock()

	s.traffic.Dials++
	target = n.hosts[address]
	if target == nil || n.path(s.Host, target) == nil || n.path(target, s.Host) == nil {
		return nil, 0
	}
	there, _, _ := n.path(s.Host, target).measure()
	back, _, _ := n.path(target, s.Host).measure()
	return target, there + back
}

// tryConnect makes one attempt to connect. If the target does not answer at all, it returns nil and false.
func (s *stack) tryConnect(target *Host, to netip.AddrPort) (c *conn, refused bool) {
	n := s.network
	n.mu.Lock()
	defer n.mu.Unlock()

	blockedByNAT := target.dialOnly && target != s.Host
	if !s.isOn() || target.running == nil || blockedByNAT || !n.allowsTraffic(s.Host, target) {
		return nil, false
	}
	l := target.running.listeners[to.Port()]
	if l == nil {
		return nil, true
	}
	if len(l.queue) >= backlog {
		return nil, false
	}

	near, far := n.connect(s, netip.AddrPortFrom(s.address, s.freePort()), target.running, to)
	l.queue = append(l.queue, far)
	l.signal.Notify()
	return near, false
}

// A listener implements [net.Listener].
type listener struct {
	stack   *stack
	address netip.AddrPort
	signal  wake.Signal // wakes Accept
	queue   []*conn     // the connections that wait to be accepted
	closed  bool
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	n := l.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(l.queue) == 0 {
		if l.closed {
			return nil, opError("accept", l.address, net.ErrClosed)
		}
		n.mu.Unlock()
		<-l.signal
		n.mu.Lock()
	}
	c := l.queue[0]
	l.queue = l.queue[1:]
	return c, nil
}

func (l *listener) Close() error {
	l.stack.network.mu.Lock()
	defer l.stack.network.mu.Unlock()
	if !l.closed {
		delete(l.stack.listeners, l.address.Port())
	}
	for _, c := range l.queue {
		c.close()
	}
	l.closed = true
	l.queue = nil
	l.signal.Notify()
	return nil
}
