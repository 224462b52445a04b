package node

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// A webMesh is a mesh of two sites that both have an HTTP port. It has two datasets: cms:/A/B#1, which every member may
// read, and cms:closed, which only the group cms may read.
type webMesh struct {
	t       testing.TB
	origin  *Node // The founder, which has published both datasets.
	gateway *Node // The site "near", which is in the group cms and holds no files.

	source string // The folder from which cms:/A/B#1 was published.
	big    []byte // The contents of the file "big" in that dataset.

	url    string // The address to which call sends requests. It starts as the gateway site's.
	token  string // A token of the gateway site, without the right to operate.
	client *http.Client
}

const (
	// oddName is a file name whose characters need escaping in URLs, HTML and XML.
	oddName = "a&b <c>#?%20+.root"
	// oddURL is the gateway's path for the dataset cms:/A/B#1.
	oddURL = "/data/cms/%2FA%2FB%231/"
	// bigSize is the size of the file "big", whose last chunk is short.
	bigSize = 9*chunk.Size + 5
	// plainPort is the table of ferry.toml that serves plain HTTP on a free loopback port.
	plainPort = "[http]\nlisten = '127.0.0.1:0'\n"
)

// joinMesh creates the home of a site that inviter has invited, and returns the options with which to open the site.
// The config becomes the [http] part of the site's ferry.toml.
func joinMesh(t testing.TB, inviter *Node, name string, invite InviteOptions, config string) Options {
	logger := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	o := Options{Home: t.TempDir(), Logger: logger}
	token := check.Must(inviter.Invite(t.Context(), invite)).Token
	check.Must(Join(t.Context(), o, token, Setup{Name: name, Listen: "127.0.0.1:0"}))

	beforeHTTP, _, _ := strings.Cut(string(check.Must(os.ReadFile(o.Home+"/ferry.toml"))), "[http]")
	writeFile(t, o.Home, "ferry.toml", beforeHTTP+config)
	return o
}

// newWebMesh starts a mesh. The config is the [http] part of the gateway site's ferry.toml.
func newWebMesh(t testing.TB, config string) *webMesh {
	o := Options{Home: t.TempDir(), Web: WebOptions{Listen: "127.0.0.1:0"}}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	f := &webMesh{
		t:      t,
		origin: openNode(t, o),
		source: t.TempDir(),
		big:    check.Bytes(1, bigSize),
		client: &http.Client{Transport: new(http.Transport)},
	}

	writeFile(t, f.source, "big", string(f.big))
	writeFile(t, f.source, "d/"+oddName, "odd")
	writeFile(t, f.source, "d/e/nul", "\x00\x00\x00\x00")
	writeFile(t, f.source, "d.txt", "beside")
	writeFile(t, f.source, "empty", "")
	check.OK(t, os.Mkdir(f.source+"/hollow", 0o700))
	check.Must(f.origin.Publish(t.Context(), PublishOptions{Dataset: "cms:/A/B#1", Paths: []Path{Path(f.source)}}))
	check.Must(f.origin.Publish(t.Context(), PublishOptions{
		Dataset: "cms:closed",
		Paths:   []Path{Path(writeFile(t, t.TempDir(), secret, secret))},
		Readers: []string{"cms"},
	}))

	f.gateway = openNode(t, joinMesh(t, f.origin, "near", InviteOptions{Groups: []string{"cms"}}, config))
	f.url = f.gateway.Status().Gateway
	f.token = newToken(f.gateway, TokenOptions{})
	t.Cleanup(f.client.CloseIdleConnections)
	return f
}

// newToken returns a bearer token that n has signed.
func newToken(n *Node, o TokenOptions) string {
	return check.Must(n.Token(context.Background(), o)).Token
}

// An answer is an HTTP response that has been read to its end.
type answer struct {
	status int
	header http.Header
	body   string
}

