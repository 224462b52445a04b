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
	// laneProtocol uses a libp2p stream as a lane, between members neither of which can dial the other afresh.
	laneProtocol = "/ferry/lane/1"
	// callbackProtocol asks a member that cannot be dialled to dial a lane itself.
	callbackProtocol = "/ferry/callback/1"
)

// A LaneHandler serves the lanes that members open.
type LaneHandler interface {
	// AllowsClear reports whether a lane to this member may be unencrypted.
	AllowsClear(id peer.ID) bool
	// ServeLane answers the requests on a lane, and returns when the lane has ended.
	ServeLane(*Lane)
}

// A callback asks a member that cannot be dialled to dial a lane itself, and then to serve data on that lane.
type callback struct {
	ID callbackID `cbor:"1,keyasint"`
}

// A callbackID is a random number that the called member repeats in its hello, to match the lane to the request.
type callbackID [16]byte

// A callbackReply says whether the member succeeded in dialling.
type callbackReply struct {
	Dialled bool `cbor:"1,keyasint,omitempty"`
}

// A pendingCallback is a callback that this host has asked for, and is waiting for.
type pendingCallback struct {
	from peer.ID    // the member that should dial
	lane chan *Lane // passes the lane to the waiting call
}

// HandleLanes sets the handler that serves lanes, however they were opened. Call it before Listen.
func (h *Host) HandleLanes(handler LaneHandler) {
	h.acceptor.lanes = handler
	h.Handle(laneProtocol, func(s *Stream) error {
		handler.ServeLane(LaneOver(streamConn{s}, s.Peer))
		return nil
	})
	h.Handle(callbackProtocol, Answer(func(from peer.ID, c callback) (callbackReply, error) {
		return callbackReply{Dialled: h.callBack(from, c.ID, handler)}, nil
	}))
}

// callBack dials the lane that a member has asked for, and serves the lane in the background.
// It reports whether the dial succeeded.
func (h *Host) callBack(to peer.ID, id callbackID, handler LaneHandler) bool {
	mine := hello{Purpose: forCallback, Body: id[:], Clear: handler.AllowsClear(to)}
	lane, err := h.dialLane(h.acceptor.ctx, to, mine)
	if err != nil {
		return false
	}

	go func() {
		defer lane.Close()
		// This byte tells the other end that its hello has been read, so that it may start to send requests.
		if _, err := lane.Write([]byte{0}); err == nil {
			handler.ServeLane(lane)
		}
	}()
	return true
}

// DialLane opens a lane on which a member serves data to this host. The lane is unencrypted only if inClear is set
// and the member agrees.
//
// If the member cannot be dialled but has a libp2p connection to this host, it is asked to dial back. If that fails
// too, a stream on the existing connection serves as the lane.
func (h *Host) DialLane(ctx context.Context, id peer.ID, inClear bool) (*Lane, error) {
	lane, err := h.dialLane(ctx, id, hello{Purpose: forLane, Clear: inClear})
	if err == nil || ctx.Err() != nil || !h.Connected(id) {
		return lane, err
	}

	if lane := h.awaitCallback(ctx, id); lane != nil {
		return lane, nil
	}

	// The lane outlives ctx, which bounds only the dialling.
	stream, streamErr := h.Open(context.WithoutCancel(ctx), id, laneProtocol)
	if streamErr != nil {
		return nil, err
	}
	return LaneOver(streamConn{stream}, id), nil
}

// dialLane dials a new TCP connection for a lane, at the address that last worked if there is one.
func (h *Host) dialLane(ctx context.Context, id peer.ID, mine hello) (*Lane, error) {
	path := h.Path(id)
	addresses := []string{path.address}
	if path.address == "" {
		h.refreshAddresses(id)
		addresses = hostPorts(h.Peerstore().Addrs(id))
	}

	// A firewall may drop the packets silently. The timeout is short, so that DialLane soon tries its alternatives.
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second+6*path.RTT)
	defer cancel()
	s, theirs, err := h.dial(ctx, id, addresses, mine)
	if err != nil {
		return nil, err
	}
	return newLane(s, mine.Clear && theirs.Clear), nil
}

// TestDial returns nil if a new connection can be made to a member, at one of the addresses that it has announced.
func (h *Host) TestDial(ctx context.Context, id peer.ID) error {
	s, _, err := h.dial(ctx, id, hostPorts(h.directory(id)), hello{Purpose: forLane})
	if err != nil {
		return err
	}
	return s.socket.Close()
}

// awaitCallback asks a member to dial a lane to this host, and waits for the lane. It returns nil if that fails.
func (h *Host) awaitCallback(ctx context.Context, id peer.ID) *Lane {
	var request callback
	_, _ = rand.Read(request.ID[:]) // It never fails.
	pending := pendingCallback{from: id, lane: make(chan *Lane)}

	a := h.acceptor
	a.mu.Lock()
	listening := a.listener != nil
	a.callbacks[request.ID] = pending
	a.mu.Unlock()
	defer func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.callbacks, request.ID)
	}()
	if !listening {
		return nil
	}

	reply, err := Call[callbackReply](ctx, h, Route{id}, callbackProtocol, request)
	if err != nil || !reply.Dialled {
		return nil
	}

	select {
	case lane := <-pending.lane:
		return lane
	case <-time.After(StallTimeout):
	case <-ctx.Done():
	}
	return nil
}

var errUnexpectedCallback = errors.New("no such callback was asked for")

// findCallback returns the pending callback whose ID a peer has sent in its hello, if that peer was the one asked.
func (a *acceptor) findCallback(from peer.ID, id []byte) (pendingCallback, error) {
	if len(id) != len(callbackID{}) {
		return pendingCallback{}, errUnexpectedCallback
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	pending := a.callbacks[callbackID(id)]
	if pending.from != from {
		return pendingCallback{}, errUnexpectedCallback
	}
	return pending, nil
}

// deliverCallback waits for the byte with which the peer signals that it is ready, and then gives the lane to the call
// that asked for it. It closes the lane if that call has given up.
func (a *acceptor) deliverCallback(lane *Lane, to pendingCallback) {
	if _, err := io.ReadFull(lane, make([]byte, 1)); err == nil {
		select {
		case to.lane <- lane:
			return
		case <-time.After(StallTimeout):
		case <-a.ctx.Done():
		}
	}
	_ = lane.Close()
}

// A streamConn presents a Stream as a net.Conn. It bypasses the Stream's own timeouts, so that the lane or tunnel on
// top of it can set the deadlines.
type streamConn struct{ *Stream }

func (c streamConn) Read(p []byte) (int, error)         { return c.data.Read(p) }
func (c streamConn) Write(p []byte) (int, error)        { return c.data.Write(p) }
func (c streamConn) SetDeadline(t time.Time) error      { return c.stream.SetDeadline(t) }
func (c streamConn) SetReadDeadline(t time.Time) error  { return c.stream.SetReadDeadline(t) }
func (c streamConn) SetWriteDeadline(t time.Time) error { return c.stream.SetWriteDeadline(t) }

func (c streamConn) LocalAddr() net.Addr {
	address, _ := manet.ToNetAddr(c.stream.Conn().LocalMultiaddr()) // The address is always TCP.
	return address
}

func (c streamConn) RemoteAddr() net.Addr {
	address, _ := manet.ToNetAddr(c.stream.Conn().RemoteMultiaddr())
	return address
}
