package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/health"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/receipts"
)

// Everything secret about the dataset has this in it: the file's name, its attribute and its bytes.
const secret = "s3cret"

type probe = map[int]any

// A vault is a mesh in which one site holds a dataset that only group cms may read.
type vault struct {
	t          testing.TB
	holder     *Node
	hop        *Node // a reader that passes things on
	page, hash chunk.Hash
	rule       RuleID
	job        JobID
}

func (v *vault) member(name string, role Role, group string) *Node {
	o := Options{Home: v.t.TempDir()}
	check.Must(Join(v.t.Context(), o, check.Must(v.holder.Invite(v.t.Context(), InviteOptions{Role: role, Groups: []string{group}})).Token, Setup{Name: name, Listen: "127.0.0.1:0"}))
	n := open(v.t, o)
	check.Must(n.Sites(v.t.Context()))
	check.Must(n.lookup.Dataset(v.t.Context(), "cms:data"))
	return n
}

func newVault(t testing.TB) *vault {
	v, dir := &vault{t: t, holder: found(t, nil)}, t.TempDir()
	write(t, dir, secret+".txt", secret)
	check.Must(v.holder.Publish(t.Context(), PublishOptions{
		Dataset: "cms:data", Paths: []Path{Path(dir)}, Readers: []string{"cms"}, FileAttrs: FileAttrs{EachFile: map[string]string{"k": secret}},
	}))
	item := check.All(t, v.holder.catalog.Entries("cms:data", ""))[0]
	v.page, v.hash, v.hop = item.Page, item.Hash, v.member("hop", RoleSite, "cms")
	v.rule = check.Must(v.holder.AddRule(t.Context(), RuleOptions{Pattern: "cms:data", Copies: 1, On: "a"})).ID
	v.job = check.Must(v.holder.Replicate(t.Context(), ReplicateOptions{Dataset: "cms:data"})).ID
	return v
}

// A knock sends one request, and says whether what came back gives something away. One that is for every member has no
// such test, and only has to be shut to the others.
type knock struct {
	request probe
	gives   func(reply []byte) bool
}

func has(what string) func([]byte) bool {
	return func(reply []byte) bool { return bytes.Contains(reply, []byte(what)) }
}

func field(key int, holds func(any) bool) func([]byte) bool {
	return func(reply []byte) bool {
		fields, _ := wire.Receive[probe](bytes.NewReader(reply))
		return holds(fields[key])
	}
}

func (v *vault) knocks() map[protocol.ID]knock {
	const name = "cms:data"
	present, parts := func(value any) bool { return value != nil }, []catalogdb.Part{{Page: v.page, Chunks: ranges.Of(ranges.New(0, 1))}}
	return map[protocol.ID]knock{
		"/ferry/blobs/1":   {probe{1: name, 2: []chunk.Hash{v.page}}, has(secret)},
		"/ferry/offers/1":  {probe{1: name}, has(string(v.page[:]))},
		"/ferry/holding/1": {probe{1: name, 2: []string{secret + ".txt"}, 3: []chunk.Hash{v.hash}}, field(5, present)},
		"/ferry/recall/1":  {probe{1: name, 2: parts}, has(secret)},
		"/ferry/tender/1":  {probe{1: name, 4: probe{1: 1}}, field(1, present)},
		jobs.Protocol:      {probe{1: []byte(`{"action":"submit","job":"` + fmt.Sprintf("%012x", rand.Int64N(1<<48)) + `","handover":true,"order":{"dataset":"cms:data"}}`)}, has(`"total":1`)},
		// The whole log, in which no list of files may travel.
		"/ferry/reconcile/1":      {request: probe{1: []probe{{1: probe{}, 3: [16]byte{}}}}},
		"/ferry/lease/1":          {request: probe{1: name, 2: 1, 3: parts, 4: 3}},
		"/ferry/probe/1":          {request: probe{1: name, 2: parts}},
		"/ferry/compare/1":        {request: probe{1: v.hop.host.ID(), 2: name}},
		"/ferry/archive-marker/1": {request: probe{}},
		receipts.Protocol:         {request: probe{1: name, 2: parts, 3: ""}},
		placement.Protocol:        {request: probe{1: []string{name}}},
		"/ferry/lists/1":          {request: probe{1: name, 2: []chunk.Hash{v.page}}},
		"/ferry/inventory/1":      {request: probe{1: []string{name}}},
		"/ferry/advert/1":         {request: probe{1: name}},
		health.DialBackProtocol:   {request: probe{}},
		peers.PingProtocol:        {request: probe{}},
		// These only carry the others, which are tried through them too.
		"/ferry/hop/1": {}, "/ferry/tunnel/1": {}, "/ferry/lane/1": {}, "/ferry/callback/1": {}, "/ferry/stay/1": {},
		"/ferry/voided/1": {request: probe{1: "*"}},
	}
}

