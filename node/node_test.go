package node

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// testDataset is the dataset that publishDir publishes. Its scope belongs to the founder.
const testDataset catalog.Name = "a:data"

// openNode opens a node, and closes it when the test ends.
func openNode(t testing.TB, o Options) *Node {
	n := check.Must(Open(o))
	t.Cleanup(func() { check.OK(t, n.Close()) })
	return n
}

// newFounder founds a mesh, and returns its only site, which is named "a". If m is nil, the site uses the real machine.
func newFounder(t testing.TB, m *machine.Machine) *Node {
	o := Options{Home: t.TempDir(), Machine: m}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	return openNode(t, o)
}

// newGuest returns a guest that n has invited.
func newGuest(t *testing.T, n *Node) *Node {
	o := Options{Home: t.TempDir(), Transient: true}
	invite := check.Must(n.Invite(t.Context(), InviteOptions{Role: RoleGuest}))
	check.Must(Join(t.Context(), o, invite.Token, Setup{Name: "guest"}))
	return openNode(t, o)
}

// writeFile writes a file below dir, creating its folders, and returns the file's path.
func writeFile(t testing.TB, dir, name, text string) string {
	path := filepath.Join(dir, name)
	check.OK(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check.OK(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// publishDir publishes a folder in place, as testDataset.
func publishDir(t *testing.T, n *Node, dir string) PublishResult {
	result, err := n.Publish(t.Context(), PublishOptions{Dataset: testDataset, Paths: []Path{Path(dir)}})
	check.OK(t, err)
	return result
}

// await polls until a condition holds, and fails the test if that takes over a minute.
func await(t *testing.T, condition string, holds func() bool) {
	t.Helper()
	start := time.Now()
	for !holds() {
		check.That(t, time.Since(start) < time.Minute, "timed out waiting until %s", condition)
		time.Sleep(20 * time.Millisecond)
	}
}

// readHook is a content handler that calls afterRead each time that it has hashed a file of four bytes.
type readHook struct {
	content.Bytes
	afterRead func()
}

func (m *readHook) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	if size == 4 {
		defer m.afterRead()
	}
	return m.Bytes.Digest(ctx, how, file, size)
}

func TestAFileThatChangesWhileItIsReadIsLeftForNextTime(t *testing.T) {
	for _, text := range []string{"grown longer", "same"} {
		dir := t.TempDir()
		writeFile(t, dir, "steady", "1")
		path := writeFile(t, dir, "moving", "four")
		before := check.Must(os.Stat(path)).ModTime()
		m := machine.Real()
		m.Content = &readHook{afterRead: sync.OnceFunc(func() {
			writeFile(t, dir, "moving", text)
			check.OK(t, os.Chtimes(path, before, before))
		})}
		n := newFounder(t, m)

		result := publishDir(t, n, dir)
		check.That(t, result.Files == 1 && result.Failed == 1, "result: %+v", result)
		check.That(t, strings.HasSuffix(string(result.Problems[0].Path), "moving"), "result: %+v", result)

		result = publishDir(t, n, dir)
		check.Equal(t, result.Added, 1)
		check.Equal(t, result.Unchanged, 1)
		check.Equal(t, result.HashedBytes, int64(len(text)))
	}
}

func TestPublishingAgainHashesOnlyWhatChanged(t *testing.T) {
	dir := t.TempDir()
	n := newFounder(t, nil)
	touched := writeFile(t, dir, "touched", "12")
	edited := writeFile(t, dir, "d/edited", "1234")
	writeFile(t, dir, "left", "12345678")
	first := publishDir(t, n, dir)
	check.Equal(t, first.HashedBytes, 14)

	check.OK(t, os.Chtimes(touched, time.Time{}, time.Unix(1e9, 0)))
	again := publishDir(t, n, dir)
	check.That(t, again.HashedBytes == 2 && again.Version == first.Version, "after a touch: %+v", again)

	// An edit that keeps the file's size and modification time is still detected.
	before := check.Must(os.Stat(edited)).ModTime()
	check.OK(t, os.Chtimes(writeFile(t, dir, "d/edited", "4321"), before, before))
	again = publishDir(t, n, dir)
	check.That(t, again.HashedBytes == 4 && again.Replaced == 1, "after an edit: %+v", again)
	check.That(t, again.Version != first.Version, "an edit did not change the version")
	check.Equal(t, publishDir(t, n, dir).HashedBytes, 0)

	// A folder that has been moved counts as a copy again once it is published from its new path.
	moved := dir + ".moved"
	check.OK(t, os.Rename(dir, moved))
	check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: testDataset})), nil)
	check.Equal(t, publishDir(t, n, moved).Version, again.Version)
	want := []Replica{{"a", 3, 14, true, 3, 0, Path(moved), nil}}
	check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: testDataset})), want)
}

