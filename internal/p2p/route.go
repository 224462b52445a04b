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

	hopProtocol = "/ferry/hop/1"
	maxHopBytes = 2048
)

// A Route leads from this node to a member: first a neighbour, and last that member. Whoever starts
// a route spells all of it out, so none can loop.
type Route []peer.ID

// End returns the member that the route leads to.
func (r Route) End() peer.ID { return r[len(r)-1] }

// Hops returns the sites on the way.
func (r Route) Hops() []peer.ID { return r[:len(r)-1] }

// Direct reports whether there is none.
func (r Route) Direct() bool { return len(r) == 1 }

// Check refuses a route that is too long, or that comes to any site twice.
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

// A hop is the first message of a stream that is to be passed on.
type hop struct {
	Ahead    Route       `cbor:"1,keyasint"`
	Protocol protocol.ID `cbor:"2,keyasint"`
}

// A ForwardCheck decides by its first message whether a member's stream is passed on.
type ForwardCheck func(from peer.ID, request []byte) error

// Forward lets members speak protocols through this host. The far end takes the last hop for the asker, so unless
// any member may have the answer, each hop must vet the one before it.
func (h *Host) Forward(check ForwardCheck, protocols ...protocol.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, proto := range protocols {
		h.forwarded[proto] = check
	}
}

// OpenRoute is Open through the hops of a route, which can read and alter what passes.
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

func (h *Host) serveHop(near *Stream) error {
	request, err := wire.ReceiveUpTo[hop](near, maxHopBytes)
	if err == nil {
		err = request.Ahead.Check(near.Peer, h.ID())
	}
	if err != nil {
		return err
	}
	h.mu.Lock()
	check, allowed := h.forwarded[request.Protocol]
	h.mu.Unlock()
	if !allowed {
		return fmt.Errorf("%.100q is not passed on", request.Protocol)
	}
	var first cbor.RawMessage
	if check != nil {
		if first, err = wire.Receive[cbor.RawMessage](near); err == nil {
			err = check(near.Peer, first)
		}
		if err != nil {
			return err
		}
	}
	far, err := h.OpenRoute(h.acceptor.ctx, request.Ahead, request.Protocol)
	if err != nil {
		return err
	}
	if check != nil {
		_ = wire.Send(far, first) // if this fails, so does the rest
	}
	near.Timeout = 0
	return splice(near, far)
}

// splice joins a connection to a stream until either ends, and closes the stream. The caller closes
// the connection.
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
