package serve

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// flushInterval is how often relayed bytes are flushed while they keep arriving.
const flushInterval = 5 * time.Millisecond

// A responseWriter writes responses to a lane. It is a [content.Outlet] and a [relay.ResponseWriter].
type responseWriter struct {
	p2p.Sender
	ctx         context.Context
	reservation *link.Reservation // the reservation of the span that is being sent
	lastFlush   time.Time         // the last flush by Write
}

// Admit waits until the link lets some of the given bytes be sent, and returns how many. Before it waits, it flushes
// the bytes that were admitted earlier.
func (w *responseWriter) Admit(bytes int64) (int64, error) {
	return w.reservation.Admit(w.ctx, bytes, func() { _ = w.Flush() }) // If the flush fails, so does the next write.
}

// Write passes on bytes that are being relayed. They may arrive too slowly to fill the lane's buffer in good time, so
// Write flushes regularly.
func (w *responseWriter) Write(p []byte) (int, error) {
	n, err := w.Sender.Write(p)
	if err != nil {
		return n, err
	}
	if now := time.Now(); now.Sub(w.lastFlush) >= flushInterval {
		w.lastFlush = now
		return n, w.Flush()
	}
	return n, nil
}

// WriteStatus starts the next file.
func (w *responseWriter) WriteStatus(status protocol.Status) error {
	_, err := w.Sender.Write([]byte{byte(status)})
	return err
}

// KeepAlive shows the other end that the lane still works. It may be called only between two files.
func (w *responseWriter) KeepAlive() error {
	if err := w.WriteStatus(protocol.Pending); err != nil {
		return err
	}
	return w.Flush()
}

// writeRefusal sends a refusal in place of the rest of a response.
func (w *responseWriter) writeRefusal(refusal *link.Refusal) error {
	if err := w.WriteStatus(protocol.Refused); err != nil {
		return err
	}
	if err := wire.Send(w.Sender, refusal); err != nil {
		return err
	}
	return w.Flush()
}

// Await sends keep-alives until done is closed. It may be called only between two files.
func (w *responseWriter) Await(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	default:
	}

	ticker := time.NewTicker(link.KeepAliveInterval)
	defer ticker.Stop()
	if err := w.Flush(); err != nil {
		return err
	}
	for {
		select {
		case <-done:
			return nil
		case <-w.ctx.Done():
			return context.Cause(w.ctx)
		case <-ticker.C:
			if err := w.KeepAlive(); err != nil {
				return err
			}
		}
	}
}
