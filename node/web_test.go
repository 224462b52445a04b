package node

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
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

	"github.com/ferrymesh/ferry/node/internal/access"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// A front is a mesh in which one site has published, and another that holds nothing has an HTTP port too.
type front struct {
	t            testing.TB
	origin, near *Node
	source       string
	big          []byte
	url, token   string
	client       *http.Client
}

const (
	oddName = "a&b <c>#?%20+.root"
	oddURL  = "/data/cms/%2FA%2FB%231/"
)

func joined(t testing.TB, inviter *Node, name string, invite InviteOptions, config string) Options {
	o := Options{Home: t.TempDir(), Logger: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))}
	check.Must(Join(t.Context(), o, check.Must(inviter.Invite(t.Context(), invite)).Token, Setup{Name: name, Listen: "127.0.0.1:0"}))
	configure(t, o.Home, config)
	return o
}

func configure(t testing.TB, home, more string) {
	old, _, _ := strings.Cut(string(check.Must(os.ReadFile(home+"/ferry.toml"))), "[http]")
	write(t, home, "ferry.toml", old+more)
}

const plainPort = "[http]\nlisten = '127.0.0.1:0'\n"

func newFront(t testing.TB, config string) *front {
	o := Options{Home: t.TempDir(), Web: WebOptions{Listen: "127.0.0.1:0"}}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	f := &front{t: t, origin: open(t, o), source: t.TempDir(), big: check.Bytes(1, 9*chunk.Size+5), client: &http.Client{Transport: new(http.Transport)}}
	for path, data := range map[string]string{"big": string(f.big), "d/" + oddName: "odd", "d/e/nul": "\x00\x00\x00\x00", "d.txt": "beside", "empty": ""} {
		write(t, f.source, path, data)
	}
	check.OK(t, os.Mkdir(f.source+"/hollow", 0o700))
	check.Must(f.origin.Publish(t.Context(), PublishOptions{Dataset: "cms:/A/B#1", Paths: []Path{Path(f.source)}}))
	check.Must(f.origin.Publish(t.Context(), PublishOptions{Dataset: "cms:closed", Paths: []Path{Path(write(t, t.TempDir(), secret, secret))}, Readers: []string{"cms"}}))
	f.near = open(t, joined(t, f.origin, "near", InviteOptions{Groups: []string{"cms"}}, config))
	f.url, f.token = f.near.Status().Gateway, tokenOf(f.near, TokenOptions{})
	t.Cleanup(f.client.CloseIdleConnections)
	return f
}

func tokenOf(n *Node, o TokenOptions) string {
	return check.Must(n.Token(context.Background(), o)).Token
}

type answer struct {
	status int
	header http.Header
	body   string
}

