package lanes

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// keepAliveInterval is how often an empty request is sent on a lane whose next request is waiting for the link.
const keepAliveInterval = protocol.ServerIdleTimeout / 4

// Request queues a span of the given size on the inbound direction of a link, and sends the request on a lane once the
// link admits all its bytes. The caller must read the response, and then leave the reservation.
func Request(
	ctx context.Context, lane *p2p.Lane, in *link.Direction, work link.Work, request protocol.SpanRequest, bytes int64,
) (*link.Reservation, error) {
	reservation, err := in.Reserve(work, bytes)
	if err != nil {
		return nil, err
	}

	// Errors from sending are ignored here. Reading the response fails too, and gives the better reason.
	lastSent := time.Now()
	keepAlive := func() {
		if time.Since(lastSent) > keepAliveInterval {
			lastSent = time.Now()
			_ = wire.Send(lane, protocol.SpanRequest{})
		}
	}
	if err := reservation.AdmitAll(ctx, keepAlive); err != nil {
		reservation.Release()
		return nil, err
	}

	request.Requester.Age = time.Since(work.Since)
	_ = wire.Send(lane, request)
	return reservation, nil
}
