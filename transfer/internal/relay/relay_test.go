package relay

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

// The tests relay a page of two files, "a" and "b".
var testPage = check.Must(manifest.Decode(manifest.Encode([]manifest.Entry{
	{Path: "a", Size: 3}, {Path: "b", Size: 4},
})))

// A scriptedHolder answers every span request with the same bytes.
type scriptedHolder struct {
	response []byte
	requests atomic.Int64
}

func (*scriptedHolder) AllowsClear(peer.ID) bool { return false }

func (h *scriptedHolder) ServeLane(lane *p2p.Lane) {
	for {
		if _, err := wire.Receive[protocol.SpanRequest](lane); err != nil {
			return
		}
		h.requests.Add(1)
		_, _ = lane.Write(h.response) // If this fails, so does the next read.
	}
}

// A recorder is a ResponseWriter and a Meter that keeps what it is given.
type recorder struct {
	bytes.Buffer
	sent int64
}

func (r *recorder) Sent(bytes int64)               { r.sent += bytes }
func (*recorder) Admit(bytes int64) (int64, error) { return bytes, nil }
func (*recorder) Flush() error                     { return nil }
func (*recorder) Conn() net.Conn                   { return nil }
func (*recorder) KeepAlive() error                 { return nil }

func (r *recorder) WriteStatus(status protocol.Status) error { return r.WriteByte(byte(status)) }

func (r *recorder) WriteFile(file disk.File, offset, length int64) error {
	_, err := io.Copy(r, io.NewSectionReader(file, offset, length))
	return err
}

func (*recorder) Await(done <-chan struct{}) error {
	<-done
	return nil
}

// A testHop relays from one scripted holder.
type testHop struct {
	t        *testing.T
	relay    *Relay
	holderID peer.ID
}

func newTestHop(t *testing.T, holder *scriptedHolder, bufferBytes int64) testHop {
	mesh := sitetest.NewMesh(t)
	hop := mesh.AddSite("hop")
	holderSite := mesh.AddSite("holder")
	holderSite.Host.HandleLanes(holder)
	holderSite.Listen()
	check.OK(t, hop.Links.ConfigureSite(func(site *link.Site) { site.Buffer = bufferBytes }))

	names := local.Names{Self: hop.ID, Mesh: hop}
	options := Options{
		Names:   names,
		Content: content.Bytes{},
		Links:   hop.Links,
		Lanes:   lanes.NewPool(lanes.Options{Host: hop.Host, Links: hop.Links, Mesh: hop, Names: names, Log: hop.Log}),
		Buffer:  buffer.New(hop.Root, hop.ID, content.Bytes{}),
		Enabled: func() bool { return true },
	}
	t.Cleanup(options.Lanes.Close)
	t.Cleanup(options.Buffer.Close)
	return testHop{t: t, relay: New(options), holderID: holderSite.ID}
}

// relayPage relays the whole test page in a session of its own, and returns what was sent downstream.
func (h testHop) relayPage() (*recorder, error) {
	session := h.relay.NewSession(h.t.Context(), h.relay.options.Names.Self)
	defer session.Wait()
	defer session.ReleaseUpstream()

	request := &protocol.SpanRequest{Page: testPage.ID, Chunks: testPage.All()}
	request.Ahead = p2p.Route{h.holderID}
	downstream := new(recorder)
	responder, err := session.Fetch(Span{Request: request, Page: testPage, Meter: downstream})
	defer responder.Release()
	check.OK(h.t, err)
	return downstream, responder.Respond(downstream)
}

func TestAResponseIsPassedOnUnchangedAndFetchedOnceIfItIsBuffered(t *testing.T) {
	response := []byte{byte(protocol.Present), 1, 2, 3, byte(protocol.Present), 4, 5, 6, 7}
	for bufferBytes, wantRequests := range map[int64]int64{0: 2, 1 << 20: 1} {
		holder := &scriptedHolder{response: response}
		hop := newTestHop(t, holder, bufferBytes)
		for range 2 {
			downstream := check.Must(hop.relayPage())
			check.Equal(t, downstream.Bytes(), response)
			check.Equal(t, downstream.sent, 7)
		}
		check.Equal(t, holder.requests.Load(), wantRequests)
	}
}

func TestAnAbsentFileAndARefusalReachTheDestination(t *testing.T) {
	response := bytes.NewBuffer([]byte{byte(protocol.Absent), byte(protocol.Refused)})
	check.OK(t, wire.Send(response, link.Refusal{Reason: "holder has stopped the link"}))

	for _, bufferBytes := range []int64{0, 1 << 20} {
		hop := newTestHop(t, &scriptedHolder{response: response.Bytes()}, bufferBytes)
		downstream, err := hop.relayPage()
		check.Equal(t, downstream.Bytes(), []byte{byte(protocol.Absent)})
		check.That(t, errors.As(err, new(protocol.InBandError)), "the error %v would close the lane", err)
		check.Fails(t, err, "holder has stopped the link")
	}
}

func TestASiteThatDoesNotRelaySaysSo(t *testing.T) {
	hop := newTestHop(t, &scriptedHolder{}, 0)
	hop.relay.options.Enabled = func() bool { return false }

	err := hop.relay.NewSession(t.Context(), "destination").Prepare(&protocol.SpanRequest{})
	check.Fails(t, err, "hop does not relay")
}
