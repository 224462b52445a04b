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

// A door accepts what arrives on the node's port, and sends each connection where it belongs.
type door struct {
	host     *Host
	listener net.Listener
	mesh     chan transport.CapableConn
	lanes    LaneHandler
	join     func(id peer.ID, request []byte) ([]byte, error)
	lead     func(ctx context.Context, pass []byte) (Route, error)

	ctx  context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	mu           sync.Mutex
	pending      list.List // of net.Conn
	appointments map[ticket]appointment
}

func newDoor(h *Host) *door {
	d := &door{host: h, mesh: make(chan transport.CapableConn), appointments: map[ticket]appointment{}}
	d.ctx, d.stop = context.WithCancel(context.Background())
	return d
}

func (d *door) open() {
	d.work.Go(func() {
		for {
			raw, err := d.listener.Accept()
			switch {
			case err == nil:
				d.work.Go(func() { d.receive(raw) })
			case errors.Is(err, net.ErrClosed):
				return
			default: // out of descriptors, most likely
				d.host.log.Warn("cannot accept a connection", "error", err)
				time.Sleep(200 * time.Millisecond)
			}
		}
	})
}

func (d *door) shut() {
	d.stop()
	if d.listener != nil {
		_ = d.listener.Close()
	}
}

func (d *door) wait() { d.work.Wait() }

func (d *door) receive(raw net.Conn) {
	leave := d.queue(raw)
	s, mine, err := d.answer(raw, false)
	leave()
	if err != nil {
		d.host.log.Debug("turned a connection away", "from", raw.RemoteAddr(), "reason", err)
	}
	switch {
	case s == nil:
		_ = raw.Close()
	case s.inviter != nil:
		d.introduce(s)
		_ = s.pipe.Close()
	case err != nil || mine.Purpose == forJoin:
		_ = s.pipe.Close()
	case mine.Purpose == forLane:
		lane := newLane(s, mine.Clear)
		defer lane.Close()
		d.lanes.ServeLane(lane)
	case mine.Purpose == forCallback:
		d.handOver(newLane(s, mine.Clear), s.awaited)
	default:
		conn, err := newMeshConn(d.host, s, true)
		if err != nil {
			return
		}
		select {
		case d.mesh <- conn:
		case <-d.ctx.Done():
			_ = conn.Close()
		}
	}
}

// queue counts a connection as pending, and closes it if that lasts too long.
func (d *door) queue(raw net.Conn) (leave func()) {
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

// answer runs the listening end of the handshake, and returns the hello that it sent.
func (d *door) answer(raw net.Conn, tunnelled bool) (*session, hello, error) {
	s, err := d.host.dialer.secure(raw, "")
	if err != nil {
		return nil, hello{}, err
	}
	s.path.RTT = time.Since(s.pipe.spoke) // TLS has waited once for the other end since then
	decide := d.decide
	s.tunnelled = tunnelled
	if tunnelled {
		decide = d.decideTunnelled
	}
	var mine hello
	theirs, err := wire.ReceiveUpTo[hello](s, maxHello)
	if err == nil {
		s.path.Skew = skew(theirs)
		mine, err = decide(s, theirs)
	}
	if err != nil {
		mine = hello{Refusal: err.Error(), Indirect: errors.Is(err, ErrNotNeighbour)}
	}
	mine.Time = time.Now().UnixMilli()
	return s, mine, errors.Join(err, wire.Send(s, mine))
}

func (d *door) decide(s *session, theirs hello) (mine hello, err error) {
	mine.Purpose = theirs.Purpose
	switch {
	case theirs.Purpose == forJoin && d.join != nil:
		mine.Body, err = d.join(s.peer, theirs.Body)
		return mine, err
	case theirs.Purpose == forIntroduction && d.lead != nil:
		s.inviter, err = d.openIntroduction(theirs.Body)
		return mine, err
	case theirs.Purpose == forCallback:
		if s.awaited, err = d.appointment(s.peer, theirs.Body); err != nil {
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