// call sends headers that are given as "Name: value".
func (f *front) call(token, request, body string, headers ...string) answer {
	method, path, _ := strings.Cut(request, " ")
	r := check.Must(http.NewRequestWithContext(f.t.Context(), method, f.url+path, strings.NewReader(body)))
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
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

func (f *front) expect(status int, words, token, request string, headers ...string) answer {
	f.t.Helper()
	a := f.call(token, request, "", headers...)
	check.That(f.t, a.status == status && strings.Contains(a.body, words), "%s %q gave %d %.300q, want %d %q", request, headers, a.status, a.body, status, words)
	return a
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(20 * time.Millisecond) {
		check.That(t, time.Since(start) < time.Minute, "it never came about that %s", what)
	}
}

func TestEachRouteOverTCPIsOnlyForItsAudience(t *testing.T) {
	f := newFront(t, plainPort)
	other := open(t, joined(t, f.origin, "other", InviteOptions{Groups: []string{"atlas"}}, ""))
	revoked := open(t, joined(t, f.origin, "revoked", InviteOptions{Groups: []string{"cms"}}, ""))
	revokedToken := tokenOf(revoked, TokenOptions{Operate: true})
	check.Must(f.origin.Revoke(t.Context(), "revoked"))
	check.Must(f.near.Sites(t.Context()))
	expired := check.Must(identity.Sign(f.near.key, f.near.mesh, time.Now().Add(-time.Second), identity.Rights{Operate: true}))
	forged := tokenOf(f.near, TokenOptions{Operate: true})
	forged = forged[:strings.LastIndex(forged, ".")] + revokedToken[strings.LastIndex(revokedToken, "."):]
	for who, c := range map[string]struct {
		token   string
		refusal int
		may     []access.Audience
	}{
		"nobody": {"", 401, nil}, "a stranger": {tokenOf(found(t, nil), TokenOptions{Operate: true}), 401, nil}, "a revoked member": {revokedToken, 401, nil},
		"an expired token": {expired, 401, nil}, "a forged token": {forged, 401, nil}, "a narrow token": {tokenOf(f.near, TokenOptions{Only: "*"}), 403, nil},
		"another site": {tokenOf(other, TokenOptions{Operate: true}), 403, []access.Audience{access.ForMembers}},
		"an admin":     {tokenOf(f.origin, TokenOptions{Operate: true}), 403, []access.Audience{access.ForMembers, access.ForSite}},
		"the site":     {f.token, 403, []access.Audience{access.ForMembers, access.ForSite}},
		"its operator": {tokenOf(f.near, TokenOptions{Operate: true}), 403, []access.Audience{access.ForMembers, access.ForSite, access.ForOperators}},
	} {
		for audience, routes := range allRoutes(f.near) {
			for _, r := range routes {
				if slices.Contains(c.may, audience) && (r.Pattern == "GET /v1/events" || strings.Contains(r.Pattern, "retirement")) {
					continue
				}
				a := f.call(c.token, r.Pattern+"?dataset=cms:closed&path="+secret, "[")
				if slices.Contains(c.may, audience) && a.status == 401 || !slices.Contains(c.may, audience) && a.status != c.refusal ||
					who == "its operator" && audience != access.ForOwner && a.status == 403 && !strings.Contains(a.body, "admin") || len(c.may) < 2 && strings.Contains(a.body, secret) {
					t.Errorf("%s gave %s %d %s", r.Pattern, who, a.status, a.body)
				}
			}
		}
		for _, request := range []string{"GET /data/cms/closed/" + secret, "PROPFIND /data/cms/closed", "GET /data/cms/closed/", "GET /data/cms/closed?metalink"} {
			if a := f.call(c.token, request, "", "Depth: 1"); strings.Contains(a.body, secret) != (len(c.may) > 1 || who == "a narrow token") {
				t.Errorf("%s gave %s %d %s", request, who, a.status, a.body)
			}
		}
	}
	f.expect(403, "only for cms:closed", tokenOf(f.near, TokenOptions{Only: "cms:closed"}), "GET "+oddURL+"big")
	check.That(t, !strings.Contains(f.expect(200, "%2FA", tokenOf(other, TokenOptions{}), "GET /data/cms/").body, "closed"), "a listing has what cannot be opened")

	// A token has the rights that its member has now.
	check.Must(f.origin.Grant(t.Context(), GrantOptions{Site: "other", Join: []string{"cms"}}))
	check.Must(f.near.Sites(t.Context()))
	f.expect(200, secret, tokenOf(other, TokenOptions{}), "GET /data/cms/closed/"+secret)
	check.Must(f.near.Configure(t.Context(), Settings{Deny: new("other")}))
	f.expect(403, "denies other", tokenOf(other, TokenOptions{}), "GET /data/cms/closed/"+secret)
}

func TestNoCallOverTCPLeavesTheStorageRoot(t *testing.T) {
	f := newFront(t, plainPort)
	token, root, outside := tokenOf(f.near, TokenOptions{Operate: true}), f.near.root.Path, t.TempDir()
	write(t, outside, "private", "private")
	write(t, root, "inbox/fine", "fine")
	check.OK(t, errors.Join(os.Symlink(outside, root+"/link"), os.Symlink(outside+"/not-yet", root+"/dangling")))
	bodies := func(path string) map[string]string {
		paths := fmt.Sprintf(`{"dataset":"cms:new","paths":[%q]}`, path)
		return map[string]string{
			"publish": paths, "registers": paths, "watch": paths,
			"adopt": fmt.Sprintf(`{"dataset":"cms:closed","folder":%q}`, path), "get": fmt.Sprintf(`{"dataset":"cms:closed","dest":%q}`, path),
		}
	}
	for _, path := range []string{outside, f.near.options.Home, root, root + "/..", root + "/inbox/../../key.pem", root + "/link", root + "/link/new", root + "/dangling", root + "/.ferry-aside", root + "x", "/"} {
		for route, body := range bodies(path) {
			a := f.call(token, "POST /v1/"+route, body)
			check.That(t, a.status == 403 && strings.Contains(a.body, "storage root"), "%s of %s gave %d %s", route, path, a.status, a.body)
		}
	}
	check.Equal(t, len(check.Must(os.ReadDir(outside))), 1)
	check.That(t, strings.Contains(f.call(token, "POST /v1/publish", bodies(root + "/inbox")["publish"]).body, `"added":1`), "what is inside is refused too")
	check.That(t, strings.Contains(f.call(token, "POST /v1/get", bodies(root + "/out/box")["get"]).body, `"files":1`), "what is inside is refused too")
}

func TestOtherPagesCannotUseThePort(t *testing.T) {
	f := newFront(t, plainPort+"hosts = ['data.example.org']\n")
	operator := tokenOf(f.near, TokenOptions{Operate: true})
	for _, path := range []string{"/", "/v1/status", "/data/", "/healthz"} {
		f.expect(421, "add it to hosts", f.token, "GET "+path, "Host: rebound.example:8080")
		check.Equal(t, f.expect(200, "", f.token, "GET "+path, "Host: Data.Example.org").header.Get("Access-Control-Allow-Origin"), "")
	}
	f.expect(403, "cross-origin", operator, "POST /v1/retirement", "Sec-Fetch-Site: cross-site")
	// A browser would send a password again by itself.
	basic := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("x:"+operator))
	f.expect(401, "Bearer", "", "GET /v1/status", basic)
	f.expect(401, "Bearer", "", "GET /v1/status?access_token="+operator)
	f.expect(200, "beside", "", "GET "+oddURL+"d.txt", basic)
	f.expect(200, "beside", "", "GET "+oddURL+"d.txt?access_token="+operator)
}

