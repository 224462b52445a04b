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

	"github.com/ferrymesh/ferry/node/internal/peers"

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
)

const name catalog.Name = "a:data"

func open(t testing.TB, o Options) *Node {
	n := check.Must(Open(o))
	t.Cleanup(func() { check.OK(t, n.Close()) })
	return n
}

func found(t testing.TB, m *machine.Machine) *Node {
	o := Options{Home: t.TempDir(), Machine: m}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	return open(t, o)
}

func guestOf(t *testing.T, n *Node) *Node {
	o := Options{Home: t.TempDir(), Transient: true}
	check.Must(Join(t.Context(), o, check.Must(n.Invite(t.Context(), InviteOptions{Role: RoleGuest})).Token, Setup{Name: "guest"}))
	return open(t, o)
}

func write(t testing.TB, dir, name, text string) string {
	path := filepath.Join(dir, name)
	check.OK(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
	return path
}

func publishDir(t *testing.T, n *Node, dir string) PublishResult {
	result, err := n.Publish(t.Context(), PublishOptions{Dataset: name, Paths: []Path{Path(dir)}})
	check.OK(t, err)
	return result
}

// meddler runs something once, just after a file of four bytes has been read.
type meddler struct {
	content.Bytes
	meddle func()
}

func (m *meddler) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	if size == 4 {
		defer m.meddle()
	}
	return m.Bytes.Digest(ctx, how, file, size)
}

func TestAFileThatChangesWhileItIsReadIsLeftForNextTime(t *testing.T) {
	for _, text := range []string{"grown longer", "same"} {
		dir, m := t.TempDir(), machine.Real()
		write(t, dir, "steady", "1")
		path := write(t, dir, "moving", "four")
		before := check.Must(os.Stat(path)).ModTime()
		m.Content = &meddler{meddle: sync.OnceFunc(func() {
			write(t, dir, "moving", text)
			check.OK(t, os.Chtimes(path, before, before))
		})}
		n := found(t, m)
		result := publishDir(t, n, dir)
		check.That(t, result.Files == 1 && result.Failed == 1 && strings.HasSuffix(string(result.Problems[0].Path), "moving"), "result: %+v", result)
		result = publishDir(t, n, dir)
		check.Equal(t, [3]int64{result.Added, result.Unchanged, result.HashedBytes}, [3]int64{1, 1, int64(len(text))})
	}
}

func TestPublishingAgainHashesOnlyWhatChanged(t *testing.T) {
	dir, n := t.TempDir(), found(t, nil)
	touched, edited := write(t, dir, "touched", "12"), write(t, dir, "d/edited", "1234")
	write(t, dir, "left", "12345678")
	first := publishDir(t, n, dir)
	check.Equal(t, first.HashedBytes, 14)

	check.OK(t, os.Chtimes(touched, time.Time{}, time.Unix(1e9, 0)))
	again := publishDir(t, n, dir)
	check.That(t, again.HashedBytes == 2 && again.Version == first.Version, "after a touch: %+v", again)

	// An edit that hides its size and time is still seen.
	before := check.Must(os.Stat(edited)).ModTime()
	check.OK(t, os.Chtimes(write(t, dir, "d/edited", "4321"), before, before))
	again = publishDir(t, n, dir)
	check.That(t, again.HashedBytes == 4 && again.Replaced == 1 && again.Version != first.Version, "after an edit: %+v", again)
	check.Equal(t, publishDir(t, n, dir).HashedBytes, 0)

	moved := dir + ".moved"
	check.OK(t, os.Rename(dir, moved))
	check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: name})), nil)
	check.Equal(t, publishDir(t, n, moved).Version, again.Version)
	check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: name})), []Replica{{"a", 3, 14, true, 3, 0, Path(moved), nil}})
}

// unreadable refuses to read files of four bytes, even for root.
type unreadable struct{ content.Bytes }

func (u unreadable) Digest(ctx context.Context, how chunk.Digester, file disk.File, size int64) (chunk.Digest, error) {
	if size == 4 {
		return chunk.Digest{}, os.ErrPermission
	}
	return u.Bytes.Digest(ctx, how, file, size)
}

func TestAnUnreadableFileAndTheHomeAreNamedAndLeftOut(t *testing.T) {
	dir, m := t.TempDir(), machine.Real()
	m.Content = unreadable{}
	o := Options{Home: filepath.Join(dir, "home"), Machine: m}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	write(t, dir, "fine", "1")
	write(t, dir, "secret", "four")
	result := publishDir(t, open(t, o), dir)
	reasons := map[string]string{}
	for _, p := range result.Problems {
		reasons[filepath.Base(string(p.Path))] = p.Reason
	}
	check.Equal(t, reasons, map[string]string{"secret": "permission denied", "home": "this node's home holds its key"})
	check.Equal(t, result.Files, 1)
}

