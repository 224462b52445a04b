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

// secret is part of everything confidential about the restricted dataset: its file's name, attribute and contents. A
// reply that contains it has leaked something.
const secret = "s3cret"

// A message is a wire message of any protocol, as a map from CBOR keys to values.
type message = map[int]any

// A restrictedMesh is a mesh in which one site holds the dataset cms:data, which only the group cms may read.
type restrictedMesh struct {
	t      testing.TB
	holder *Node // The founder, named "a".
	hop    *Node // A reader, through which requests can be relayed to the holder.

	page chunk.Hash // The only page of the dataset's list of files.
	hash chunk.Hash // The hash of the dataset's only file.
	rule RuleID
	job  JobID
}

func newRestrictedMesh(t testing.TB) *restrictedMesh {
	v := &restrictedMesh{t: t, holder: newFounder(t, nil)}
	dir := t.TempDir()
	writeFile(t, dir, secret+".txt", secret)
	check.Must(v.holder.Publish(t.Context(), PublishOptions{
		Dataset:   "cms:data",
		Paths:     []Path{Path(dir)},
		Readers:   []string{"cms"},
		FileAttrs: FileAttrs{EachFile: map[string]string{"k": secret}},
	}))

	item := check.All(t, v.holder.catalog.Entries("cms:data", ""))[0]
	v.page = item.Page
	v.hash = item.Hash
	v.hop = v.member("hop", RoleSite, "cms")
	v.rule = check.Must(v.holder.AddRule(t.Context(), RuleOptions{Pattern: "cms:data", Copies: 1, On: "a"})).ID
	v.job = check.Must(v.holder.Replicate(t.Context(), ReplicateOptions{Dataset: "cms:data"})).ID
	return v
}

// member adds a member to the mesh, and waits until that member knows of the dataset.
func (v *restrictedMesh) member(name string, role Role, group string) *Node {
	ctx := v.t.Context()
	o := Options{Home: v.t.TempDir()}
	invite := check.Must(v.holder.Invite(ctx, InviteOptions{Role: role, Groups: []string{group}}))
	check.Must(Join(ctx, o, invite.Token, Setup{Name: name, Listen: "127.0.0.1:0"}))

	n := openNode(v.t, o)
	check.Must(n.Sites(ctx))
	check.Must(n.lookup.Dataset(ctx, "cms:data"))
	return n
}

// rawHost returns a host that has a member's key and certificates, but none of a node's own checks. A test can use it
// to send any request to the holder or the hop.
func (v *restrictedMesh) rawHost(n *Node) *p2p.Host {
	host := check.Must(p2p.New(p2p.Options{
		Key:     n.key,
		Members: trustEveryone{n.ledger},
		Network: machine.Real().Network,
		Log:     n.options.Logger,
	}))
	v.t.Cleanup(func() { _ = host.Close() })

	for _, other := range []*Node{v.holder, v.hop} {
		host.Remember(other.host.ID(), other.endpoint.OpenAddresses())
	}
	return host
}

// trustEveryone is a ledger that accepts every peer as a member.
type trustEveryone struct{ *ledger.Ledger }

func (trustEveryone) Admit(peer.ID, [][]byte) error { return nil }
func (trustEveryone) Standing(peer.ID) error        { return nil }

// A replyTest reports whether a reply has something that only the dataset's readers may get.
type replyTest func(reply []byte) bool

// replyContains returns a test that looks for some text anywhere in the reply.
func replyContains(text string) replyTest {
	return func(reply []byte) bool { return bytes.Contains(reply, []byte(text)) }
}

// replyHasField returns a test that looks for a CBOR key in the reply.
func replyHasField(key int) replyTest {
	return func(reply []byte) bool {
		fields, _ := wire.Receive[message](bytes.NewReader(reply))
		return fields[key] != nil
	}
}

// A protocolCase is a request about the restricted dataset in one protocol.
type protocolCase struct {
	// request is nil for a protocol that only carries other protocols.
	request message
	// reveals must be true for a reader's reply, and false for anyone else's. It is nil for a protocol that every
	// member may use, which only has to refuse non-members and keep the secret.
	reveals replyTest
}