// call sends a request, given as "METHOD /path", with headers that are given as "Name: value". The token may be empty.
func (f *webMesh) call(token, request, body string, headers ...string) answer {
	method, path, _ := strings.Cut(request, " ")
	r := check.Must(http.NewRequestWithContext(f.t.Context(), method, f.url+path, strings.NewReader(body)))
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if name == "Host" {
			r.Host = value
		} else {
			r.Header.Set(name, value)
		}
	}

	response, err := f.client.Do(r)
	check.OK(f.t, err)
	defer response.Body.Close()
	return answer{response.StatusCode, response.Header, string(check.Must(io.ReadAll(response.Body)))}
}

// expect sends a request without a body, and checks that the answer has a status and contains some words.
func (f *webMesh) expect(status int, words, token, request string, headers ...string) answer {
	f.t.Helper()
	a := f.call(token, request, "", headers...)
	ok := a.status == status && strings.Contains(a.body, words)
	check.That(f.t, ok, "%s %q gave %d %.300q, want %d %q", request, headers, a.status, a.body, status, words)
	return a
}

// A webCaller is a holder of a token, with the rights that it should have at the gateway site's HTTP port.
type webCaller struct {
	name  string
	token string
	// audiences are the audiences whose routes the caller may call. Every other route must answer with the status
	// refusal.
	audiences []access.Audience
	refusal   int
	// isReader is set if the caller may read the dataset cms:closed.
	isReader bool
}

// checkRoute calls one route with a malformed body, so that a route which takes a body changes nothing. It checks that
// the caller is refused exactly if it lacks the right.
func (f *webMesh) checkRoute(c webCaller, audience access.Audience, pattern string) {
	allowed := slices.Contains(c.audiences, audience)
	if allowed && (pattern == "GET /v1/events" || strings.Contains(pattern, "retirement")) {
		return // The call would never end, or would retire the site.
	}

	a := f.call(c.token, pattern+"?dataset=cms:closed&path="+secret, "[")
	isOperator := slices.Contains(c.audiences, access.ForOperators)
	var problem string
	switch {
	case !allowed && a.status != c.refusal:
		problem = "was not refused as expected"
	case allowed && a.status == 401:
		problem = "was not recognised"
	case allowed && isOperator && a.status == 403 && !strings.Contains(a.body, "admin"):
		problem = "was refused a call that needs no admin"
	case !slices.Contains(c.audiences, access.ForSite) && strings.Contains(a.body, secret):
		problem = "got the secret"
	default:
		return
	}
	f.t.Errorf("%s: %s %s: %d %s", pattern, c.name, problem, a.status, a.body)
}

// checkRestrictedFiles checks that the gateway shows cms:closed to the caller exactly if the caller is a reader.
func (f *webMesh) checkRestrictedFiles(c webCaller) {
	requests := []string{
		"GET /data/cms/closed/" + secret,
		"PROPFIND /data/cms/closed",
		"GET /data/cms/closed/",
		"GET /data/cms/closed?metalink",
	}
	for _, request := range requests {
		a := f.call(c.token, request, "", "Depth: 1")
		if strings.Contains(a.body, secret) != c.isReader {
			f.t.Errorf("%s gave %s %d %s", request, c.name, a.status, a.body)
		}
	}
}

