package simnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/ferrymesh/ferry/internal/wake"
)

// ballastStall is how long ballast may make no headway before its sender gives up.
const ballastStall = 2 * time.Minute

// A conn is one end of a connection.
type conn struct {
	stack   *stack
	address netip.AddrPort
	peer    *conn
	in, out *stream
	closed  bool
	reset   bool

	reader, writer waiter
	read           int64
	// Ballast that arrives wakes no reader, but does put off its deadline.
	patience time.Duration
	ballast  int64
}

// A waiter lets one goroutine sleep until a time that others may bring forward.
type waiter struct {
	clock    *clock
	turn     chan struct{} // for when several goroutines read, or write, at once
	bell     wake.Signal
	alarm    alarm
	waiting  bool
	deadline time.Time
}

func (w *waiter) expired(now time.Time) bool { return !w.deadline.IsZero() && !now.Before(w.deadline) }

// sleep releases the network's lock until the deadline, the given time if it is not zero, or a wake.
func (w *waiter) sleep(until time.Time) {
	w.waiting = true
	w.wake(until)
	w.wake(w.deadline)
	w.clock.mu.Unlock()
	<-w.bell
	w.clock.mu.Lock()
	w.waiting = false
	w.clock.cancel(&w.alarm)
}

func (w *waiter) wake(at time.Time) {
	switch {
	case !w.waiting || at.IsZero():
	case !at.After(time.Now()):
		// Not by alarm: virtual timers fire only when all else is idle, which never happens while
		// someone waits for this goroutine behind a mutex.
		w.bell.Notify()
	case w.alarm.place == 0 || at.Before(w.alarm.at):
		w.clock.set(&w.alarm, at)
	}
}

func (n *Network) connect(from *stack, fromAddress netip.AddrPort, to *stack, toAddress netip.AddrPort) (near, far *conn) {
	near, far = &conn{stack: from, address: fromAddress}, &conn{stack: to, address: toAddress}
	near.peer, far.peer = far, near
	for _, w := range []*waiter{&near.reader, &near.writer, &far.reader, &far.writer} {
		w.clock, w.turn, w.bell = &n.clock, make(chan struct{}, 1), wake.New()
		w.alarm.ring = w.bell.Notify
	}
	near.out, far.out = &stream{from: near, path: n.path(from.Host, to.Host)}, &stream{from: far, path: n.path(to.Host, from.Host)}
	near.in, far.in = far.out, near.out
	n.conns[near], n.conns[far] = true, true
	near.review()
	far.review()
	return near, far
}

// review takes account of a change in the network.
func (c *conn) review() {
	n := c.stack.network
	passes := c.stack.boot != nil && c.peer.stack.boot != nil && n.passes(c.stack.Host, c.peer.stack.Host)
	c.out.resurvey(passes && c.stack.on() && c.peer.stack.on())
	// The other end has gone without a word, and its host now says so.
	if passes && (!c.peer.stack.on() || c.peer.closed && !c.in.finishing) {
		c.reset = true
		c.out.discard()
		c.wakeAll()
	}
}

func (c *conn) wakeAll() {
	c.reader.wake(time.Now())
	c.writer.wake(time.Now())
}

func (c *conn) fail(op string, err error) error { return failure(op, c.peer.address, err) }

func (c *conn) Read(p []byte) (int, error) {
	c.reader.turn <- struct{}{}
	defer func() { <-c.reader.turn }()
	n := c.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(p) > 0 {
		now := time.Now()
		if c.reader.expired(now) && c.in.ballastMoved(now) > c.ballast {
			c.ballast, c.reader.deadline = c.in.ballastMoved(now), now.Add(c.patience)
		}
		switch {
		case c.closed:
			return 0, c.fail("read", net.ErrClosed)
		case c.reader.expired(now):
			return 0, c.fail("read", os.ErrDeadlineExceeded)
		}
		taken, next, ended := c.in.take(p, now)
		switch {
		case taken > 0:
			c.read += int64(taken)
			c.peer.writer.wake(now)
			return taken, nil
		case ended:
			return 0, io.EOF
		case c.reset:
			return 0, c.fail("read", syscall.ECONNRESET)
		}
		c.reader.sleep(next)
	}
	return 0, nil
}

// writable returns why nothing can be written any more, or nil.
func (c *conn) writable() error {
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
		if err := c.writable(); err != nil {
			return 0, err
		}
		if c.writer.expired(time.Now()) {
			return 0, c.fail("write", os.ErrDeadlineExceeded)
		}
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

// Ballast spends the time and bandwidth of so many bytes on a connection. The other end counts
// them as received, but never reads them.
//
// For a stream within a connection, they go beside it, so as not to hold up its other streams. A
// connection that is not this network's is within one machine, and free.
func (n *Network) Ballast(over net.Conn, size int64) error {
	local, localErr := netip.ParseAddrPort(over.LocalAddr().String())
	remote, remoteErr := netip.ParseAddrPort(over.RemoteAddr().String())
	n.mu.Lock()
	defer n.mu.Unlock()
	if c, ok := over.(*conn); ok {
		return c.carry(size)
	}
	from, to := n.hosts[local.Addr()], n.hosts[remote.Addr()]
	switch {
	case localErr != nil || remoteErr != nil:
		return nil
	case from.boot == nil || to.boot == nil:
		return failure("write", remote, syscall.EPIPE)
	}
	near, far := n.connect(from.boot, local, to.boot, remote)
	defer far.close()
	defer near.close()
	near.out.sent = n.config.Window // the real connection is past slow start
	return near.carry(size)
}

func (c *conn) carry(size int64) error {
	if err := c.writable(); err != nil {
		return err
	}
	c.writer.deadline = time.Time{}
	moved := c.out.ballastMoved(time.Now())
	end := moved + size
	c.out.push(segment{size: size, ballast: true})
	for check := time.Now().Add(ballastStall); c.out.ballast < end; c.writer.sleep(check) {
		if err := c.writable(); err != nil {
			return err
		}
		if now := time.Now(); !now.Before(check) {
			if c.out.ballastMoved(now) == moved {
				return c.fail("write", os.ErrDeadlineExceeded)
			}
			moved, check = c.out.ballastMoved(now), now.Add(ballastStall)
		}
	}
	return nil
}

// Received implements [machine.Conn].
func (c *conn) Received() int64 {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	return c.read + c.in.ballastMoved(time.Now())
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
		c.peer.writer.wake(time.Now())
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
	c.reader.deadline, c.patience, c.ballast = t, time.Until(t), c.in.ballastMoved(time.Now())
	c.reader.wake(t)
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.stack.network.mu.Lock()
	defer c.stack.network.mu.Unlock()
	c.writer.deadline = t
	c.writer.wake(t)
	return nil
}

// SetReadBuffer and SetWriteBuffer replace the network's window, as they do the kernel's own tuning.
func (c *conn) SetReadBuffer(bytes int) error  { return c.setBuffer(&c.in.receiveBuffer, bytes) }
func (c *conn) SetWriteBuffer(bytes int) error { return c.setBuffer(&c.out.sendBuffer, bytes) }

func (c *conn) setBuffer(buffer *int64, bytes int) error {
	n := c.stack.network
	n.mu.Lock()
	defer n.mu.Unlock()
	*buffer = int64(bytes)
	c.review()
	c.peer.review()
	n.flows.soon()
	return nil
}
