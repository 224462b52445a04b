// Package wire encodes everything that ferry sends or stores.
//
// Values are CBOR, with integer keys for the fields of structs. [Encode] and [Decode] convert between a value and its
// bytes. On a connection, [Send] and [Receive] put a four-byte header before each value: one byte of version, and
// three bytes of length.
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
	// MaxMessage is the most bytes in a message, not counting its header.
	MaxMessage = 1 << 20

	headerLen = 4
	// shortMessage is the greatest length that is read without asking a Reserver.
	shortMessage = 16 << 10
)

// ErrMalformed is wrapped by the error for bytes that do not decode.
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

// Decode reverses Encode. It skips unknown fields, so that a later release can add fields.
func Decode[T any](data []byte) (v T, err error) {
	if err := decoder.Unmarshal(data, &v); err != nil {
		return v, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return v, nil
}

// Send writes v as one message, with a single call of w.Write.
func Send[T any](w io.Writer, v T) error {
	body := Encode(v)
	if len(body) > MaxMessage {
		return tooLong(len(body), MaxMessage)
	}

	message := make([]byte, 0, headerLen+len(body))
	message = binary.BigEndian.AppendUint32(message, Version<<24|uint32(len(body)))
	message = append(message, body...)
	_, err := w.Write(message)
	return err
}

// A Reserver is a reader that limits the memory that its peer can make this node allocate. Receive calls Reserve
// before it allocates the buffer for a long message, and calls release when the message has been decoded.
type Reserver interface {
	Reserve(bytes int) (release func(), err error)
}

// Receive reads one message. It never reads past the message's end.
func Receive[T any](r io.Reader) (T, error) { return ReceiveUpTo[T](r, MaxMessage) }

// ReceiveUpTo is Receive with a lower limit on the message's length.
func ReceiveUpTo[T any](r io.Reader, limit int) (T, error) {
	var zero T
	length, err := readHeader(r, limit)
	if err != nil {
		return zero, err
	}

	if reserver, ok := r.(Reserver); ok && length > shortMessage {
		release, err := reserver.Reserve(length)
		if err != nil {
			return zero, err
		}
		defer release()
	}

	body := make([]byte, length)
	_, err = io.ReadFull(r, body)
	if errors.Is(err, io.EOF) {
		return zero, io.ErrUnexpectedEOF
	}
	if err != nil {
		return zero, err
	}
	return Decode[T](body)
}

// readHeader reads and checks a message's header, and returns the length of the body.
func readHeader(r io.Reader, limit int) (int, error) {
	var header [headerLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, err
	}

	version := int(header[0])
	length := int(binary.BigEndian.Uint32(header[:]) & 0xffffff)
	switch {
	case version > Version:
		return 0, errkind.Newer("the message", version, Version)
	case version == 0:
		return 0, fmt.Errorf("%w: no version", ErrMalformed)
	case length > limit:
		return 0, tooLong(length, limit)
	}
	return length, nil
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
