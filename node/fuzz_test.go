package node

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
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

// framed gives a body the header of a message, so that the fuzzer need not find that.
func framed(body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, wire.Version<<24|uint32(len(body))), body...)
}

func (v *vault) stillServes(t *testing.T) {
	var out strings.Builder
	check.OK(t, v.hop.Cat(t.Context(), &out, CatOptions{Dataset: "cms:data", Path: secret + ".txt"}))
	check.Equal(t, out.String(), secret)
}

func FuzzRequests(f *testing.F) {
	v := newVault(f)
	host, holder := v.bare(v.member("reader", RoleSite, "cms")), v.holder.host.ID()
	protocols := slices.Sorted(maps.Keys(v.knocks()))
	for i, proto := range protocols {
		f.Add(uint8(i), wire.Encode(v.knocks()[proto].request))
	}
	f.Add(uint8(len(protocols)), wire.Encode(probe{1: "cms:data", 2: v.page, 3: ranges.New(0, 1), 4: probe{1: 1}}))
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		proto, request := protocol.ID("/ferry/lane/1"), framed(body)
		if int(which) < len(protocols) {
			proto = protocols[which]
		}
		if stream, err := host.Open(ctx, holder, proto); err == nil {
			_, _ = stream.Write(request)
			_, _ = stream.Read(make([]byte, 1))
			_ = stream.Close()
		}
		v.stillServes(t)
	})
}

func FuzzReplies(f *testing.F) {
	v := newVault(f)
	liar := v.member("liar", RoleSite, "cms")
	check.OK(f, liar.Close())
	host, reply := v.bare(liar), atomic.Pointer[[]byte]{}
	for proto := range v.knocks() {
		host.Handle(proto, func(stream *p2p.Stream) error {
			_, err := wire.Receive[probe](stream)
			return cmp.Or(err, second(stream.Write(*reply.Load())))
		})
	}
	f.Add(wire.Encode(probe{1: []probe{{1: v.page, 2: ranges.Of(ranges.New(0, 9))}}, 6: probe{1: []probe{{3: 1.0}}, 3: true}}))
	f.Add(wire.Encode(probe{1: []probe{{1: probe{}, 2: 5, 3: [16]byte{}}}, 4: true}))
	f.Add(wire.Encode(probe{1: "v", 2: 1, 4: true, 5: []string{"/"}, 8: []bool{true}}))
	f.Fuzz(func(t *testing.T, body []byte) {
		reply.Store(new(bytes.Repeat(framed(body), 2)))
		check.OK(t, host.Reach(t.Context(), v.hop.host.ID()))
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		var calls sync.WaitGroup
		calls.Go(func() { _ = v.hop.gossip.CatchUp(ctx, host.ID()) })
		calls.Go(func() { _, _ = v.hop.Locate(ctx, LocateOptions{Dataset: "cms:data", Files: []Path{secret + ".txt"}}) })
		calls.Go(func() { _, _ = v.hop.Census(ctx, CensusOptions{[]catalog.Name{"cms:data"}}) })
		calls.Go(func() { _, _ = v.hop.Jobs(ctx, JobQuery{Site: "liar"}) })
		calls.Go(func() { v.hop.peers.Survey(ctx) })
		v.stillServes(t)
		calls.Wait()
	})
}

func second[T any](_ T, err error) error { return err }

// Records are signed here, with every right, so that what is fuzzed is all that comes after the signature.
func FuzzRecords(f *testing.F) {
	v := newVault(f)
	for r, err := range v.holder.ledger.Log.SignedBy(v.holder.host.ID()) {
		check.OK(f, err)
		f.Add(uint8(r.Kind), r.Payload)
	}
	inline := manifest.Encode([]manifest.Entry{{Path: "a", Hash: manifest.Empty}})
	f.Add(uint8(record.Publication), wire.Encode(probe{1: []chunk.Hash{{1}}, 2: 2, 8: inline, 12: true}))
	f.Add(uint8(record.Decree), wire.Encode(catalogdb.ControlRecord{Order: &catalogdb.Order{Serial: 1, Wait: time.Hour}}))
	var count atomic.Int64
	f.Fuzz(func(t *testing.T, kind uint8, payload []byte) {
		n, name := v.holder, catalog.Name(fmt.Sprint("cms:fuzz", count.Add(1)/4))
		topic := map[record.Kind]record.Topic{record.Publication: catalogdb.Topic(name), record.Decree: catalogdb.Topic(name), record.Rule: record.Rules}[record.Kind(kind)]
		if r, err := record.Parse(payload); err == nil {
			check.OK(t, ignoreTwo(n.ledger.Accept([]record.Record{r})))
		}
		if r, err := (record.Signer{Key: n.key, Mesh: n.mesh}).Sign(record.Kind(kind), topic, payload); err == nil {
			check.OK(t, ignoreTwo(n.ledger.Accept([]record.Record{r})))
		}
		if n.catalog.Has(name) {
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			defer cancel()
			_ = n.transfer.Resolve(ctx, name)
			check.OK(t, cmp.Or(second(n.catalog.Dataset(name)), second(n.catalog.Log(name))))
		}
	})
}

func ignoreTwo[T, U any](_ T, _ U, err error) error { return err }

func FuzzTheHTTPPort(f *testing.F) {
	front := newFront(f, plainPort)
	handler := front.origin.webHandler()
	token := tokenOf(front.origin, TokenOptions{Only: "cms:/A*"})
	f.Add("GET", oddURL+"d.txt", token, "bytes=0-1,3-, -2")
	f.Add("PROPFIND", oddURL+"d/", token, "")
	f.Add("GET", "/data/cms/closed?metalink", token[:len(token)-1], "")
	f.Fuzz(func(t *testing.T, method, path, token, bytes string) {
		r, err := http.NewRequestWithContext(t.Context(), method, "http://127.0.0.1/"+strings.TrimPrefix(path, "/"), http.NoBody)
		if err != nil {
			return
		}
		r.Header = http.Header{"Authorization": {"Bearer " + token}, "Range": {bytes}, "Depth": {"1"}}
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		check.That(t, w.Code < 500 && (w.Code >= 300 || !strings.Contains(w.Body.String(), secret)), "it gave %d %.200s", w.Code, w.Body)
		if length := w.Header().Get("Content-Length"); length != "" && method == http.MethodGet && w.Code < 300 {
			check.Equal(t, length, strconv.Itoa(w.Body.Len()))
		}
	})
}