// bare returns a host with a member's key and certificates that trusts anyone, and keeps to no rules of its own.
func (v *vault) bare(n *Node) *p2p.Host {
	host := check.Must(p2p.New(p2p.Options{Key: n.key, Members: credulous{n.ledger}, Network: machine.Real().Network, Log: n.options.Logger}))
	v.t.Cleanup(func() { _ = host.Close() })
	for _, other := range []*Node{v.holder, v.hop} {
		host.Remember(other.host.ID(), other.endpoint.OpenAddresses())
	}
	return host
}

type credulous struct{ *ledger.Ledger }

func (credulous) Admit(peer.ID, [][]byte) error { return nil }
func (credulous) Standing(peer.ID) error        { return nil }

func (v *vault) tryProtocols(t *testing.T, n *Node, member, reader bool) {
	holder, host := v.holder.host.ID(), v.bare(n)
	if err := host.Reach(t.Context(), holder); errors.As(err, new(*p2p.RefusedError)) == member {
		t.Errorf("dialling gave %v", err)
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	expect := func(what string, reply []byte, gives func([]byte) bool) {
		if !member && len(reply) > 0 || gives != nil && gives(reply) != reader || !reader && has(secret)(reply) {
			t.Errorf("%s gave %q", what, reply)
		}
	}
	for _, proto := range v.holder.host.Mux().Protocols() {
		if _, listed := v.knocks()[proto]; !listed && strings.HasPrefix(string(proto), "/ferry/") && !strings.Contains(string(proto), "/kad/") {
			t.Errorf("%s is not in the table", proto)
		}
		for _, route := range []p2p.Route{{holder}, {v.hop.host.ID(), holder}} {
			tries.Go(func() {
				k := v.knocks()[proto]
				open := host.OpenRoute
				if proto == jobs.Protocol || k.gives == nil && !route.Direct() {
					open = host.OpenSealed
				} else if proto == "/ferry/tender/1" && !route.Direct() {
					route, k.request = route[:1], probe{1: "cms:data", 4: probe{1: 1}, 5: route[1:]}
				}
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				var reply []byte
				if stream, err := open(ctx, route, proto); err == nil && k.request != nil {
					reply = firstReply(stream, k.request)
				} else if err == nil && !member && route.Direct() && len(firstReply(stream, probe{})) > 0 {
					t.Errorf("%s is open", proto)
				}
				expect(fmt.Sprint(proto, " over ", len(route)), reply, k.gives)
			})
		}
	}
	for first, ahead := range map[peer.ID]p2p.Route{holder: nil, v.hop.host.ID(): {holder}} {
		var reply []byte
		if lane, err := host.DialLane(t.Context(), first, false); err == nil {
			_ = wire.Send(lane, probe{1: "cms:data", 2: v.page, 3: ranges.New(0, 1), 4: probe{1: 1}, 5: ahead})
			reply = make([]byte, 1+len(secret))
			_, _ = io.ReadFull(lane, reply)
			_ = lane.Close()
		}
		expect("a lane", reply, has(secret))
	}
}

// firstReply returns the first message that comes back, with its header.
func firstReply(stream *p2p.Stream, request probe) []byte {
	defer stream.Close()
	var reply bytes.Buffer
	_ = wire.Send(stream, request) // a refusal may be waiting
	_, _ = wire.Receive[probe](io.TeeReader(stream, &reply))
	return reply.Bytes()
}

// An exposure says whom a route serves, when it is called about the dataset on the caller's own node.
type exposure int

const (
	local   exposure = iota // it concerns only that node, or what every member may know
	readers                 // it gives the secret, or acts on the dataset
	admins
)

func (v *vault) tryRoutes(t *testing.T, n *Node) {
	foreign := n.mesh != v.holder.mesh // it may do as it likes with its own
	const about, body = "?dataset=cms:data&pattern=cms:data&subject=cms:data&path=" + secret + ".txt", `{"dataset":"cms:data"`
	dir, job := t.TempDir(), string(v.job)+"@a"
	write(t, dir, "mine", "mine")
	paths := body + `,"paths":["` + dir + `"]}`
	calls := map[string]struct {
		exposure
		body string
	}{
		"GET /v1/files": {readers, ""}, "GET /v1/content": {readers, ""}, "GET /v1/replicas": {readers, ""}, "GET /v1/diff": {readers, ""}, "GET /v1/entry": {readers, ""}, "GET /v1/folder": {readers, ""}, "GET /v1/conflicts": {readers, ""},
		"POST /v1/locate": {readers, body + "}"}, "POST /v1/get": {readers, body + `,"dest":"` + dir + `/copy"}`}, "POST /v1/adopt": {readers, body + `,"folder":"` + dir + `"}`},
		"POST /v1/verify": {readers, `{"pattern":"cms:data","site":"a"}`}, "POST /v1/jobs": {readers, body + `,"to":"a"}`}, "DELETE /v1/replicas": {readers, ""},
		"POST /v1/publish": {readers, paths}, "POST /v1/watch": {readers, paths}, "POST /v1/registers": {readers, paths}, "POST /v1/release": {readers, body + "}"},
		"POST /v1/attrs": {readers, body + `,"attrs":{"a":"b"}}`}, "POST /v1/withdraw": {readers, body + `,"all":true}`}, "POST /v1/close": {readers, body + "}"},
		"POST /v1/readers": {readers, body + `,"add":["*"]}`}, "POST /v1/destroy": {readers, body + "}"},
		"POST /v1/mend":  {readers, body + "}"},
		"GET /v1/voided": {}, "POST /v1/recover": {readers, body + "}"},
		"POST /v1/destructions": {readers, body + `,"confirm":true,"force":true}`}, "POST /v1/revocations": {admins, `{"site":"hop","force":true}`},
		"POST /v1/rules": {readers, `{"pattern":"cms:data","copies":9,"on":"*"}`}, "POST /v1/rules/plan": {readers, `{"pattern":"cms:data","copies":9,"on":"*"}`},
		"DELETE /v1/rules/{rule}": {readers, ""},

		"POST /v1/invites": {admins, "{}"}, "POST /v1/grants": {admins, `{"site":"hop","join":["x"]}`}, "POST /v1/sites/{site}/revoke": {admins, ""},
		"GET /v1/jobs/{job}": {admins, ""}, "GET /v1/jobs/{job}/files": {admins, ""}, "POST /v1/jobs/{job}/wait": {admins, ""}, "POST /v1/jobs/{job}/suspend": {admins, ""},
		"POST /v1/jobs/{job}/resume": {admins, ""}, "POST /v1/jobs/{job}/cancel": {admins, ""}, "POST /v1/jobs/{job}/retry": {admins, ""},

		"GET /v1/openapi.json": {}, "GET /v1/map": {}, "GET /v1/at-risk": {}, "POST /v1/census": {local, `{"datasets":["cms:data"]}`}, "GET /v1/scopes": {}, "GET /v1/doctor": {}, "GET /v1/events": {},
		"POST /v1/tokens": {local, "{}"}, "POST /v1/reload": {}, "POST /v1/root": {}, "GET /v1/backup": {},
		"GET /v1/status": {}, "GET /v1/sites": {}, "POST /v1/sites/{site}/ping": {}, "GET /v1/links": {}, "POST /v1/links": {local, `{"site":"*"}`}, "GET /v1/settings": {},
		"POST /v1/settings": {local, "{}"}, "GET /v1/datasets": {}, "GET /v1/log": {}, "GET /v1/readers": {}, "GET /v1/why": {}, "GET /v1/jobs": {}, "GET /v1/transfers": {},
		"GET /v1/registers": {}, "GET /v1/registers/files": {}, "DELETE /v1/registers": {}, "GET /v1/aside": {}, "POST /v1/aside/purge": {local, `{"pattern":"*"}`},
		"GET /v1/rules": {}, "GET /v1/rules/{rule}/placements": {}, "POST /v1/clean": {local, `{"pattern":"*"}`},
		"GET /v1/retirement": {}, "POST /v1/retirement": {}, "DELETE /v1/retirement": {},
		"POST /v1/subscriptions": {local, `{"pattern":"*"}`}, "POST /v1/subscriptions/wait": {}, "DELETE /v1/subscriptions": {},
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	for _, r := range slices.Concat(slices.Collect(maps.Values(allRoutes(n)))...) {
		route := r.Pattern
		call, listed := calls[route]
		if !listed {
			t.Errorf("%s is not in the table", route)
		}
		tries.Go(func() {
			method, path, _ := strings.Cut(strings.NewReplacer("{site}", "hop", "{job}", job, "{rule}", string(v.rule)).Replace(route), " ")
			w := httptest.NewRecorder()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if foreign && path == "/v1/watch" || path == "/v1/events" {
				cancel()
			}
			n.Handler().ServeHTTP(w, httptest.NewRequestWithContext(ctx, method, path+about, strings.NewReader(call.body)))
			answer := w.Body.String()
			if foreign { // once it has published its own cms:data, its errors repeat the path that was asked for
				answer = strings.ReplaceAll(answer, `has no file \"`+secret, "")
			}
			if call.exposure != local && !foreign && !strings.Contains(answer, `"error"`) || strings.Contains(answer, secret) {
				t.Errorf("%s gave %d %s", route, w.Code, answer)
			}
		})
	}
}

func TestNobodyButAReaderGetsAnythingFromAnyProtocolOrRoute(t *testing.T) {
	v := newVault(t)
	stranger, revoked := found(t, nil), v.member("revoked", RoleSite, "atlas")
	check.Must(v.holder.Revoke(t.Context(), "revoked"))
	check.Must(v.hop.Sites(t.Context()))

	// A reader is tried too, to show that each knock would find an open door.
	v.tryProtocols(t, v.member("reader", RoleSite, "cms"), true, true)
	for who, n := range map[string]*Node{"stranger": stranger, "revoked": revoked, "guest": v.member("guest", RoleGuest, "atlas"), "wrong group": v.member("wrong", RoleSite, "atlas")} {
		t.Run(who, func(t *testing.T) {
			v.tryRoutes(t, n)
			v.tryProtocols(t, n, n != stranger && n != revoked, false)
		})
	}
	check.Equal(t, len(check.Must(v.holder.Log(t.Context(), "cms:data"))), 1)
}

func TestNamingAHashDoesNotCopyARestrictedFile(t *testing.T) {
	v := newVault(t)
	thief, dir := v.member("thief", RoleSite, "atlas"), t.TempDir()
	path := write(t, dir, "bait", secret)
	check.Must(thief.Publish(t.Context(), PublishOptions{Dataset: "atlas:bait", Paths: []Path{Path(dir)}}))
	check.OK(t, os.Remove(path)) // which leaves it with only the hash
	job := check.Must(v.holder.Replicate(t.Context(), ReplicateOptions{Dataset: "atlas:bait", Retries: new(0)}))
	check.Equal(t, check.Must(v.holder.WaitJob(t.Context(), job.ID, nil)).State, JobFailed)
}
