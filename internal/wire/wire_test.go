package wire

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

type message struct {
	Path string `cbor:"1,keyasint"`
}

func TestBytesThatAreNotTextTravelUnchanged(t *testing.T) {
	var line bytes.Buffer
	check.OK(t, Send(&line, message{"a\xff\x00b"}))
	check.Equal(t, line.String(), "\x01\x00\x00\x07\xa1\x01\x44a\xff\x00b")
	line.WriteString("rest")
	check.Equal(t, check.Must(Receive[message](&line)).Path, "a\xff\x00b")
	check.Equal(t, line.String(), "rest")
}

func TestRefusals(t *testing.T) {
	for input, words := range map[string]string{
		"\x02\x00\x00\x01\x00":                 "has version 2",
		"\x00\x00\x00\x01\x00":                 "malformed",
		"\x01\x10\x00\x01":                     "over the wire message limit of 1048576",
		"\x01\x00\x00\x05\xa1":                 "unexpected EOF",
		"\x01\x00\x00\x02\xff\xff":             "malformed",
		"\x01\x00\x00\x05\x9a\xff\xff\xff\xff": "malformed",
	} {
		_, err := Receive[message](strings.NewReader(input))
		check.Fails(t, err, words)
	}
}

func TestTheLimitIsExact(t *testing.T) {
	var line bytes.Buffer
	check.OK(t, Send(&line, make([]byte, MaxMessage-5)))
	check.Equal(t, len(check.Must(Receive[[]byte](&line))), MaxMessage-5)
	check.Fails(t, Send(&line, make([]byte, MaxMessage-4)), "limit")
}