// protocolCases returns a case for each of ferry's protocols, except the DHT's.
func (v *restrictedMesh) protocolCases() map[protocol.ID]protocolCase {
	const name = "cms:data"
	parts := []catalogdb.Part{{Page: v.page, Chunks: ranges.Of(ranges.New(0, 1))}}
	submitJob := fmt.Appendf(nil, `{"action":"submit","job":"%012x","handover":true,"order":{"dataset":"cms:data"}}`,
		rand.Int64N(1<<48))

	return map[protocol.ID]protocolCase{
		// These protocols are only for readers.
		"/ferry/blobs/1":   {message{1: name, 2: []chunk.Hash{v.page}}, replyContains(secret)},
		"/ferry/offers/1":  {message{1: name}, replyContains(string(v.page[:]))},
		"/ferry/holding/1": {message{1: name, 2: []string{secret + ".txt"}, 3: []chunk.Hash{v.hash}}, replyHasField(5)},
		"/ferry/recall/1":  {message{1: name, 2: parts}, replyContains(secret)},
		"/ferry/tender/1":  {message{1: name, 4: message{1: 1}}, replyHasField(1)},
		jobs.Protocol:      {message{1: submitJob}, replyContains(`"total":1`)},

		// This request asks for the whole log of records, which must not include a restricted list of files.
		"/ferry/reconcile/1": {request: message{1: []message{{1: message{}, 3: [16]byte{}}}}},

		"/ferry/lease/1":          {request: message{1: name, 2: 1, 3: parts, 4: 3}},
		"/ferry/probe/1":          {request: message{1: name, 2: parts}},
		"/ferry/compare/1":        {request: message{1: v.hop.host.ID(), 2: name}},
		"/ferry/archive-marker/1": {request: message{}},
		receipts.Protocol:         {request: message{1: name, 2: parts, 3: ""}},
		placement.Protocol:        {request: message{1: []string{name}}},
		"/ferry/lists/1":          {request: message{1: name, 2: []chunk.Hash{v.page}}},
		"/ferry/inventory/1":      {request: message{1: []string{name}}},
		"/ferry/advert/1":         {request: message{1: name}},
		"/ferry/voided/1":         {request: message{1: "*"}},
		health.DialBackProtocol:   {request: message{}},
		peers.PingProtocol:        {request: message{}},

		// These protocols only carry the others. The test also sends each request through the hop.
		"/ferry/hop/1":      {},
		"/ferry/tunnel/1":   {},
		"/ferry/lane/1":     {},
		"/ferry/callback/1": {},
		"/ferry/stay/1":     {},
	}
}

// isOwnProtocol reports whether ferry defines a protocol's messages, as opposed to libp2p or its DHT.
func isOwnProtocol(id protocol.ID) bool {
	return strings.HasPrefix(string(id), "/ferry/") && !strings.Contains(string(id), "/kad/")
}

// A protocolClient sends requests to the holder under one node's identity, and checks each reply against that node's
// rights.
type protocolClient struct {
	t        *testing.T
	mesh     *restrictedMesh
	host     *p2p.Host
	isMember bool
	isReader bool
}

// tryProtocols sends a request in every protocol as the node n, both directly and through the hop.
func (v *restrictedMesh) tryProtocols(t *testing.T, n *Node, isMember, isReader bool) {
	c := protocolClient{t: t, mesh: v, host: v.rawHost(n), isMember: isMember, isReader: isReader}
	holder := v.holder.host.ID()
	hop := v.hop.host.ID()

	err := c.host.Reach(t.Context(), holder)
	refused := errors.As(err, new(*p2p.RefusedError))
	if refused == isMember {
		t.Errorf("dialling gave %v", err)
	}

	var tries sync.WaitGroup
	defer tries.Wait()
	for _, proto := range v.holder.host.Mux().Protocols() {
		if _, listed := v.protocolCases()[proto]; !listed && isOwnProtocol(proto) {
			t.Errorf("%s is not in the table", proto)
		}
		tries.Go(func() { c.tryStream(proto, p2p.Route{holder}) })
		tries.Go(func() { c.tryStream(proto, p2p.Route{hop, holder}) })
	}
	c.tryLane(holder, nil)
	c.tryLane(hop, p2p.Route{holder})
}