func TestPlainHTTPStaysOnLoopback(t *testing.T) {
	n := found(t, nil)
	for listen, words := range map[string]string{"0.0.0.0:0": "--plain-http", "8080": "--plain-http", "host": "HOST:PORT"} {
		_, err := n.web.load(home.Config{Web: &home.Web{Listen: listen}})
		check.Fails(t, err, words)
	}
	check.Must(n.web.load(home.Config{Web: &home.Web{Listen: "0.0.0.0:0", Plain: true}}))
	check.Equal(t, n.Status().Gateway, "")
}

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
	f := newFront(t, plainPort)
	for range 3 {
		check.Must(f.near.Replicate(t.Context(), ReplicateOptions{Dataset: "cms:closed"}))
	}
	const dataset = "dataset=cms:%2FA%2FB%231"
	for route, c := range map[string]struct {
		key   string
		count int
	}{"datasets?": {"dataset", 2}, "files?" + dataset: {"path", 5}, "files?where=size>0&" + dataset: {"path", 4}, "folder?" + dataset: {"path", 5}, "jobs?": {"job", 3}} {
		var keys []string
		for after := ""; len(keys) <= c.count; {
			page := results[map[string]json.RawMessage](t, f.expect(200, "", f.token, "GET /v1/"+route+"&limit=1&after="+url.QueryEscape(after)))
			if len(page) != 1 {
				break
			}
			check.OK(t, json.Unmarshal(page[0][c.key], &after))
			keys = append(keys, after)
		}
		check.That(t, len(keys) == c.count && len(slices.Compact(keys)) == c.count, "%s gave %q", route, keys)
	}
	f.expect(400, "whole number", f.token, "GET /v1/datasets?limit=few")
}

