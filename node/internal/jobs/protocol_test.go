package jobs

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
)

func TestALongMessageCrossesSeveralFrames(t *testing.T) {
	sent := request{Action: submit, Order: &Order{Dataset: dataset}}
	sent.Order.Where = strings.Repeat("x", 2*maxFrameBytes)
	var stream bytes.Buffer
	check.OK(t, sendMessage(&stream, sent))
	encoded := stream.Bytes()

	check.Equal(t, check.Must(receiveMessage[request](bytes.NewReader(encoded))), sent)
	for _, more := range []bool{true, true, false} {
		check.Equal(t, check.Must(wire.Receive[frame](&stream)).More, more)
	}
}

func TestOnlyAnEndFrameEndsTheRepliesProperly(t *testing.T) {
	var stream bytes.Buffer
	check.OK(t, sendEnd(&stream, nil))
	_, err := receiveMessage[reply](&stream)
	check.Equal(t, err, io.EOF)

	_, err = receiveMessage[reply](&stream)
	check.Equal(t, err, io.ErrUnexpectedEOF)
}

func TestAnErrorKeepsItsKindAcrossTheNetwork(t *testing.T) {
	var stream bytes.Buffer
	check.OK(t, sendEnd(&stream, errkind.Denied("not for you")))

	_, err := receiveMessage[reply](&stream)
	nodetest.IsKind(t, err, errkind.ErrDenied, "not for you")
}

// Sites that run an earlier release read and write exactly these names.
func TestAnOrderHasTheReleasedForm(t *testing.T) {
	order := Order{
		Dataset:  dataset,
		Files:    choice.Files{Include: []string{"i"}, Exclude: []string{"e"}, Paths: []text.Path{"p"}, Where: "w"},
		Group:    "g",
		Priority: 1,
		Retries:  new(0),
		Backoff:  2,
	}
	var stream bytes.Buffer
	check.OK(t, sendMessage(&stream, request{Action: submit, Job: "j", Order: &order, Handover: true}))

	want := `{"action":"submit","job":"j","order":{"dataset":"cms:run","include":["i"],"exclude":["e"],` +
		`"files":["p"],"where":"w","group":"g","priority":1,"retries":0,"backoff_ns":2},"handover":true}`
	check.Equal(t, check.Must(wire.Receive[map[int][]byte](&stream)), map[int][]byte{1: []byte(want)})
}