// tryStream sends one protocol's request along a route.
func (c protocolClient) tryStream(proto protocol.ID, route p2p.Route) {
	testCase := c.mesh.protocolCases()[proto]
	open := c.host.OpenRoute
	switch {
	case proto == jobs.Protocol, testCase.reveals == nil && !route.Direct():
		open = c.host.OpenSealed
	case proto == "/ferry/tender/1" && !route.Direct():
		// A tender goes to the first site, and names the rest of its route in the request.
		testCase.request[5] = route[1:]
		route = route[:1]
	}

	ctx, cancel := context.WithCancel(c.t.Context())
	defer cancel()
	stream, err := open(ctx, route, proto)

	var reply []byte
	switch {
	case err != nil: // A stream that cannot be opened counts as an empty reply.
	case testCase.request != nil:
		reply = firstReply(stream, testCase.request)
	case !c.isMember && route.Direct():
		reply = firstReply(stream, message{})
	}
	c.checkReply(fmt.Sprint(proto, " over ", len(route)), reply, testCase.reveals)
}

// tryLane asks for the file's bytes on a lane to the site first. That site is to relay the request along the route
// ahead.
func (c protocolClient) tryLane(first peer.ID, ahead p2p.Route) {
	var reply []byte
	if lane, err := c.host.DialLane(c.t.Context(), first, false); err == nil {
		_ = wire.Send(lane, message{1: "cms:data", 2: c.mesh.page, 3: ranges.New(0, 1), 4: message{1: 1}, 5: ahead})
		reply = make([]byte, 1+len(secret))
		_, _ = io.ReadFull(lane, reply)
		_ = lane.Close()
	}
	c.checkReply("a lane", reply, replyContains(secret))
}

// checkReply fails the test unless a reply fits the client's rights.
func (c protocolClient) checkReply(request string, reply []byte, reveals replyTest) {
	switch {
	case !c.isMember && len(reply) > 0:
		c.t.Errorf("%s answered a non-member with %q", request, reply)
	case !c.isReader && bytes.Contains(reply, []byte(secret)):
		c.t.Errorf("%s leaked the secret in %q", request, reply)
	case reveals != nil && reveals(reply) != c.isReader:
		c.t.Errorf("%s gave %q, where the client's right to read is %t", request, reply, c.isReader)
	}
}

// firstReply sends a request, and returns the first message of the reply, with its header. It closes the stream.
func firstReply(stream *p2p.Stream, request message) []byte {
	defer stream.Close()
	var reply bytes.Buffer
	_ = wire.Send(stream, request) // Even if sending fails, a refusal may be waiting to be read.
	_, _ = wire.Receive[message](io.TeeReader(stream, &reply))
	return reply.Bytes()
}

// A routeScope says for whom a route succeeds, when it is called on the caller's own node and about the restricted
// dataset.
type routeScope int

const (
	anyMember   routeScope = iota // The route concerns only the caller's node, or facts that every member may know.
	onlyReaders                   // The route returns the secret, or acts on the dataset.
	onlyAdmins                    // The route acts on another member, or on another site's job.
)

// A routeCase is the scope of one route of the API, and the body to send to it.
type routeCase struct {
	scope routeScope
	body  string
}

