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

// maxPending is the most handshakes that may be in progress. A further connection closes the oldest, so that strangers
// who connect and stay silent cannot keep members out.
const maxPending = 1024

// An acceptor accepts the connections that arrive on the node's port. It runs the handshake on each, and then hands
// the connection to libp2p, to the lane handler or to whatever else its purpose calls for.
type acceptor struct {
	host     *Host
	listener net.Listener
	// meshConns passes admitted connections to libp2p, through meshListener.
	meshConns chan transport.CapableConn

	// These handlers are set before the host listens. A connection whose handler is nil is refused.
	lanes       LaneHandler
	join        func(id peer.ID, request []byte) ([]byte, error)
	findInviter func(ctx context.Context, pass []byte) (Route, error)

	ctx    context.Context // ends when the host closes
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu        sync.Mutex
	pending   list.List // the net.Conns whose handshakes are in progress, oldest first
	callbacks map[callbackID]pendingCallback
}

func newAcceptor(h *Host) *acceptor {
	a := &acceptor{host: h, meshConns: make(chan transport.CapableConn), callbacks: map[callbackID]pendingCallback{}}
	a.ctx, a.cancel = context.WithCancel(context.Background())
	return a
}

// start accepts connections in the background, until the listener is closed.
func (a *acceptor) start() {
	a.work.Go(func() {
		for {
			raw, err := a.listener.Accept()
			switch {
			case err == nil:
				a.work.Go(func() { a.handleConn(raw) })
			case errors.Is(err, net.ErrClosed):
				return
			default: // Most likely the process is out of file descriptors.
				a.host.log.Warn("cannot accept a connection", "error", err)
				time.Sleep(200 * time.Millisecond)
			}
		}
	})
}

func (a *acceptor) close() {
	a.cancel()
	if a.listener != nil {
		_ = a.listener.Close()
	}
}

func (a *acceptor) wait() { a.work.Wait() }

// handleConn runs the handshake on a new connection, and then uses the connection for its purpose.
func (a *acceptor) handleConn(raw net.Conn) {
	done := a.trackHandshake(raw)
	s, mine, err := a.handshake(raw, false)
	done()
	if err != nil {
		a.host.log.Debug("refused a connection", "from", raw.RemoteAddr(), "reason", err)
	}

	switch {
	case s == nil:
		_ = raw.Close()
	case s.inviter != nil:
		a.introduce(s)
		_ = s.socket.Close()
	case err != nil || mine.Purpose == forJoin: // The hello has carried the whole answer.
		_ = s.socket.Close()
	case mine.Purpose == forLane:
		lane := newLane(s, mine.Clear)
		defer lane.Close()
		a.lanes.ServeLane(lane)
	case mine.Purpose == forCallback:
		a.deliverCallback(newLane(s, mine.Clear), s.callback)
	default:
		a.deliverToLibp2p(s)
	}
}

func (a *acceptor) deliverToLibp2p(s *session) {
	conn, err := newMeshConn(a.host, s, true)
	if err != nil {
		return
	}
	select {
	case a.meshConns <- conn:
	case <-a.ctx.Done():
		_ = conn.Close()
	}
}

// trackHandshake counts a connection as pending until done is called. It closes the connection if that takes longer
// than handshakeTimeout, or if too many newer connections are pending.
func (a *acceptor) trackHandshake(raw net.Conn) (done func()) {
	ctx, cancel := context.WithTimeout(a.ctx, handshakeTimeout)
	stopTimer := context.AfterFunc(ctx, func() { _ = raw.Close() })

	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pending.Len() >= maxPending {
		oldest := a.pending.Remove(a.pending.Front()).(net.Conn)
		_ = oldest.Close()
	}
	element := a.pending.PushBack(raw)

	return func() {
		stopTimer()
		cancel()
		a.mu.Lock()
		defer a.mu.Unlock()
		a.pending.Remove(element)
	}
}

// handshake runs the listening end of the handshake, and returns the hello that it sent. If the peer is refused, the
// hello tells the peer why. The session is nil only if TLS has failed.
func (a *acceptor) handshake(raw net.Conn, tunnelled bool) (*session, hello, error) {
	s, err := a.host.dialer.secure(raw, "")
	if err != nil {
		return nil, hello{}, err
	}
	s.path.RTT = time.Since(s.socket.firstWrite) // TLS has taken one round trip since the server first wrote.
	s.tunnelled = tunnelled

	mine, err := a.receiveHello(s)
	if err != nil {
		mine = hello{Refusal: err.Error(), Indirect: errors.Is(err, ErrNotNeighbour)}
	}
	mine.Time = time.Now().UnixMilli()
	return s, mine, errors.Join(err, wire.Send(s, mine))
}

// receiveHello reads the peer's hello, and returns the hello to answer with, or the reason to refuse.
func (a *acceptor) receiveHello(s *session) (hello, error) {
	theirs, err := wire.ReceiveUpTo[hello](s, maxHello)
	if err != nil {
		return hello{}, err
	}

	s.path.Skew = clockSkew(theirs)
	if s.tunnelled {
		return a.answerTunnelledHello(s, theirs)
	}
	return a.answerHello(s, theirs)
}

// answerHello decides whether to accept a connection, and returns the hello to answer with.
// A stranger may only join or ask for an introduction. Every other purpose requires membership.
func (a *acceptor) answerHello(s *session, theirs hello) (hello, error) {
	mine := hello{Purpose: theirs.Purpose}
	var err error

	switch {
	case theirs.Purpose == forJoin && a.join != nil:
		mine.Body, err = a.join(s.peer, theirs.Body)
		return mine, err
	case theirs.Purpose == forIntroduction && a.findInviter != nil:
		s.inviter, err = a.openIntroduction(theirs.Body)
		return mine, err
	case theirs.Purpose == forCallback:
		s.callback, err = a.findCallback(s.peer, theirs.Body)
		if err != nil {
			return mine, err
		}
		mine.Clear = theirs.Clear && a.lanes.AllowsClear(s.peer)
	case theirs.Purpose == forLane && a.lanes != nil:
		mine.Clear = theirs.Clear && a.lanes.AllowsClear(s.peer)
	case theirs.Purpose != forMesh:
		return mine, fmt.Errorf("this node does not accept a connection of kind %d", theirs.Purpose)
	}

	mine.Chain = a.host.members.Credentials()
	return mine, a.host.admit(s, theirs)
}
