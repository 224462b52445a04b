package p2p

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"

	"github.com/ferrymesh/ferry/internal/wire"
)

// maxPending is the most handshakes under way. One more ends the oldest, so that idle strangers
// cannot keep members out.
const maxPending = 1024

// A acceptor accepts what arrives on the node's port, and sends each connection where it belongs.
type acceptor struct {
	host        *Host
	listener    net.Listener
	meshConns   chan transport.CapableConn
	lanes       LaneHandler
	join        func(id peer.ID, request []byte) ([]byte, error)
	findInviter func(ctx context.Context, pass []byte) (Route, error)

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu        sync.Mutex
	pending   list.List // of net.Conn
	callbacks map[callbackID]pendingCallback
}

func newAcceptor(h *Host) *acceptor {
	d := &acceptor{host: h, meshConns: make(chan transport.CapableConn), callbacks: map[callbackID]pendingCallback{}}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	return d
}

func (d *acceptor) start() {
	d.work.Go(func() {
		for {
			raw, err := d.listener.Accept()
			switch {
			case err == nil:
				d.work.Go(func() { d.handleConn(raw) })
			case errors.Is(err, net.ErrClosed):
				return
			default: // out of descriptors, most likely
				d.host.log.Warn("cannot accept a connection", "error", err)
				time.Sleep(200 * time.Millisecond)
			}
		}
	})
}

func (d *acceptor) close() {
	d.cancel()
	if d.listener != nil {
		_ = d.listener.Close()
	}
}

func (d *acceptor) wait() { d.work.Wait() }

func (d *acceptor) handleConn(raw net.Conn) {
	leave := d.trackHandshake(raw)
	s, mine, err := d.handshake(raw, false)
	leave()
	if err != nil {
		d.host.log.Debug("turned a connection away", "from", raw.RemoteAddr(), "reason", err)
	}
	switch {
	case s == nil:
		_ = raw.Close()
	case s.inviter != nil:
		d.introduce(s)
		_ = s.socket.Close()
	case err != nil || mine.Purpose == forJoin:
		_ = s.socket.Close()
	case mine.Purpose == forLane:
		lane := newLane(s, mine.Clear)
		defer lane.Close()
		d.lanes.ServeLane(lane)
	case mine.Purpose == forCallback:
		d.deliverCallback(newLane(s, mine.Clear), s.callback)
	default:
		conn, err := newMeshConn(d.host, s, true)
		if err != nil {
			return
		}
		select {
		case d.meshConns <- conn:
		case <-d.ctx.Done():
			_ = conn.Close()
		}
	}
}

// trackHandshake counts a connection as pending, and closes it if that lasts too long.
func (d *acceptor) trackHandshake(raw net.Conn) (leave func()) {
	ctx, cancel := context.WithTimeout(d.ctx, handshakeTimeout)
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pending.Len() >= maxPending {
		_ = d.pending.Remove(d.pending.Front()).(net.Conn).Close()
	}
	place := d.pending.PushBack(raw)
	return func() {
		stop()
		cancel()
		d.mu.Lock()
		defer d.mu.Unlock()
		d.pending.Remove(place)
	}
}

// handshake runs the listening end of the handshake, and returns the hello that it sent.
func (d *acceptor) handshake(raw net.Conn, tunnelled bool) (*session, hello, error) {
	s, err := d.host.dialer.secure(raw, "")
	if err != nil {
		return nil, hello{}, err
	}
	s.path.RTT = time.Since(s.socket.firstWrite) // TLS has waited once for the other end since then
	decide := d.answerHello
	s.tunnelled = tunnelled
	if tunnelled {
		decide = d.answerTunnelledHello
	}
	var mine hello
	theirs, err := wire.ReceiveUpTo[hello](s, maxHello)
	if err == nil {
		s.path.Skew = clockSkew(theirs)
		mine, err = decide(s, theirs)
	}
	if err != nil {
		mine = hello{Refusal: err.Error(), Indirect: errors.Is(err, ErrNotNeighbour)}
	}
	mine.Time = time.Now().UnixMilli()
	return s, mine, errors.Join(err, wire.Send(s, mine))
}

func (d *acceptor) answerHello(s *session, theirs hello) (mine hello, err error) {
	mine.Purpose = theirs.Purpose
	switch {
	case theirs.Purpose == forJoin && d.join != nil:
		mine.Body, err = d.join(s.peer, theirs.Body)
		return mine, err
	case theirs.Purpose == forIntroduction && d.findInviter != nil:
		s.inviter, err = d.openIntroduction(theirs.Body)
		return mine, err
	case theirs.Purpose == forCallback:
		if s.callback, err = d.findCallback(s.peer, theirs.Body); err != nil {
			return mine, err
		}
		fallthrough
	case theirs.Purpose == forLane && d.lanes != nil:
		mine.Clear = theirs.Clear && d.lanes.AllowsClear(s.peer)
	case theirs.Purpose != forMesh:
		return mine, fmt.Errorf("this node has no use for a connection of kind %d", theirs.Purpose)
	}
	mine.Chain = d.host.members.Credentials()
	return mine, d.host.admit(s, theirs)
}
