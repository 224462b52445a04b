package p2p

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// OverloadTimeout is for how long it is worth retrying a request to an overloaded member, if no other member can help.
const OverloadTimeout = 45 * time.Second

// Overloaded reports whether an error means only that a member is running but slow: the member accepted a connection
// and did not finish the handshake in time, or it is connected and a request timed out.
func (h *Host) Overloaded(id peer.ID, err error) bool {
	if _, ok := errors.AsType[handshakeTimeoutError](err); ok {
		return true
	}
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout() && h.Connected(id)
}

// RetryWhileOverloaded calls request, and calls it again for as long as its error shows that the member is
// [Host.Overloaded]. It starts no further attempt after OverloadTimeout or once ctx has ended, and returns the last
// error. It does not pause between attempts, since each has already waited for a timeout.
func (h *Host) RetryWhileOverloaded(ctx context.Context, id peer.ID, request func() error) error {
	start := time.Now()
	for {
		err := request()
		if ctx.Err() != nil || !h.Overloaded(id, err) || time.Since(start) >= OverloadTimeout {
			return err
		}
	}
}
