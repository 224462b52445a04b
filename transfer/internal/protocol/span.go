package protocol

import (
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// MaxLaneMessage is the most bytes in a message on a lane, which is a request or a refusal.
	MaxLaneMessage = 4096
	// MaxOpenSpans is the most requests that may await their responses on one lane.
	MaxOpenSpans = 64
	// ServerIdleTimeout is how long a server keeps a lane on which no request arrives. Clients close their idle lanes
	// much sooner.
	ServerIdleTimeout = 2 * time.Minute
)

// A SpanRequest asks for consecutive chunks of one page. A client may send many requests before it reads a response,
// and the server responds in order. A request for no chunks has no response, and only keeps the lane open.
//
// The response has, for each file in the span, a [Status] and then, if that is [Present], the file's bytes that lie in
// the span. No lengths are sent, because both ends know them from the page.
type SpanRequest struct {
	RouteHeader
	Page   chunk.Hash   `cbor:"2,keyasint"`
	Chunks ranges.Range `cbor:"3,keyasint"`
	// Duplicate is set if the chunks have been requested on another lane too. The client may then hang up as soon as
	// it has them, and the server does not log that as an interruption.
	Duplicate bool `cbor:"7,keyasint,omitempty"`
}

// A Status is the byte that precedes each file in the response to a [SpanRequest].
type Status byte

// The statuses.
const (
	// Present means that the file's bytes follow.
	Present Status = iota + 1
	// Absent means that the server cannot send the file.
	Absent
	// RestAbsent means that this file and all later files of the span are absent. They get no status of their own.
	RestAbsent
	// Pending is a keep-alive. The file's real status is still to come.
	Pending
	// Refused means that a [link.Refusal] follows, in place of the rest of the response.
	Refused
)

// A StatusReader reads the statuses in the response to one [SpanRequest]. The caller reads each file's bytes from the
// lane itself.
type StatusReader struct {
	Lane io.Reader
	// OnPending, unless it is nil, is called for each keep-alive.
	OnPending func()

	last [1]byte
}

// Next reads the status of the next file, and reports whether the file's bytes follow. If the server has refused the
// span, the error is a *[link.Refusal].
func (r *StatusReader) Next() (present bool, _ error) {
	for Status(r.last[0]) != RestAbsent {
		if _, err := io.ReadFull(r.Lane, r.last[:]); err != nil {
			return false, err
		}

		switch Status(r.last[0]) {
		case Present:
			return true, nil
		case Absent, RestAbsent:
			return false, nil
		case Pending:
			if r.OnPending != nil {
				r.OnPending()
			}
		case Refused:
			return false, r.readRefusal()
		default:
			return false, wire.ErrMalformed
		}
	}
	return false, nil
}

func (r *StatusReader) readRefusal() error {
	refusal, err := wire.ReceiveUpTo[link.Refusal](r.Lane, MaxLaneMessage)
	if err != nil {
		return err
	}
	refusal.Reason = ClipReason(refusal.Reason)
	return &refusal
}