func TestAManifestThatLeavesItsFolderWritesNothing(t *testing.T) {
	n, dir := found(t, nil), t.TempDir()
	page := manifest.Encode([]manifest.Entry{{Path: "../escaped", Hash: manifest.Empty}})
	check.OK(t, n.catalog.StoreBlob(name, chunk.Sum(page), page))
	check.Must(n.ledger.Sign(record.Publication, catalogdb.Topic(name), wire.Encode(struct {
		Depth int          `cbor:"2,keyasint"`
		Pages []chunk.Hash `cbor:"3,keyasint"`
	}{1, []chunk.Hash{chunk.Sum(page)}})))

	_, err := guestOf(t, n).Get(t.Context(), GetOptions{Dataset: name, Dest: Path(dir + "/copy")})
	check.Fails(t, err, `"../escaped" leaves its folder`)
	check.Equal(t, len(check.Must(os.ReadDir(dir))), 0)
}

func TestALinkPlantedInTheDestinationLeadsNowhere(t *testing.T) {
	n, source, dest, outside := found(t, nil), t.TempDir(), t.TempDir(), t.TempDir()
	write(t, source, "d/a", "1")
	write(t, source, "b", "2")
	publishDir(t, n, source)
	victim := write(t, outside, "victim", "mine")
	check.OK(t, errors.Join(os.Symlink(outside, dest+"/d"), os.Symlink(victim, dest+"/b")))
	result := check.Must(guestOf(t, n).Get(t.Context(), GetOptions{Dataset: name, Dest: Path(dest), Force: true}))
	check.That(t, result.Files == 1 && result.Problems[0].Path == "d/a", "result: %+v", result)
	check.Equal(t, len(check.Must(os.ReadDir(outside))), 1)
	check.Equal(t, string(check.Must(os.ReadFile(victim))), "mine")
}

func TestRecordsWithoutTheRightAreRefused(t *testing.T) {
	n := found(t, nil)
	guest := guestOf(t, n)
	stranger, _, _ := crypto.GenerateEd25519Key(nil)
	guestKey, ownKey := guest.host.Peerstore().PrivKey(guest.host.ID()), n.host.Peerstore().PrivKey(n.host.ID())
	payload := wire.Encode(map[int]int{2: 1})
	for _, signer := range []record.Signer{{Key: stranger, Mesh: n.mesh}, {Key: guestKey, Mesh: n.mesh}, {Key: ownKey, Mesh: guest.host.ID()}} {
		fresh, _, err := n.ledger.Accept([]record.Record{check.Must(signer.Sign(record.Publication, catalogdb.Topic(name), payload))})
		check.That(t, err == nil && len(fresh) == 0 && !n.catalog.Has(name), "a record was accepted")
	}
	check.Must(n.ledger.Sign(record.Publication, catalogdb.Topic(name), payload))
	check.That(t, n.catalog.Has(name), "the same payload with the right is refused too")
}

func TestMalformedMessagesCrashNothing(t *testing.T) {
	n, source := found(t, nil), t.TempDir()
	write(t, source, "a", "1")
	publishDir(t, n, source)
	guest := guestOf(t, n)
	junk := []string{"\x01\xff\xff\xff\x00", "\x09\x00\x00\x00\x00", "\x01\x00\x00\x01\xff", "\x01\x00\x00\x06\xa1\x03\x82\x20\x05\x00"}
	for _, protocol := range n.host.Mux().Protocols() {
		for i := 0; strings.HasPrefix(string(protocol), "/ferry/") && !strings.Contains(string(protocol), "/kad/") && i < len(junk); i++ {
			stream := check.Must(guest.host.Open(t.Context(), n.host.ID(), protocol))
			_, _ = io.WriteString(stream, junk[i])
			answer, err := io.ReadAll(stream)
			check.That(t, (len(answer) == 0 || strings.Contains(string(answer), "is a guest")) && !errors.Is(err, os.ErrDeadlineExceeded), "%s answered %q, %v", protocol, answer, err)
			_ = stream.Close()
		}
	}
	check.Must(p2p.Call[struct{}](t.Context(), guest.host, p2p.Route{n.host.ID()}, peers.PingProtocol, struct{}{}))
	check.Equal(t, check.Must(guest.Get(t.Context(), GetOptions{Dataset: name, Dest: Path(t.TempDir())})).Files, 1)
}

func TestAPIErrors(t *testing.T) {
	handler := found(t, nil).Handler()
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
		handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), c.method, c.route, strings.NewReader(c.body)))
		check.That(t, answer.Code == c.status && strings.Contains(answer.Body.String(), c.words), "%s: %d %s", c.route, answer.Code, answer.Body)
	}
	answer := httptest.NewRecorder()
	handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/datasets", nil))
	check.Equal(t, answer.Body.String(), `{"done":true}`+"\n")
}

func TestPathsSurviveJSON(t *testing.T) {
	check.Equal(t, string(check.Must(Path("ö\xff\"\n").MarshalJSON())), `"ö\udcff\"\u000a"`)
	var path Path
	check.OK(t, json.Unmarshal([]byte(`"\ud83d\udc80\uDC80\\udc80"`), &path))
	check.Equal(t, path, "💀\x80\\udc80")
	check.Property(t, func(t *rapid.T) {
		want := Path(strings.Join(rapid.SliceOf(rapid.SampledFrom([]string{"\xff", "\xed\xb2\x80", `\`, `udc80`, `"`, "\x01", "💀", "<", "\u2028"})).Draw(t, "parts"), ""))
		var got Path
		check.OK(t, json.Unmarshal(check.Must(json.Marshal(want)), &got))
		check.Equal(t, got, want)
	})
}
