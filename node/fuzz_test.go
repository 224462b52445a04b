package node

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// framed adds a valid message header to a body, so that the fuzzer need not discover the header.
func framed(body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, wire.Version<<24|uint32(len(body))), body...)
}

// stillServes checks that the hop can still read the restricted file from the holder.
func (v *restrictedMesh) stillServes(t *testing.T) {
	var out strings.Builder
	check.OK(t, v.hop.Cat(t.Context(), &out, CatOptions{Dataset: "cms:data", Path: secret + ".txt"}))
	check.Equal(t, out.String(), secret)
}

// FuzzRequests sends arbitrary requests to the holder, as a reader, and checks that the holder keeps working.
func FuzzRequests(f *testing.F) {
	v := newRestrictedMesh(f)
	host := v.rawHost(v.member("reader", RoleSite, "cms"))
	holder := v.holder.host.ID()

	// The fuzzer picks a protocol by its index. Any index beyond the list picks the lane protocol.
	protocols := slices.Sorted(maps.Keys(v.protocolCases()))
	for i, proto := range protocols {
		f.Add(uint8(i), wire.Encode(v.protocolCases()[proto].request))
	}
	f.Add(uint8(len(protocols)), wire.Encode(message{1: "cms:data", 2: v.page, 3: ranges.New(0, 1), 4: message{1: 1}}))

	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		proto := protocol.ID("/ferry/lane/1")
		if int(which) < len(protocols) {
			proto = protocols[which]
		}

		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		if stream, err := host.Open(ctx, holder, proto); err == nil {
			_, _ = stream.Write(framed(body))
			_, _ = stream.Read(make([]byte, 1))
			_ = stream.Close()
		}
		v.stillServes(t)
	})
}

// FuzzReplies has a member answer every request with arbitrary bytes, and checks that the asking node keeps working.
func FuzzReplies(f *testing.F) {
	v := newRestrictedMesh(f)
	liar := v.member("liar", RoleSite, "cms")
	check.OK(f, liar.Close())

	host := v.rawHost(liar)
	var reply atomic.Pointer[[]byte]
	for proto := range v.protocolCases() {
		host.Handle(proto, func(stream *p2p.Stream) error {
			// Reply even if the request cannot be read.
			_, readErr := wire.Receive[message](stream)
			_, writeErr := stream.Write(*reply.Load())
			return errors.Join(readErr, writeErr)
		})
	}

	f.Add(wire.Encode(message{
		1: []message{{1: v.page, 2: ranges.Of(ranges.New(0, 9))}},
		6: message{1: []message{{3: 1.0}}, 3: true},
	}))
	f.Add(wire.Encode(message{1: []message{{1: message{}, 2: 5, 3: [16]byte{}}}, 4: true}))
	f.Add(wire.Encode(message{1: "v", 2: 1, 4: true, 5: []string{"/"}, 8: []bool{true}}))

	f.Fuzz(func(t *testing.T, body []byte) {
		reply.Store(new(bytes.Repeat(framed(body), 2)))
		check.OK(t, host.Reach(t.Context(), v.hop.host.ID()))

		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		locate := LocateOptions{Dataset: "cms:data", Files: []Path{secret + ".txt"}}
		var calls sync.WaitGroup
		calls.Go(func() { _ = v.hop.gossip.CatchUp(ctx, host.ID()) })
		calls.Go(func() { _, _ = v.hop.Locate(ctx, locate) })
		calls.Go(func() { _, _ = v.hop.Census(ctx, CensusOptions{[]catalog.Name{"cms:data"}}) })
		calls.Go(func() { _, _ = v.hop.Jobs(ctx, JobQuery{Site: "liar"}) })
		calls.Go(func() { v.hop.peers.Survey(ctx) })
		v.stillServes(t)
		calls.Wait()
	})
}

// FuzzRecords feeds arbitrary records to the ledger. It tries each input as a whole record, and also as a payload that
// the founder signs, so that the fuzzer reaches the code behind the checks of signatures and rights.
func FuzzRecords(f *testing.F) {
	n := newRestrictedMesh(f).holder
	for r, err := range n.ledger.Log.SignedBy(n.host.ID()) {
		check.OK(f, err)
		f.Add(uint8(r.Kind), r.Payload)
	}
	inline := manifest.Encode([]manifest.Entry{{Path: "a", Hash: manifest.Empty}})
	f.Add(uint8(record.Publication), wire.Encode(message{1: []chunk.Hash{{1}}, 2: 2, 8: inline, 12: true}))
	order := &catalogdb.Order{Serial: 1, Wait: time.Hour}
	f.Add(uint8(record.Control), wire.Encode(catalogdb.ControlRecord{Order: order}))

	signer := record.Signer{Key: n.key, Mesh: n.mesh}
	var count atomic.Int64
	f.Fuzz(func(t *testing.T, kind uint8, payload []byte) {
		// Four inputs in a row use the same dataset, so that their records can interact.
		name := catalog.Name(fmt.Sprint("cms:fuzz", count.Add(1)/4))
		topics := map[record.Kind]record.Topic{
			record.Publication: catalogdb.Topic(name),
			record.Control:     catalogdb.Topic(name),
			record.Rule:        record.Rules,
		}
		accept := func(r record.Record) {
			_, _, err := n.ledger.Accept([]record.Record{r})
			check.OK(t, err)
		}

		if r, err := record.Parse(payload); err == nil {
			accept(r)
		}
		if r, err := signer.Sign(record.Kind(kind), topics[record.Kind(kind)], payload); err == nil {
			accept(r)
		}
		if !n.catalog.Has(name) {
			return
		}

		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_ = n.transfer.Resolve(ctx, name)
		_, err := n.catalog.Dataset(name)
		check.OK(t, err)
		_, err = n.catalog.Log(name)
		check.OK(t, err)
	})
}

// FuzzTheHTTPPort sends arbitrary requests to the HTTP handler. No request may cause a server error or leak the secret.
func FuzzTheHTTPPort(f *testing.F) {
	mesh := newWebMesh(f, plainPort)
	handler := mesh.origin.webHandler()
	token := newToken(mesh.origin, TokenOptions{Only: "cms:/A*"})
	f.Add("GET", oddURL+"d.txt", token, "bytes=0-1,3-, -2")
	f.Add("PROPFIND", oddURL+"d/", token, "")
	f.Add("GET", "/data/cms/closed?metalink", token[:len(token)-1], "")

	f.Fuzz(func(t *testing.T, method, path, token, byteRanges string) {
		url := "http://127.0.0.1/" + strings.TrimPrefix(path, "/")
		r, err := http.NewRequestWithContext(t.Context(), method, url, http.NoBody)
		if err != nil {
			return
		}
		r.Header = http.Header{"Authorization": {"Bearer " + token}, "Range": {byteRanges}, "Depth": {"1"}}
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)

		check.That(t, w.Code < 500, "the request gave %d %.200s", w.Code, w.Body)
		if w.Code >= 300 {
			return
		}
		check.That(t, !strings.Contains(w.Body.String(), secret), "the response leaks the secret: %.200s", w.Body)
		if length := w.Header().Get("Content-Length"); length != "" && method == http.MethodGet {
			check.Equal(t, length, strconv.Itoa(w.Body.Len()))
		}
	})
}
