package simnet

import (
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// ballastTimeout is how long ballast may make no progress before its sender gives up.
const ballastTimeout = 2 * time.Minute

// Ballast uses a connection for the time and the bandwidth that sending size bytes would take, without moving any data.
// The other end counts the bytes as received, but never reads them.
//
// The connection may also be a multiplexed stream inside one of the network's connections. The ballast then goes over a
// temporary connection between the same hosts, so that it does not hold up the other streams. A connection without IP
// addresses is within one machine, and its ballast is free.
func (n *Network) Ballast(over net.Conn, size int64) error {
	local, localErr := netip.ParseAddrPort(over.LocalAddr().String())
	remote, remoteErr := netip.ParseAddrPort(over.RemoteAddr().String())

	n.mu.Lock()
	defer n.mu.Unlock()
	if c, ok := over.(*conn); ok {
		return c.sendBallast(size)
	}
	if localErr != nil || remoteErr != nil {
		return nil // The connection is within one machine.
	}

	from := n.hosts[local.Addr()].running
	to := n.hosts[remote.Addr()].running
	if from == nil || to == nil {
		return opError("write", remote, syscall.EPIPE)
	}
	near, far := n.connect(from, local, to, remote)
	defer far.close()
	defer near.close()
	near.out.sent = n.config.Window // The real connection is past slow start.
	return near.sendBallast(size)
}

// sendBallast queues ballast, and waits until all of it has been sent. The caller holds the lock.
func (c *conn) sendBallast(size int64) error {
	if err := c.checkWritable(); err != nil {
		return err
	}
	c.writer.deadline = time.Time{}
	sentAtLastCheck := c.out.ballastSent(time.Now())
	target := sentAtLastCheck + size
	c.out.push(segment{size: size, ballast: true})

	nextCheck := time.Now().Add(ballastTimeout)
	for c.out.ballast < target {
		if err := c.checkWritable(); err != nil {
			return err
		}
		if now := time.Now(); !now.Before(nextCheck) {
			sent := c.out.ballastSent(now)
			if sent == sentAtLastCheck {
				return c.fail("write", os.ErrDeadlineExceeded)
			}
			sentAtLastCheck = sent
			nextCheck = now.Add(ballastTimeout)
		}
		c.writer.sleep(nextCheck)
	}
	return nil
}
