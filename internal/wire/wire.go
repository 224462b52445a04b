// Package wire encodes everything that ferry sends or stores: CBOR with integer keys, and on a
// connection a four-byte header of version and length.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"

	"github.com/ferrymesh/ferry/internal/errkind"
)

const (
	// Version is the first byte of every message.
	Version = 1
	// MaxMessage is the most bytes in a message.
	MaxMessage = 1 << 20

	headerLen, shortMessage = 4, 16 << 10
)

// ErrMalformed is the cause when bytes do not decode.
var ErrMalformed = errors.New("malformed message")

// Strings travel as byte strings, because paths need not be UTF-8.
var (
	encoder = must(cbor.EncOptions{Sort: cbor.SortCoreDeterministic, String: cbor.StringToByteString}.EncMode())
	decoder = must(cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		IndefLength:        cbor.IndefLengthForbidden,
		TagsMd:             cbor.TagsForbidden,
		MaxNestedLevels:    16,
	}.DecMode())
)

// Encode returns the bytes of v. It panics on a type that CBOR cannot hold, which is a bug.
func Encode[T any](v T) []byte { return must(encoder.Marshal(v)) }

// Decode reverses Encode. Unknown fields are skipped, which lets later releases add some.
func Decode[T any](data []byte) (v T, err error) {
	if err := decoder.Unmarshal(data, &v); err != nil {
		return v, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return v, nil
}

// Send writes v as one message, in one call of w.
func Send[T any](w io.Writer, v T) error {
	body := Encode(v)
	if len(body) > MaxMessage {
		return tooLong(len(body), MaxMessage)
	}
	message := binary.BigEndian.AppendUint32(make([]byte, 0, headerLen+len(body)), Version<<24|uint32(len(body)))
	_, err := w.Write(append(message, body...))
	return err
}

// A Reserver is a reader that is asked before memory is set aside for a long message.
type Reserver interface {
	Reserve(bytes int) (release func(), err error)
}

// Receive reads one message, and not a byte more.
func Receive[T any](r io.Reader) (T, error) { return ReceiveUpTo[T](r, MaxMessage) }

// ReceiveUpTo is Receive with a tighter limit on the message's length.
func ReceiveUpTo[T any](r io.Reader, limit int) (v T, err error) {
	var header [headerLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return v, err
	}
	length := int(binary.BigEndian.Uint32(header[:]) & 0xffffff)
	switch version := int(header[0]); {
	case version > Version:
		return v, errkind.Newer("the message", version, Version)
	case version == 0:
		return v, fmt.Errorf("%w: no version", ErrMalformed)
	case length > limit:
		return v, tooLong(length, limit)
	}
	if reserver, asks := r.(Reserver); asks && length > shortMessage {
		release, err := reserver.Reserve(length)
		if err != nil {
			return v, err
		}
		defer release()
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); errors.Is(err, io.EOF) {
		return v, io.ErrUnexpectedEOF
	} else if err != nil {
		return v, err
	}
	return Decode[T](body)
}

func tooLong(length, limit int) error {
	return fmt.Errorf("a message of %d bytes is over the wire message limit of %d", length, limit)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