func TestEachRouteOverTCPIsOnlyForItsAudience(t *testing.T) {
	f := newWebMesh(t, plainPort)
	other := openNode(t, joinMesh(t, f.origin, "other", InviteOptions{Groups: []string{"atlas"}}, ""))
	revoked := openNode(t, joinMesh(t, f.origin, "revoked", InviteOptions{Groups: []string{"cms"}}, ""))
	operate := TokenOptions{Operate: true}
	revokedToken := newToken(revoked, operate)
	check.Must(f.origin.Revoke(t.Context(), "revoked"))
	check.Must(f.gateway.Sites(t.Context()))

	past := time.Now().Add(-time.Second)
	expired := check.Must(identity.Sign(f.gateway.key, f.gateway.mesh, past, identity.Rights{Operate: true}))
	// The forged token has the operator's claims, and another token's signature.
	operator := newToken(f.gateway, operate)
	forged := operator[:strings.LastIndex(operator, ".")] + revokedToken[strings.LastIndex(revokedToken, "."):]

	members := []access.Audience{access.ForMembers}
	site := []access.Audience{access.ForMembers, access.ForSite}
	operators := []access.Audience{access.ForMembers, access.ForSite, access.ForOperators}
	callers := []webCaller{
		{name: "nobody", refusal: 401},
		{name: "a stranger", token: newToken(newFounder(t, nil), operate), refusal: 401},
		{name: "a revoked member", token: revokedToken, refusal: 401},
		{name: "an expired token", token: expired, refusal: 401},
		{name: "a forged token", token: forged, refusal: 401},
		{name: "a narrow token", token: newToken(f.gateway, TokenOptions{Only: "*"}), refusal: 403, isReader: true},
		{name: "another site", token: newToken(other, operate), audiences: members, refusal: 403},
		{name: "an admin", token: newToken(f.origin, operate), audiences: site, refusal: 403, isReader: true},
		{name: "the site", token: f.token, audiences: site, refusal: 403, isReader: true},
		{name: "its operator", token: operator, audiences: operators, refusal: 403, isReader: true},
	}
	for _, c := range callers {
		for audience, routes := range allRoutes(f.gateway) {
			for _, r := range routes {
				f.checkRoute(c, audience, r.Pattern)
			}
		}
		f.checkRestrictedFiles(c)
	}

	f.expect(403, "only for cms:closed", newToken(f.gateway, TokenOptions{Only: "cms:closed"}), "GET "+oddURL+"big")
	listing := f.expect(200, "%2FA", newToken(other, TokenOptions{}), "GET /data/cms/").body
	check.That(t, !strings.Contains(listing, "closed"), "a listing shows a dataset that the caller may not read")

	// A token has the rights that its member has at the time of the request.
	check.Must(f.origin.Grant(t.Context(), GrantOptions{Site: "other", Join: []string{"cms"}}))
	check.Must(f.gateway.Sites(t.Context()))
	f.expect(200, secret, newToken(other, TokenOptions{}), "GET /data/cms/closed/"+secret)
	check.Must(f.gateway.Configure(t.Context(), Settings{Deny: new("other")}))
	f.expect(403, "denies other", newToken(other, TokenOptions{}), "GET /data/cms/closed/"+secret)
}

func TestNoCallOverTCPLeavesTheStorageRoot(t *testing.T) {
	f := newWebMesh(t, plainPort)
	token := newToken(f.gateway, TokenOptions{Operate: true})
	root := f.gateway.root.Path
	outside := t.TempDir()
	writeFile(t, outside, "private", "private")
	writeFile(t, root, "inbox/fine", "fine")
	check.OK(t, os.Symlink(outside, root+"/link"))
	check.OK(t, os.Symlink(outside+"/not-yet", root+"/dangling"))

	// bodies returns, for each route that takes a path on the site's disk, a request body with that path.
	bodies := func(path string) map[string]string {
		paths := fmt.Sprintf(`{"dataset":"cms:new","paths":[%q]}`, path)
		return map[string]string{
			"publish":   paths,
			"registers": paths,
			"watch":     paths,
			"adopt":     fmt.Sprintf(`{"dataset":"cms:closed","folder":%q}`, path),
			"get":       fmt.Sprintf(`{"dataset":"cms:closed","dest":%q}`, path),
		}
	}
	forbidden := []string{
		outside,
		f.gateway.options.Home,
		root,
		root + "/..",
		root + "/inbox/../../key.pem",
		root + "/link",
		root + "/link/new",
		root + "/dangling",
		root + "/.ferry-aside",
		root + "x",
		"/",
	}
	for _, path := range forbidden {
		for route, body := range bodies(path) {
			a := f.call(token, "POST /v1/"+route, body)
			refused := a.status == 403 && strings.Contains(a.body, "storage root")
			check.That(t, refused, "%s of %s gave %d %s", route, path, a.status, a.body)
		}
	}
	check.Equal(t, len(check.Must(os.ReadDir(outside))), 1)

	// Paths inside the root are allowed.
	published := f.call(token, "POST /v1/publish", bodies(root + "/inbox")["publish"]).body
	check.That(t, strings.Contains(published, `"added":1`), "publishing inside the root gave %s", published)
	got := f.call(token, "POST /v1/get", bodies(root + "/out/box")["get"]).body
	check.That(t, strings.Contains(got, `"files":1`), "getting into the root gave %s", got)
}

