package p2p

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// MaxHops is the most links in a route.
	MaxHops = 16

	// hopProtocol asks a site to pass a stream on to the next member of a route.
	hopProtocol = "/ferry/hop/1"
	// maxHopBytes is the most bytes in a hop message.
	maxHopBytes = 2048
)

// A Route lists the members through which this node reaches another. It starts with a neighbour, ends with the
// destination, and does not include this node. The node that opens a stream names the whole route, so no stream can
// be passed around in a loop.
type Route []peer.ID

// End returns the member that the route leads to.
func (r Route) End() peer.ID { return r[len(r)-1] }

// Hops returns the sites between this node and the route's end.
func (r Route) Hops() []peer.ID { return r[:len(r)-1] }

// Direct reports whether the route has no hops.
func (r Route) Direct() bool { return len(r) == 1 }

// Check returns an error if the route is empty or too long, or visits a site twice. Behind lists the sites that have
// been visited before the route starts.
func (r Route) Check(behind ...peer.ID) error {
	all := slices.Concat(behind, r)
	if len(r) == 0 || len(all) > MaxHops+1 {
		return fmt.Errorf("a route must have from 1 hop to the limit of %d", MaxHops)
	}
	slices.Sort(all)
	if len(slices.Compact(all)) < len(behind)+len(r) {
		return errors.New("the route loops")
	}
	return nil
}

// A hop is the first message of a stream that the receiver should pass on.
type hop struct {
	// Ahead is the rest of the route, after the receiver.
	Ahead Route `cbor:"1,keyasint"`
	// Protocol is the protocol to speak with the route's end.
	Protocol protocol.ID `cbor:"2,keyasint"`
}

// A ForwardCheck returns nil if a member's stream may be passed on. It is given the stream's first message, encoded.
type ForwardCheck func(from peer.ID, request []byte) error

// Forward makes this host pass on streams of some protocols, as a hop in other members' routes.
//
// The end of a route sees only the last hop, and takes that hop for the requester. Unless every member may have the
// answer, each hop must therefore check the member before it. If check is nil, every stream is passed on.
func (h *Host) Forward(check ForwardCheck, protocols ...protocol.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, proto := range protocols {
		h.forwarded[proto] = check
	}
}

// OpenRoute opens a stream to the member at the end of a route. The hops can read and alter the stream.
func (h *Host) OpenRoute(ctx context.Context, route Route, proto protocol.ID) (*Stream, error) {
	if route.Direct() {
		return h.Open(ctx, route[0], proto)
	}
	stream, err := h.Open(ctx, route[0], hopProtocol)
	if err != nil {
		return nil, err
	}
	if err := wire.Send(stream, hop{route[1:], proto}); err != nil {
		_ = stream.Close()
		return nil, err
	}
	return stream, nil
}

// serveHop passes an incoming stream on to the next member of its route.
func (h *Host) serveHop(near *Stream) error {
	request, err := wire.ReceiveUpTo[hop](near, maxHopBytes)
	if err != nil {
		return err
	}
	if err := request.Ahead.Check(near.Peer, h.ID()); err != nil {
		return err
	}

	h.mu.Lock()
	check, allowed := h.forwarded[request.Protocol]
	h.mu.Unlock()
	if !allowed {
		return fmt.Errorf("this node does not forward protocol %.100q", request.Protocol)
	}

	var first cbor.RawMessage
	if check != nil {
		first, err = wire.Receive[cbor.RawMessage](near)
		if err != nil {
			return err
		}
		if err := check(near.Peer, first); err != nil {
			return err
		}
	}

	far, err := h.OpenRoute(h.acceptor.ctx, request.Ahead, request.Protocol)
	if err != nil {
		return err
	}
	if check != nil {
		_ = wire.Send(far, first) // If this fails, splice fails too.
	}
	near.Timeout = 0 // The two ends keep their own timeouts.
	return splice(near, far)
}

// splice copies bytes in both directions between near and far, until either ends. It closes far; the caller closes
// near.
func splice(near io.ReadWriter, far *Stream) error {
	defer far.Close()
	far.Timeout = 0
	go func() {
		defer far.Close()
		_, _ = io.CopyBuffer(far, near, make([]byte, 4<<10))
	}()
	_, err := io.CopyBuffer(near, far, make([]byte, 16<<10))
	return err
}
