package protocol

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ferrymesh/ferry/internal/link"
)

// maxReason is the most characters that are kept of a reason that a peer has sent.
const maxReason = 400

// ClipReason shortens a reason that a peer has sent, so that the peer cannot flood logs and messages.
func ClipReason(reason string) string { return fmt.Sprintf("%.*s", maxReason, reason) }

// RefusalOf returns the refusal in an error's chain, or nil.
func RefusalOf(err error) *link.Refusal {
	refusal, _ := errors.AsType[*link.Refusal](err)
	return refusal
}

// An InBandError is a refusal that arose between two files of a response. At that point the server can send the
// refusal to the client and keep the lane. After any other error, the server must close the lane.
type InBandError struct{ *link.Refusal }

// InBand turns a refusal into an [InBandError], and returns any other error unchanged. Call it only between two files.
func InBand(err error) error {
	if refusal := RefusalOf(err); refusal != nil {
		return InBandError{refusal}
	}
	return err
}

// Simplify replaces a timeout or an early end of a connection with a few words that can follow the peer's name in a
// message. It returns any other error unchanged.
func Simplify(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errors.New("it stalled")
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("it hung up")
	default:
		return err
	}
}
