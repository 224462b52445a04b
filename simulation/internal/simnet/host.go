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
	firstPort = 32768
	backlog   = 4096
	// dialTimeout is when a dial that gets no answer gives up by itself, and redial how often it
	// tries until then.
	dialTimeout, redial = 2 * time.Minute, time.Second
)

// HostConfig describes a host. A rate of zero is no limit.
type HostConfig struct {
	Vertex int
	// DialOnly drops connections from others, as a NAT does.
	DialOnly bool
	// Uplink bounds all that the host sends, and separately all that it receives.
	Uplink float64
	// DiskRate does the same for the bytes of payload.
	DiskRate float64
}

// A Host is one machine's place in the network.
type Host struct {
	network               *Network
	address               netip.Addr
	vertex                int
	dialOnly              bool
	up, down, read, write *link

	side           uint64 // the partitions that it is in
	boot           *stack // nil while it is off
	sent, received int64
	dials          int64
}

// A stack is a host from when it is switched on until it is switched off.
type stack struct {
	*Host
	listeners map[uint16]*listener
	port      uint16
}

// AddHost adds a host that is off.
func (n *Network) AddHost(c HostConfig) *Host {
	n.mu.Lock()
	defer n.mu.Unlock()
	number := len(n.hosts) + 1
	limit := func(capacity float64) *link {
		if capacity == 0 {
			return nil
		}
		return &link{capacity: capacity}
	}
	h := &Host{
		network: n, address: netip.AddrFrom4([4]byte{10, byte(number >> 16), byte(number >> 8), byte(number)}),
		vertex: c.Vertex, dialOnly: c.DialOnly,
		up: limit(n.payload(c.Uplink)), down: limit(n.payload(c.Uplink)), read: limit(c.DiskRate), write: limit(c.DiskRate),
	}
	n.hosts[h.address] = h
	return h
}

// Address returns the host's IP address.
func (h *Host) Address() netip.Addr { return h.address }

// Boot switches the host on if it is off, and returns its network until it is next switched off.
func (h *Host) Boot() machine.Network {
	n := h.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if h.boot == nil {
		h.boot = &stack{Host: h, listeners: map[uint16]*listener{}}
		for c := range n.conns {
			if c.peer.stack.Host == h {
				c.review()
			}
		}
	}
	return h.boot
}

// PowerOff silences the host. Its peers find out only by waiting, or when it is on again.
func (h *Host) PowerOff() { h.network.change(func() { h.boot = nil }) }

// Traffic is what a host has done on the network.
type Traffic struct {
	Sent, Received int64
	Dials          int64
}

// Traffic returns the counts of the given hosts.
func (n *Network) Traffic(hosts ...*Host) []Traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.flows.advance()
	traffic := make([]Traffic, len(hosts))
	for i, h := range hosts {
		traffic[i] = Traffic{h.sent, h.received, h.dials}
	}
	return traffic
}

func (s *stack) on() bool { return s.boot == s }

func (s *stack) Addresses() ([]netip.Addr, error) { return []netip.Addr{s.address}, nil }

func (s *stack) freePort() uint16 {
	for {
		s.port = max(s.port+1, firstPort)
		if s.listeners[s.port] == nil {
			return s.port
		}
	}
}

func failure(op string, address netip.AddrPort, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Addr: net.TCPAddrFromAddrPort(address), Err: err}
}

func (s *stack) Listen(address string) (net.Listener, error) {
	at, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	switch port := at.Port(); {
	case at.Addr() != s.address && !at.Addr().IsUnspecified():
		return nil, failure("listen", at, syscall.EADDRNOTAVAIL)
	case s.listeners[port] != nil:
		return nil, failure("listen", at, syscall.EADDRINUSE)
	case port == 0:
		at = netip.AddrPortFrom(at.Addr(), s.freePort())
	}
	l := &listener{stack: s, address: netip.AddrPortFrom(s.address, at.Port()), bell: wake.New()}
	s.listeners[at.Port()] = l
	return l, nil
}

func (s *stack) Dial(ctx context.Context, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	n := s.network
	n.mu.Lock()
	s.dials++
	target := n.hosts[to.Addr()]
	if target == nil || n.path(s.Host, target) == nil || n.path(target, s.Host) == nil {
		n.mu.Unlock()
		return nil, failure("dial", to, syscall.EHOSTUNREACH)
	}
	there, _, _ := n.path(s.Host, target).survey()
	back, _, _ := n.path(target, s.Host).survey()
	n.mu.Unlock()

	giveUp := time.Now().Add(dialTimeout)
	for wait, pause := there+back, redial; time.Now().Before(giveUp); wait, pause = pause, 2*pause {
		if !wake.Sleep(ctx, time.Until(n.round(time.Now().Add(wait)))) {
			return nil, failure("dial", to, ctx.Err())
		}
		if c, answered := s.knock(target, to); c != nil {
			return c, nil
		} else if answered {
			return nil, failure("dial", to, syscall.ECONNREFUSED)
		}
	}
	return nil, failure("dial", to, syscall.ETIMEDOUT)
}

func (s *stack) knock(target *Host, to netip.AddrPort) (_ *conn, answered bool) {
	n := s.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if !s.on() || target.boot == nil || target.dialOnly && target != s.Host || !n.passes(s.Host, target) {
		return nil, false
	}
	l := target.boot.listeners[to.Port()]
	if l == nil || len(l.queue) >= backlog {
		return nil, l == nil
	}
	near, far := n.connect(s, netip.AddrPortFrom(s.address, s.freePort()), target.boot, to)
	l.queue = append(l.queue, far)
	l.bell.Notify()
	return near, true
}

type listener struct {
	stack   *stack
	address netip.AddrPort
	bell    wake.Signal
	queue   []*conn
	closed  bool
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	n := l.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(l.queue) == 0 {
		if l.closed {
			return nil, failure("accept", l.address, net.ErrClosed)
		}
		n.mu.Unlock()
		<-l.bell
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
	l.closed, l.queue = true, nil
	l.bell.Notify()
	return nil
}