// routeCases returns a case for each route of the API. The folder dir has a file to publish.
func routeCases(dir string) map[string]routeCase {
	// with returns a body that names the dataset, and has some more fields.
	with := func(fields string) string { return `{"dataset":"cms:data",` + fields + `}` }
	const dataset = `{"dataset":"cms:data"}`
	const rule = `{"pattern":"cms:data","copies":9,"on":"*"}`
	const everything = `{"pattern":"*"}`
	paths := with(`"paths":["` + dir + `"]`)

	return map[string]routeCase{
		"GET /v1/files":           {scope: onlyReaders},
		"GET /v1/content":         {scope: onlyReaders},
		"GET /v1/replicas":        {scope: onlyReaders},
		"GET /v1/diff":            {scope: onlyReaders},
		"GET /v1/entry":           {scope: onlyReaders},
		"GET /v1/folder":          {scope: onlyReaders},
		"GET /v1/conflicts":       {scope: onlyReaders},
		"POST /v1/locate":         {onlyReaders, dataset},
		"POST /v1/get":            {onlyReaders, with(`"dest":"` + dir + `/copy"`)},
		"POST /v1/adopt":          {onlyReaders, with(`"folder":"` + dir + `"`)},
		"POST /v1/verify":         {onlyReaders, `{"pattern":"cms:data","site":"a"}`},
		"POST /v1/jobs":           {onlyReaders, with(`"to":"a"`)},
		"DELETE /v1/replicas":     {scope: onlyReaders},
		"POST /v1/publish":        {onlyReaders, paths},
		"POST /v1/watch":          {onlyReaders, paths},
		"POST /v1/registers":      {onlyReaders, paths},
		"POST /v1/release":        {onlyReaders, dataset},
		"POST /v1/attrs":          {onlyReaders, with(`"attrs":{"a":"b"}`)},
		"POST /v1/withdraw":       {onlyReaders, with(`"all":true`)},
		"POST /v1/close":          {onlyReaders, dataset},
		"POST /v1/readers":        {onlyReaders, with(`"add":["*"]`)},
		"POST /v1/destroy":        {onlyReaders, dataset},
		"POST /v1/mend":           {onlyReaders, dataset},
		"POST /v1/recover":        {onlyReaders, dataset},
		"POST /v1/destructions":   {onlyReaders, with(`"confirm":true,"force":true`)},
		"POST /v1/rules":          {onlyReaders, rule},
		"POST /v1/rules/plan":     {onlyReaders, rule},
		"DELETE /v1/rules/{rule}": {scope: onlyReaders},

		"POST /v1/revocations":         {onlyAdmins, `{"site":"hop","force":true}`},
		"POST /v1/invites":             {onlyAdmins, "{}"},
		"POST /v1/grants":              {onlyAdmins, `{"site":"hop","join":["x"]}`},
		"POST /v1/sites/{site}/revoke": {scope: onlyAdmins},
		"GET /v1/jobs/{job}":           {scope: onlyAdmins},
		"GET /v1/jobs/{job}/files":     {scope: onlyAdmins},
		"POST /v1/jobs/{job}/wait":     {scope: onlyAdmins},
		"POST /v1/jobs/{job}/suspend":  {scope: onlyAdmins},
		"POST /v1/jobs/{job}/resume":   {scope: onlyAdmins},
		"POST /v1/jobs/{job}/cancel":   {scope: onlyAdmins},
		"POST /v1/jobs/{job}/retry":    {scope: onlyAdmins},

		"POST /v1/census":        {anyMember, `{"datasets":["cms:data"]}`},
		"POST /v1/tokens":        {anyMember, "{}"},
		"POST /v1/links":         {anyMember, `{"site":"*"}`},
		"POST /v1/settings":      {anyMember, "{}"},
		"POST /v1/aside/purge":   {anyMember, everything},
		"POST /v1/clean":         {anyMember, everything},
		"POST /v1/subscriptions": {anyMember, everything},

		// These routes are for any member too, and take no body.
		"GET /v1/voided":                  {},
		"GET /v1/openapi.json":            {},
		"GET /v1/map":                     {},
		"GET /v1/at-risk":                 {},
		"GET /v1/scopes":                  {},
		"GET /v1/doctor":                  {},
		"GET /v1/events":                  {},
		"POST /v1/reload":                 {},
		"POST /v1/root":                   {},
		"GET /v1/backup":                  {},
		"GET /v1/status":                  {},
		"GET /v1/sites":                   {},
		"POST /v1/sites/{site}/ping":      {},
		"GET /v1/links":                   {},
		"GET /v1/settings":                {},
		"GET /v1/datasets":                {},
		"GET /v1/log":                     {},
		"GET /v1/readers":                 {},
		"GET /v1/why":                     {},
		"GET /v1/jobs":                    {},
		"GET /v1/transfers":               {},
		"GET /v1/registers":               {},
		"GET /v1/registers/files":         {},
		"DELETE /v1/registers":            {},
		"GET /v1/aside":                   {},
		"GET /v1/rules":                   {},
		"GET /v1/rules/{rule}/placements": {},
		"GET /v1/retirement":              {},
		"POST /v1/retirement":             {},
		"DELETE /v1/retirement":           {},
		"POST /v1/subscriptions/wait":     {},
		"DELETE /v1/subscriptions":        {},
	}
}

