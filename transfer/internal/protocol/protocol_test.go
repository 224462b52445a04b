package protocol

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

func TestStatusesSkipKeepAlivesAndStopAtRestAbsent(t *testing.T) {
	lane := bytes.NewReader([]byte{byte(Pending), byte(Present), byte(Absent), byte(Pending), byte(RestAbsent), 99})
	keepAlives := 0
	statuses := StatusReader{Lane: lane, OnPending: func() { keepAlives++ }}

	var got []bool
	for range 5 {
		got = append(got, check.Must(statuses.Next()))
	}
	check.Equal(t, got, []bool{true, false, false, false, false})
	check.Equal(t, keepAlives, 2)
	check.Equal(t, lane.Len(), 1) // The last byte belongs to the next response.
}

func TestARefusalOnALaneIsClipped(t *testing.T) {
	lane := bytes.NewBuffer([]byte{byte(Refused)})
	check.OK(t, wire.Send(lane, link.Refusal{Reason: strings.Repeat("x", 2*maxReason), Queued: true}))

	_, err := (&StatusReader{Lane: lane}).Next()
	check.Equal(t, RefusalOf(err), &link.Refusal{Reason: strings.Repeat("x", maxReason), Queued: true})
}

func TestAnUnknownStatusIsMalformed(t *testing.T) {
	_, err := (&StatusReader{Lane: bytes.NewReader([]byte{0})}).Next()
	check.Equal(t, err, wire.ErrMalformed)
}

func TestAHopMovesOneSiteFromAheadToBehind(t *testing.T) {
	header := RouteHeader{Ahead: p2p.Route{"c", "holder"}, Behind: []peer.ID{"destination"}}
	want := RouteHeader{Ahead: p2p.Route{"holder"}, Behind: []peer.ID{"destination", "a"}}
	check.Equal(t, header.Forwarded("a"), want)
}

// A hop checks access by decoding only the dataset, whatever the request is.
func TestEveryForwardedRequestNamesItsDataset(t *testing.T) {
	const name = "lab:data"
	for _, encoded := range [][]byte{
		wire.Encode(BlobsRequest{Dataset: name}),
		wire.Encode(OffersRequest{Dataset: name, Past: true}),
		wire.Encode(HoldingRequest{Dataset: name}),
		wire.Encode(RecallRequest{Dataset: name}),
	} {
		check.Equal(t, check.Must(wire.Decode[ForwardedRequest](encoded)).Dataset, name)
	}
}

func TestTheHeaderOfASpanRequestSharesItsKeys(t *testing.T) {
	request := SpanRequest{RouteHeader: RouteHeader{Dataset: "lab:data"}, Duplicate: true}
	fields := check.Must(wire.Decode[map[int]any](wire.Encode(request)))
	check.Equal(t, slices.Sorted(maps.Keys(fields)), []int{1, 2, 3, 4, 7})
}
