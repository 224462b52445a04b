package nodetest

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/internal/machine"
)

const (
	// firstFreePort is the first of the ports that the network picks for a dial, or in place of port 0.
	firstFreePort = 40000
	// writesInFlight is how many writes a connection holds before the other end must read.
	writesInFlight = 256
)

// A network joins machines in memory. Unlike a socket, its connections let the clock of a synctest bubble advance while
// a goroutine waits on them.
type network struct {
	mu        sync.Mutex
	listeners map[netip.AddrPort]*listener
	portsUsed uint16
}

// freeAddress returns an address with a port that has not been used. It is called with the lock held.
func (n *network) freeAddress(ip netip.Addr) netip.AddrPort {
	n.portsUsed++
	return netip.AddrPortFrom(ip, firstFreePort+n.portsUsed)
}

// A machineNetwork is the [machine.Network] of the machine that has one IP address.
type machineNetwork struct {
	*network
	ip netip.Addr
}

func (m machineNetwork) Addresses() ([]netip.Addr, error) { return []netip.Addr{m.ip}, nil }

// Listen uses only the port of the given address, since a machine has one IP address.
func (m machineNetwork) Listen(address string) (net.Listener, error) {
	given, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	own := netip.AddrPortFrom(m.ip, given.Port())
	if own.Port() == 0 {
		own = m.freeAddress(m.ip)
	}
	if m.listeners[own] != nil {
		return nil, machine.ErrPortBusy
	}

	l := &listener{network: m.network, address: own, dialled: make(chan net.Conn), closed: make(chan struct{})}
	m.listeners[own] = l
	return l, nil
}

func (m machineNetwork) Dial(ctx context.Context, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}

	m.mu.Lock()
	l := m.listeners[to]
	from := m.freeAddress(m.ip)
	m.mu.Unlock()
	if l == nil {
		return nil, errRefused
	}

	ours, theirs := bufferedPipe()
	select {
	case l.dialled <- conn{Conn: theirs, local: to, remote: from}:
		return conn{Conn: ours, local: from, remote: to}, nil
	case <-l.closed:
		return nil, errors.Join(errRefused, ours.Close())
	case <-ctx.Done():
		return nil, errors.Join(ctx.Err(), ours.Close())
	}
}

var errRefused = errors.New("connection refused")

type listener struct {
	network *network
	address netip.AddrPort
	dialled chan net.Conn
	closed  chan struct{}
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.dialled:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.network.mu.Lock()
	defer l.network.mu.Unlock()
	if l.network.listeners[l.address] == l {
		delete(l.network.listeners, l.address)
		close(l.closed)
	}
	return nil
}

// A conn gives one end of a pipe the addresses of a TCP connection.
type conn struct {
	net.Conn
	local, remote netip.AddrPort
}

func (c conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// bufferedPipe is [net.Pipe] with a buffer in each direction, so that both ends can write at the same time.
func bufferedPipe() (a, b net.Conn) {
	a, innerA := net.Pipe()
	b, innerB := net.Pipe()
	go forward(innerA, innerB)
	go forward(innerB, innerA)
	return a, b
}

// forward copies bytes through a buffer until its source ends, and then closes its destination.
func forward(from, to net.Conn) {
	inFlight := make(chan []byte, writesInFlight)
	go func() {
		for data := range inFlight {
			_, _ = to.Write(data) // If the reader has closed its end, the bytes are lost, as they are with TCP.
		}
		_ = to.Close()
	}()

	defer close(inFlight)
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		inFlight <- slices.Clone(buffer[:n])
	}
}
