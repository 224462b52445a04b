package relay

import (
	"context"
	"errors"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// A bufferFiller is the [responseHandler] that writes a response into the buffer. It reads at the speed of the upstream
// lane, however slow the destination is.
type bufferFiller struct {
	run buffer.Run
}

func (f bufferFiller) read(lane *p2p.Lane, reservation *link.Reservation) error {
	statuses := protocol.StatusReader{Lane: lane}
	for _, segment := range f.run {
		present, err := statuses.Next()
		if err != nil {
			return err
		}
		if !present {
			segment.Fail(replica.ErrNotHeld)
			continue
		}

		if err := segment.Fill(lane); err != nil {
			return err
		}
		reservation.Moved(segment.Size)
	}
	return nil
}

func (f bufferFiller) fail(err error) { f.run.Fail(err) }

// A bufferedSpan is the [Responder] that sends a span from the buffer. Some of the span's segments may be filled by
// other sessions.
type bufferedSpan struct {
	Span
	ctx         context.Context
	reservation *buffer.Reservation
}

// Release implements [Responder].
func (b *bufferedSpan) Release() { b.reservation.Release() }

// Respond implements [Responder].
func (b *bufferedSpan) Respond(w ResponseWriter) error {
	for item, chunks := range b.Page.Items(b.Request.Chunks) {
		if err := b.sendFile(w, item, chunks); err != nil {
			return err
		}
	}
	return nil
}

// sendFile sends the status and some chunks of one file.
func (b *bufferedSpan) sendFile(w ResponseWriter, item manifest.Item, chunks ranges.Range) error {
	// The status cannot be taken back, so first wait until the holder has begun to send every segment.
	segments := b.reservation.Segments(chunks)
	for _, segment := range segments {
		if err := w.Await(segment.Started()); err != nil {
			return err
		}
		err := segment.Err()
		if errors.Is(err, replica.ErrNotHeld) {
			return w.WriteStatus(protocol.Absent)
		}
		if err != nil {
			return protocol.InBand(err)
		}
	}

	if err := w.WriteStatus(protocol.Present); err != nil {
		return err
	}
	for _, segment := range segments {
		segmentStart, _ := content.Extent(item.Size, item.ToFileChunks(segment.Chunks))
		offset, length := content.Extent(item.Size, item.ToFileChunks(segment.Chunks.Clip(chunks)))
		if err := segment.Send(b.ctx, w, offset-segmentStart, length); err != nil {
			return err
		}
		b.Meter.Sent(length)
	}
	return nil
}
