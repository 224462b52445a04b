package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	laneProtocol     = "/ferry/lane/1"
	callbackProtocol = "/ferry/callback/1"
)

// A LaneHandler serves the lanes that members open.
type LaneHandler interface {
	// AllowsClear reports whether a lane to this member may drop encryption.
	AllowsClear(id peer.ID) bool
	// ServeLane returns when the lane has ended.
	ServeLane(*Lane)
}

// A callback asks a member that cannot be dialled to dial a lane itself, and then serve it.
type callback struct {
	ID callbackID `cbor:"1,keyasint"`
}

type callbackID [16]byte

type callbackReply struct {
	Dialled bool `cbor:"1,keyasint,omitempty"`
}

// An pendingCallback is a callback that this host waits for.
type pendingCallback struct {
	from peer.ID
	lane chan *Lane
}

// HandleLanes sets, before Listen, what serves lanes.
func (h *Host) HandleLanes(handler LaneHandler) {
	h.acceptor.lanes = handler
	h.Handle(laneProtocol, func(s *Stream) error {
		handler.ServeLane(Over(streamConn{s}, s.Peer))
		return nil
	})
	h.Handle(callbackProtocol, Answer(func(from peer.ID, c callback) (callbackReply, error) {
		lane, err := h.dialLane(h.acceptor.ctx, from, hello{Purpose: forCallback, Body: c.ID[:], Clear: handler.AllowsClear(from)})
		if err == nil {
			go func() {
				defer lane.Close()
				// This byte tells the other end that its hello has been read, and it may speak.
				if _, err := lane.Write([]byte{0}); err == nil {
					handler.ServeLane(lane)
				}
			}()
		}
		return callbackReply{Dialled: err == nil}, nil
	}))
}

// DialLane opens a lane on which a member serves this host. It is clear only if both ends wish it.
// If the member is connected but cannot be dialled, it is asked to dial; if that fails too, a
// libp2p stream serves as the lane.
func (h *Host) DialLane(ctx context.Context, id peer.ID, inClear bool) (*Lane, error) {
	lane, err := h.dialLane(ctx, id, hello{Purpose: forLane, Clear: inClear})
	if err == nil || ctx.Err() != nil || !h.Connected(id) {
		return lane, err
	}
	if lane := h.awaitCallback(ctx, id); lane != nil {
		return lane, nil
	}
	stream, streamErr := h.Open(context.WithoutCancel(ctx), id, laneProtocol)
	if streamErr != nil {
		return nil, err
	}
	return Over(streamConn{stream}, id), nil
}

func (h *Host) dialLane(ctx context.Context, id peer.ID, mine hello) (*Lane, error) {
	path := h.Path(id)
	addresses := []string{path.address}
	if path.address == "" {
		h.refreshAddresses(id)
		addresses = hostPorts(h.Peerstore().Addrs(id))
	}
	// A firewall may swallow the dial, and the other ways should not have to wait long behind it.
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second+6*path.RTT)
	defer cancel()
	s, theirs, err := h.dial(ctx, id, addresses, mine)
	if err != nil {
		return nil, err
	}
	return newLane(s, mine.Clear && theirs.Clear), nil
}

// TestDial returns nil if a member can be dialled afresh, at an address that it has given.
func (h *Host) TestDial(ctx context.Context, id peer.ID) error {
	s, _, err := h.dial(ctx, id, hostPorts(h.directory(id)), hello{Purpose: forLane})
	if err != nil {
		return err
	}
	return s.socket.Close()
}

func (h *Host) awaitCallback(ctx context.Context, id peer.ID) *Lane {
	d := h.acceptor
	var c callback
	_, _ = rand.Read(c.ID[:]) // never fails
	a := pendingCallback{id, make(chan *Lane)}
	d.mu.Lock()
	listening := d.listener != nil
	d.callbacks[c.ID] = a
	d.mu.Unlock()
	defer func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.callbacks, c.ID)
	}()
	if !listening {
		return nil
	}
	if reply, err := Call[callbackReply](ctx, h, Route{id}, callbackProtocol, c); err != nil || !reply.Dialled {
		return nil
	}
	select {
	case lane := <-a.lane:
		return lane
	case <-time.After(StallTimeout):
	case <-ctx.Done():
	}
	return nil
}

var errUnexpectedCallback = errors.New("no such callback was asked for")

func (d *acceptor) findCallback(from peer.ID, body []byte) (pendingCallback, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(body) == len(callbackID{}) {
		if a := d.callbacks[callbackID(body)]; a.from == from {
			return a, nil
		}
	}
	return pendingCallback{}, errUnexpectedCallback
}

// deliverCallback gives a lane to the call that waits for it.
func (d *acceptor) deliverCallback(lane *Lane, to pendingCallback) {
	if _, err := io.ReadFull(lane, make([]byte, 1)); err == nil {
		select {
		case to.lane <- lane:
			return
		case <-time.After(StallTimeout):
		case <-d.ctx.Done():
		}
	}
	_ = lane.Close()
}

// streamConn leaves the deadlines of a stream to the lane on top of it.
type streamConn struct{ *Stream }

func (c streamConn) Read(p []byte) (int, error)         { return c.data.Read(p) }
func (c streamConn) Write(p []byte) (int, error)        { return c.data.Write(p) }
func (c streamConn) SetDeadline(t time.Time) error      { return c.stream.SetDeadline(t) }
func (c streamConn) SetReadDeadline(t time.Time) error  { return c.stream.SetReadDeadline(t) }
func (c streamConn) SetWriteDeadline(t time.Time) error { return c.stream.SetWriteDeadline(t) }

func (c streamConn) LocalAddr() net.Addr {
	address, _ := manet.ToNetAddr(c.stream.Conn().LocalMultiaddr()) // always TCP
	return address
}

func (c streamConn) RemoteAddr() net.Addr {
	address, _ := manet.ToNetAddr(c.stream.Conn().RemoteMultiaddr())
	return address
}