func TestOtherPagesCannotUseThePort(t *testing.T) {
	f := newWebMesh(t, plainPort+"hosts = ['data.example.org']\n")
	operator := newToken(f.gateway, TokenOptions{Operate: true})
	for _, path := range []string{"/", "/v1/status", "/data/", "/healthz"} {
		f.expect(421, "add it to hosts", f.token, "GET "+path, "Host: rebound.example:8080")
		allowed := f.expect(200, "", f.token, "GET "+path, "Host: Data.Example.org")
		check.Equal(t, allowed.header.Get("Access-Control-Allow-Origin"), "")
	}
	f.expect(403, "cross-origin", operator, "POST /v1/retirement", "Sec-Fetch-Site: cross-site")

	// The API refuses Basic authentication, because a browser would resend the password by itself for another page. It
	// also refuses a token in the URL. The gateway only reads files, and accepts both.
	basic := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("x:"+operator))
	f.expect(401, "Bearer", "", "GET /v1/status", basic)
	f.expect(401, "Bearer", "", "GET /v1/status?access_token="+operator)
	f.expect(200, "beside", "", "GET "+oddURL+"d.txt", basic)
	f.expect(200, "beside", "", "GET "+oddURL+"d.txt?access_token="+operator)
}

func TestPlainHTTPStaysOnLoopback(t *testing.T) {
	n := newFounder(t, nil)
	wordsByAddress := map[string]string{"0.0.0.0:0": "--plain-http", "8080": "--plain-http", "host": "HOST:PORT"}
	for listen, words := range wordsByAddress {
		_, err := n.web.load(home.Config{Web: &home.Web{Listen: listen}})
		check.Fails(t, err, words)
	}
	check.Must(n.web.load(home.Config{Web: &home.Web{Listen: "0.0.0.0:0", Plain: true}}))
	check.Equal(t, n.Status().Gateway, "")
}

// results returns the results in a streamed answer, and fails the test if the answer has an error.
func results[T any](t *testing.T, a answer) (all []T) {
	for line := range strings.Lines(a.body) {
		var event api.Event[Progress, T]
		check.That(t, json.Unmarshal([]byte(line), &event) == nil && event.Error == nil, "the answer has %s", line)
		if event.Result != nil {
			all = append(all, *event.Result)
		}
	}
	return all
}

func TestPagesAddUpToTheWholeList(t *testing.T) {
	f := newWebMesh(t, plainPort)
	for range 3 {
		check.Must(f.gateway.Replicate(t.Context(), ReplicateOptions{Dataset: "cms:closed"}))
	}

	const dataset = "dataset=cms:%2FA%2FB%231"
	for _, c := range []struct {
		route string
		key   string // The field of a result that continues the listing.
		count int
	}{
		{"datasets?", "dataset", 2},
		{"files?" + dataset, "path", 5},
		{"files?where=size>0&" + dataset, "path", 4},
		{"folder?" + dataset, "path", 5},
		{"jobs?", "job", 3},
	} {
		var keys []string
		after := ""
		for len(keys) <= c.count {
			a := f.expect(200, "", f.token, "GET /v1/"+c.route+"&limit=1&after="+url.QueryEscape(after))
			page := results[map[string]json.RawMessage](t, a)
			if len(page) != 1 {
				break
			}
			check.OK(t, json.Unmarshal(page[0][c.key], &after))
			keys = append(keys, after)
		}
		check.That(t, len(keys) == c.count && len(slices.Compact(keys)) == c.count, "%s gave %q", c.route, keys)
	}
	f.expect(400, "whole number", f.token, "GET /v1/datasets?limit=few")
}

