package simnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// A conn is one end of a connection. It implements [net.Conn]. The network's lock guards its fields.
type conn struct {
	stack   *stack
	address netip.AddrPort
	peer    *conn // the other end
	in, out *stream
	closed  bool // whether this end has been closed
	reset   bool // whether the other end's host has reset the connection

	reader, writer waiter
	bytesRead      int64
	// Ballast gives a reader nothing to read, but it must keep the reader from timing out, as real bytes would. So a
	// read deadline is extended by readTimeout if more than ballastSeen has arrived.
	readTimeout time.Duration
	ballastSeen int64
}

// connect creates a connection, and returns its two ends. The caller holds the lock.
func (n *Network) connect(
	from *stack, fromAddress netip.AddrPort, to *stack, toAddress netip.AddrPort,
) (near, far *conn) {
	near = n.newConn(from, fromAddress, to.Host)
	far = n.newConn(to, toAddress, from.Host)
	near.peer = far
	near.in = far.out
	far.peer = near
	far.in = near.out

	near.refresh()
	far.refresh()
	return near, far
}

// newConn creates one end of a connection, with its outgoing stream.
func (n *Network) newConn(local *stack, address netip.AddrPort, remote *Host) *conn {
	c := &conn{stack: local, address: address}
	c.out = &stream{from: c, path: n.path(local.Host, remote)}
	c.reader.init(&n.clock)
	c.writer.init(&n.clock)
	n.conns[c] = true
	return c
}

// refresh updates this end after a change in the network, such as a power cut, a partition or a new rate.
func (c *conn) refresh() {
	local, remote := c.stack, c.peer.stack
	bothOn := local.running != nil && remote.running != nil
	hostsInTouch := bothOn && local.network.allowsTraffic(local.Host, remote.Host)
	c.out.refresh(hostsInTouch && local.isOn() && remote.isOn())

	// The other end may have vanished unnoticed: its host has rebooted, or it was closed while nothing could get
	// through. As soon as that host can be reached, it resets the connection.
	peerVanished := !remote.isOn() || (c.peer.closed && !c.in.finishing)
	if hostsInTouch && peerVanished {
		c.reset = true
		c.out.discard()
		c.wakeAll()
	}
}

func (c *conn) wakeAll() {
	c.reader.wakeAt(time.Now())
	c.writer.wakeAt(time.Now())
}

func (c *conn) fail(op string, err error) error { return opError(op, c.peer.address, err) }

func (c *conn) Read(p []byte) (int, error) {
	c.reader.turn <- struct{}{}
	defer func() { <-c.reader.turn }()
	n := c.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()

	for len(p) > 0 {
		now := time.Now()
		if c.reader.expired(now) && c.in.ballastSent(now) > c.ballastSeen {
			c.ballastSeen = c.in.ballastSent(now)
			c.reader.deadline = now.Add(c.readTimeout)
		}
		switch {
		case c.closed:
			return 0, c.fail("read", net.ErrClosed)
		case c.reader.expired(now):
			return 0, c.fail("read", os.ErrDeadlineExceeded)
		}

		taken, nextArrival, ended := c.in.take(p, now)
		switch {
		case taken > 0:
			c.bytesRead += int64(taken)
			c.peer.writer.wakeAt(now)
			return taken, nil
		case ended:
			return 0, io.EOF
		case c.reset:
			return 0, c.fail("read", syscall.ECONNRESET)
		}
		c.reader.sleep(nextArrival)
	}
	return 0, nil
}

// checkWritable returns an error if nothing more can be written to the connection.
func (c *conn) checkWritable() error {
	switch {
	case c.closed:
		return c.fail("write", net.ErrClosed)
	case c.reset, c.peer.closed && c.out.open:
		return c.fail("write", syscall.EPIPE)
	default:
		return nil
	}
}

func (c *conn) Write(p []byte) (int, error) {
	c.writer.turn <- struct{}{}
	defer func() { <-c.writer.turn }()
	n := c.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()

	for {
		if err := c.checkWritable(); err != nil {
			return 0, err
		}
		if c.writer.expired(time.Now()) {
			return 0, c.fail("write", os.ErrDeadlineExceeded)
		}
		// Wait while the other end is slow to read, or the network is slow to send.
		if c.out.unread < 2*n.config.Window && !c.out.backedUp() {
			break
		}
		c.writer.sleep(time.Time{})
	}

	if len(p) > 0 {
		c.out.push(segment{data: bytes.Clone(p), size: int64(len(p))})
	}
	return len(p), nil
}

// Received implements [machine.Conn].
func (c *conn) Received() int64 {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	return c.bytesRead + c.in.ballastSent(time.Now())
}

func (c *conn) Close() error {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	if c.closed {
		return c.fail("close", net.ErrClosed)
	}
	c.close()
	return nil
}

func (c *conn) close() {
	c.closed = true
	delete(c.stack.network.conns, c)
	c.in.discard()
	c.out.finish()
	c.wakeAll()
	if c.out.open {
		c.peer.writer.wakeAt(time.Now())
	}
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.address) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.peer.address) }

func (c *conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t)
	return c.SetWriteDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	c.reader.deadline = t
	c.readTimeout = time.Until(t)
	c.ballastSeen = c.in.ballastSent(time.Now())
	c.reader.wakeAt(t)
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	c.writer.deadline = t
	c.writer.wakeAt(t)
	return nil
}

// SetReadBuffer and SetWriteBuffer override the network's window, as on Linux they override the kernel's auto-tuning.
func (c *conn) SetReadBuffer(bytes int) error  { return c.setBuffer(&c.in.receiveBuffer, bytes) }
func (c *conn) SetWriteBuffer(bytes int) error { return c.setBuffer(&c.out.sendBuffer, bytes) }

func (c *conn) setBuffer(buffer *int64, bytes int) error {
	n := c.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()
	*buffer = int64(bytes)
	c.refresh()
	c.peer.refresh()
	n.allocator.scheduleReview()
	return nil
}