// unreadable is a content handler that refuses to read files of four bytes. Unlike a file mode, it also works when the
// test runs as root.
type unreadable struct{ content.Bytes }

func (u unreadable) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	if size == 4 {
		return chunk.Digest{}, os.ErrPermission
	}
	return u.Bytes.Digest(ctx, how, file, size)
}

func TestAnUnreadableFileAndTheHomeAreNamedAndLeftOut(t *testing.T) {
	dir := t.TempDir()
	m := machine.Real()
	m.Content = unreadable{}
	o := Options{Home: filepath.Join(dir, "home"), Machine: m}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	writeFile(t, dir, "fine", "1")
	writeFile(t, dir, "secret", "four")

	result := publishDir(t, openNode(t, o), dir)
	reasons := map[string]string{}
	for _, p := range result.Problems {
		reasons[filepath.Base(string(p.Path))] = p.Reason
	}
	check.Equal(t, reasons, map[string]string{"secret": "permission denied", "home": "this node's home holds its key"})
	check.Equal(t, result.Files, 1)
}

func TestAManifestThatLeavesItsFolderWritesNothing(t *testing.T) {
	n := newFounder(t, nil)
	dir := t.TempDir()
	page := manifest.Encode([]manifest.Entry{{Path: "../escaped", Hash: manifest.Empty}})
	check.OK(t, n.catalog.StoreBlob(testDataset, chunk.Sum(page), page))

	// Sign the publication directly, since Publish would never list such a path.
	publication := struct {
		Depth int          `cbor:"2,keyasint"`
		Pages []chunk.Hash `cbor:"3,keyasint"`
	}{1, []chunk.Hash{chunk.Sum(page)}}
	check.Must(n.ledger.Sign(record.Publication, catalogdb.Topic(testDataset), wire.Encode(publication)))

	_, err := newGuest(t, n).Get(t.Context(), GetOptions{Dataset: testDataset, Dest: Path(dir + "/copy")})
	check.Fails(t, err, `"../escaped" leaves its folder`)
	check.Equal(t, len(check.Must(os.ReadDir(dir))), 0)
}

func TestALinkPlantedInTheDestinationLeadsNowhere(t *testing.T) {
	n := newFounder(t, nil)
	source, dest, outside := t.TempDir(), t.TempDir(), t.TempDir()
	writeFile(t, source, "d/a", "1")
	writeFile(t, source, "b", "2")
	publishDir(t, n, source)
	victim := writeFile(t, outside, "victim", "mine")
	check.OK(t, os.Symlink(outside, dest+"/d"))
	check.OK(t, os.Symlink(victim, dest+"/b"))

	options := GetOptions{Dataset: testDataset, Dest: Path(dest), Force: true}
	result := check.Must(newGuest(t, n).Get(t.Context(), options))
	check.That(t, result.Files == 1 && result.Problems[0].Path == "d/a", "result: %+v", result)
	check.Equal(t, len(check.Must(os.ReadDir(outside))), 1)
	check.Equal(t, string(check.Must(os.ReadFile(victim))), "mine")
}

func TestRecordsWithoutTheRightAreRefused(t *testing.T) {
	n := newFounder(t, nil)
	guest := newGuest(t, n)
	stranger, _, _ := crypto.GenerateEd25519Key(nil)
	payload := wire.Encode(map[int]int{2: 1})

	signers := map[string]record.Signer{
		"by a stranger":    {Key: stranger, Mesh: n.mesh},
		"by a guest":       {Key: guest.key, Mesh: n.mesh},
		"for another mesh": {Key: n.key, Mesh: guest.host.ID()},
	}
	for how, signer := range signers {
		signed := check.Must(signer.Sign(record.Publication, catalogdb.Topic(testDataset), payload))
		fresh, _, err := n.ledger.Accept([]record.Record{signed})
		check.OK(t, err)
		check.That(t, len(fresh) == 0 && !n.catalog.Has(testDataset), "a record signed %s was accepted", how)
	}

	check.Must(n.ledger.Sign(record.Publication, catalogdb.Topic(testDataset), payload))
	check.That(t, n.catalog.Has(testDataset), "the same payload is refused even from the founder")
}