func TestEventsFollowWhatHappens(t *testing.T) {
	f := newWebMesh(t, plainPort)

	// After the first event, publish and replicate. After the job's event, take the storage root offline.
	seen := map[EventKind]Event{}
	for e, err := range f.gateway.Events(t.Context()) {
		check.OK(t, err)
		if len(seen) == 0 {
			publishDir(t, f.origin, f.source+"/d")
			check.Must(f.gateway.Replicate(t.Context(), ReplicateOptions{Dataset: testDataset}))
		} else if e.Kind == EventJob {
			check.OK(t, os.Remove(f.gateway.root.Path+"/.ferry-root"))
		}
		seen[e.Kind] = e
		if e.Kind == EventAlarm {
			break
		}
	}
	check.Equal(t, seen[EventPublication].By, "a")
	check.Equal(t, seen[EventFiles].Dataset, testDataset)
	check.Equal(t, seen[EventJob].Message, "done")

	f.expect(503, "offline", "", "GET /readyz")
	f.expect(200, `ferry_alarms{kind="storage"} 1`, f.token, "GET /metrics")
	check.Equal(t, diskDiagnosis(t, f.gateway).Health, Failing)
	check.Must(f.gateway.RenewRoot(t.Context()))
	f.expect(200, "ok", "", "GET /readyz")
}

func TestTheExampleAlertsUseMetricsThatExist(t *testing.T) {
	f := newWebMesh(t, plainPort)
	f.expect(401, "token", "", "GET /metrics")
	metrics := f.expect(200, "go_goroutines", f.token, "GET /metrics").body

	alerts := string(check.Must(os.ReadFile("../packaging/alerts.yml")))
	used := regexp.MustCompile(`ferry_\w+`).FindAllString(alerts, -1)
	for _, metric := range append(used, "ferry_peers") {
		check.That(t, strings.Contains(metrics, "\n"+metric), "there is no %s", metric)
	}
	check.That(t, len(used) > 5, "the alerts use only the metrics %q", used)
	check.That(t, !strings.Contains(metrics, "cms:"), "the metrics name a dataset")

	check.Tool(t, "promtool", "check", "rules", "../packaging/alerts.yml")
	check.Tool(t, "sh", "-c", `promtool check metrics < "$0"`, writeFile(t, t.TempDir(), "metrics", metrics))
}

func TestDrainingLetsADownloadFinish(t *testing.T) {
	f := newWebMesh(t, plainPort)
	check.Must(f.origin.Configure(t.Context(), Settings{LimitOut: new(10e6)}))
	address := f.url + oddURL + "big?access_token=" + f.token
	response, err := f.client.Do(check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)))
	check.OK(t, err)
	defer response.Body.Close()

	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() {
		f.gateway.Drain(t.Context())
		_ = f.gateway.Close()
	})
	check.That(t, bytes.Equal(check.Must(io.ReadAll(response.Body)), f.big), "the file differs")
}

var update = flag.Bool("update", false, "rewrite the files in docs that are generated from the code")

func TestTheOpenAPIDocumentIsThatOfTheCode(t *testing.T) {
	const path = "../docs/openapi.json"
	document := describeAPI(newFounder(t, nil)).Lines()
	if *update {
		check.OK(t, os.WriteFile(path, document, 0o666))
	}
	check.That(t, bytes.Equal(check.Must(os.ReadFile(path)), document), "run `go test ./node -run OpenAPI -update`")
	check.OK(t, check.Must(openapi3.NewLoader().LoadFromFile(path)).Validate(t.Context()))
}

func TestTheLimitsOfThePort(t *testing.T) {
	f := newWebMesh(t, plainPort)
	padding := func(length int) string { return strings.Repeat("x", length) }

	atLimit := f.expect(401, "", padding(16<<10), "GET /v1/scopes")
	check.That(t, !strings.Contains(atLimit.body, "limit"), "a token at the limit is refused as too long")
	f.expect(401, "limit of 16384", padding(16<<10+1), "GET /v1/scopes")

	// net/http accepts headers that exceed its limit by up to one buffer.
	f.expect(200, "", f.token, "GET /v1/scopes", "Padding: "+padding(maxWebHeaderBytes-1000))
	f.expect(431, "", f.token, "HEAD /v1/scopes", "Padding: "+padding(maxWebHeaderBytes+8192))

	names := slices.Repeat([]catalog.Name{"cms:closed"}, maxCensus+1)
	check.Must(f.gateway.Census(t.Context(), CensusOptions{Datasets: names[1:]}))
	_, err := f.gateway.Census(t.Context(), CensusOptions{Datasets: names})
	check.Fails(t, err, "limit of 100")
}