func TestEventsFollowWhatHappens(t *testing.T) {
	f := newFront(t, plainPort)
	seen := map[EventKind]Event{}
	for e, err := range f.near.Events(t.Context()) {
		check.OK(t, err)
		if len(seen) == 0 {
			publishDir(t, f.origin, f.source+"/d")
			check.Must(f.near.Replicate(t.Context(), ReplicateOptions{Dataset: name}))
		} else if e.Kind == EventJob {
			check.OK(t, os.Remove(f.near.root.Path+"/.ferry-root"))
		}
		seen[e.Kind] = e
		if e.Kind == EventAlarm {
			break
		}
	}
	check.That(t, seen[EventPublication].By == "a" && seen[EventFiles].Dataset == name && seen[EventJob].Message == "done", "events: %+v", seen)
	f.expect(503, "offline", "", "GET /readyz")
	f.expect(200, `ferry_alarms{kind="storage"} 1`, f.token, "GET /metrics")
	check.Equal(t, check.Must(f.near.Doctor(t.Context()))[4].Health, Failing)
	check.Must(f.near.RenewRoot(t.Context()))
	f.expect(200, "ok", "", "GET /readyz")
}

func TestTheExampleAlertsUseMetricsThatExist(t *testing.T) {
	f := newFront(t, plainPort)
	f.expect(401, "token", "", "GET /metrics")
	metrics := f.expect(200, "go_goroutines", f.token, "GET /metrics").body
	used := regexp.MustCompile(`ferry_\w+`).FindAllString(string(check.Must(os.ReadFile("../packaging/alerts.yml"))), -1)
	for _, metric := range append(used, "ferry_peers") {
		check.That(t, strings.Contains(metrics, "\n"+metric), "there is no %s", metric)
	}
	check.That(t, len(used) > 5 && !strings.Contains(metrics, "cms:"), "the metrics name a dataset")
	check.Tool(t, "promtool", "check", "rules", "../packaging/alerts.yml")
	check.Tool(t, "sh", "-c", `promtool check metrics < "$0"`, write(t, t.TempDir(), "metrics", metrics))
}

func TestDrainingLetsADownloadFinish(t *testing.T) {
	f := newFront(t, plainPort)
	check.Must(f.origin.Configure(t.Context(), Settings{LimitOut: new(10e6)}))
	response, err := f.client.Do(check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, f.url+oddURL+"big?access_token="+f.token, nil)))
	check.OK(t, err)
	defer response.Body.Close()
	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() { f.near.Drain(t.Context()); _ = f.near.Close() })
	check.That(t, bytes.Equal(check.Must(io.ReadAll(response.Body)), f.big), "the file differs")
}

var update = flag.Bool("update", false, "rewrite the files in docs that are made from the code")

func TestTheOpenAPIDocumentIsThatOfTheCode(t *testing.T) {
	const path = "../docs/openapi.json"
	document := describeAPI(found(t, nil)).Lines()
	if *update {
		check.OK(t, os.WriteFile(path, document, 0o666))
	}
	check.That(t, bytes.Equal(check.Must(os.ReadFile(path)), document), "run `go test ./node -run OpenAPI -update`")
	check.OK(t, check.Must(openapi3.NewLoader().LoadFromFile(path)).Validate(t.Context()))
}

func TestTheLimitsOfThePort(t *testing.T) {
	f, x := newFront(t, plainPort), strings.Repeat
	check.That(t, !strings.Contains(f.expect(401, "", x("x", 16<<10), "GET /v1/scopes").body, "limit"), "a token at the limit is over it")
	f.expect(401, "limit of 16384", x("x", 16<<10+1), "GET /v1/scopes")
	f.expect(200, "", f.token, "GET /v1/scopes", "Padding: "+x("x", maxWebHeaderBytes-1000))
	f.expect(431, "", f.token, "HEAD /v1/scopes", "Padding: "+x("x", maxWebHeaderBytes+8192)) // net/http allows itself a buffer more

	names := slices.Repeat([]catalog.Name{"cms:closed"}, maxCensus+1)
	check.Must(f.near.Census(t.Context(), CensusOptions{Datasets: names[1:]}))
	_, err := f.near.Census(t.Context(), CensusOptions{Datasets: names})
	check.Fails(t, err, "limit of 100")
}