func TestMalformedMessagesCrashNothing(t *testing.T) {
	n := newFounder(t, nil)
	source := t.TempDir()
	writeFile(t, source, "a", "1")
	publishDir(t, n, source)
	guest := newGuest(t, n)

	malformed := []string{
		"\x01\xff\xff\xff\x00",                     // The length is over the limit.
		"\x09\x00\x00\x00\x00",                     // The version is unknown.
		"\x01\x00\x00\x01\xff",                     // The body is not CBOR.
		"\x01\x00\x00\x06\xa1\x03\x82\x20\x05\x00", // The body has a stray byte after its CBOR.
	}
	for _, protocol := range n.host.Mux().Protocols() {
		if !isOwnProtocol(protocol) {
			continue
		}
		for _, request := range malformed {
			stream := check.Must(guest.host.Open(t.Context(), n.host.ID(), protocol))
			_, _ = io.WriteString(stream, request)
			answer, err := io.ReadAll(stream)
			_ = stream.Close()

			refused := len(answer) == 0 || strings.Contains(string(answer), "is a guest")
			check.That(t, refused, "%s answered %q", protocol, answer)
			check.That(t, !errors.Is(err, os.ErrDeadlineExceeded), "%s did not end the stream", protocol)
		}
	}

	// The node still works.
	check.Must(p2p.Call[struct{}](t.Context(), guest.host, p2p.Route{n.host.ID()}, peers.PingProtocol, struct{}{}))
	result := check.Must(guest.Get(t.Context(), GetOptions{Dataset: testDataset, Dest: Path(t.TempDir())}))
	check.Equal(t, result.Files, 1)
}

func TestAPIErrors(t *testing.T) {
	handler := newFounder(t, nil).Handler()
	for _, c := range []struct {
		method, route, body string
		status              int
		words               string
	}{
		{"GET", "/v2/status", "", 404, "version 1"},
		{"GET", "/v1/files?dataset=a:b", "", 404, `"code":"not_found"`},
		{"GET", "/v1/files?dataset=b", "", 400, "SCOPE:NAME"},
		{"GET", "/v1/content?dataset=a:b&offset=x", "", 400, "whole number"},
		{"POST", "/v1/get", `{"dataset":"a:b","dest":"here"}`, 400, "not absolute"},
		{"POST", "/v1/invites", `{"rôle":"site"}`, 400, "unknown field"},
		{"POST", "/v1/invites", `{"role":"` + strings.Repeat("x", maxBody) + `"}`, 400, "limit"},
		{"POST", "/v1/sites/a/revoke", "", 403, "itself"},
	} {
		answer := httptest.NewRecorder()
		request := httptest.NewRequestWithContext(t.Context(), c.method, c.route, strings.NewReader(c.body))
		handler.ServeHTTP(answer, request)
		ok := answer.Code == c.status && strings.Contains(answer.Body.String(), c.words)
		check.That(t, ok, "%s gave %d %s", c.route, answer.Code, answer.Body)
	}

	// An empty list is not an error.
	answer := httptest.NewRecorder()
	handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/datasets", nil))
	check.Equal(t, answer.Body.String(), `{"done":true}`+"\n")
}

func TestPathsSurviveJSON(t *testing.T) {
	check.Equal(t, string(check.Must(Path("ö\xff\"\n").MarshalJSON())), `"ö\udcff\"\u000a"`)
	var path Path
	check.OK(t, json.Unmarshal([]byte(`"\ud83d\udc80\uDC80\\udc80"`), &path))
	check.Equal(t, path, "💀\x80\\udc80")

	parts := rapid.SampledFrom([]string{"\xff", "\xed\xb2\x80", `\`, `udc80`, `"`, "\x01", "💀", "<", "\u2028"})
	check.Property(t, func(t *rapid.T) {
		want := Path(strings.Join(rapid.SliceOf(parts).Draw(t, "parts"), ""))
		var got Path
		check.OK(t, json.Unmarshal(check.Must(json.Marshal(want)), &got))
		check.Equal(t, got, want)
	})
}