// tryRoutes calls every route of the API on the node n, which must not be one of the dataset's readers.
func (v *restrictedMesh) tryRoutes(t *testing.T, n *Node) {
	dir := t.TempDir()
	writeFile(t, dir, "mine", "mine")
	cases := routeCases(dir)

	var tries sync.WaitGroup
	defer tries.Wait()
	for _, r := range slices.Concat(slices.Collect(maps.Values(allRoutes(n)))...) {
		testCase, listed := cases[r.Pattern]
		if !listed {
			t.Errorf("%s is not in the table", r.Pattern)
		}
		tries.Go(func() { v.tryRoute(t, n, r.Pattern, testCase) })
	}
}

// tryRoute calls one route. The answer must not contain the secret, and must be an error unless the route is for any
// member.
func (v *restrictedMesh) tryRoute(t *testing.T, n *Node, pattern string, testCase routeCase) {
	const query = "?dataset=cms:data&pattern=cms:data&subject=cms:data&path=" + secret + ".txt"
	wildcards := strings.NewReplacer("{site}", "hop", "{job}", string(v.job)+"@a", "{rule}", string(v.rule))
	method, path, _ := strings.Cut(wildcards.Replace(pattern), " ")

	// A node of another mesh is that mesh's admin, and may have a dataset of the same name. So its calls may succeed.
	foreign := n.mesh != v.holder.mesh

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if path == "/v1/events" || foreign && path == "/v1/watch" {
		cancel() // These calls would never end.
	}
	w := httptest.NewRecorder()
	n.Handler().ServeHTTP(w, httptest.NewRequestWithContext(ctx, method, path+query, strings.NewReader(testCase.body)))

	answer := w.Body.String()
	if foreign {
		// Once the node has published its own cms:data, its errors repeat the path from the request.
		answer = strings.ReplaceAll(answer, `has no file \"`+secret, "")
	}
	if strings.Contains(answer, secret) {
		t.Errorf("%s leaked the secret: %d %s", pattern, w.Code, answer)
	}
	if testCase.scope != anyMember && !foreign && !strings.Contains(answer, `"error"`) {
		t.Errorf("%s was not refused: %d %s", pattern, w.Code, answer)
	}
}

func TestNobodyButAReaderGetsAnythingFromAnyProtocolOrRoute(t *testing.T) {
	v := newRestrictedMesh(t)
	stranger := newFounder(t, nil)
	revoked := v.member("revoked", RoleSite, "atlas")
	check.Must(v.holder.Revoke(t.Context(), "revoked"))
	check.Must(v.hop.Sites(t.Context()))

	// Try a reader first, to show that each request is valid and would be answered.
	v.tryProtocols(t, v.member("reader", RoleSite, "cms"), true, true)

	outsiders := map[string]*Node{
		"stranger":    stranger,
		"revoked":     revoked,
		"guest":       v.member("guest", RoleGuest, "atlas"),
		"wrong group": v.member("wrong", RoleSite, "atlas"),
	}
	for who, n := range outsiders {
		t.Run(who, func(t *testing.T) {
			isMember := n != stranger && n != revoked
			v.tryRoutes(t, n)
			v.tryProtocols(t, n, isMember, false)
		})
	}

	// Nobody has added a publication.
	check.Equal(t, len(check.Must(v.holder.Log(t.Context(), "cms:data"))), 1)
}

// A member who knows only the hash of a restricted file can publish a dataset that lists the hash. The holder must not
// fill that dataset from its restricted copy.
func TestNamingAHashDoesNotCopyARestrictedFile(t *testing.T) {
	v := newRestrictedMesh(t)
	thief := v.member("thief", RoleSite, "atlas")
	dir := t.TempDir()
	path := writeFile(t, dir, "bait", secret)
	check.Must(thief.Publish(t.Context(), PublishOptions{Dataset: "atlas:bait", Paths: []Path{Path(dir)}}))
	check.OK(t, os.Remove(path)) // The thief now has only the hash.

	job := check.Must(v.holder.Replicate(t.Context(), ReplicateOptions{Dataset: "atlas:bait", Retries: new(0)}))
	check.Equal(t, check.Must(v.holder.WaitJob(t.Context(), job.ID, nil)).State, JobFailed)
}
