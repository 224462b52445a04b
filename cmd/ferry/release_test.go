package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	p2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node"
)

// Each folder in testdata/releases has the homes that one release wrote, and that release's answers to some questions
// about those homes. A release that has been recorded is never recorded again.
const (
	releases    = "testdata/releases"
	thisRelease = "1"
)

// An exchange is a question and its recorded answer. The question is a command, an API route, or a request in a wire
// protocol. Today's answer may have more fields than the recorded answer, and a recorded null matches any value.
type exchange struct {
	Command  []string `json:"command,omitempty"`
	Route    string   `json:"route,omitempty"`
	Protocol string   `json:"protocol,omitempty"`
	Request  []byte   `json:"request,omitempty"`
	Answer   any      `json:"answer"`
}

// intersect returns the part of want that got also has. It drops the fields that got lacks, and puts null in place of
// the values that differ.
func intersect(want, got any) any {
	switch want := want.(type) {
	case map[string]any:
		if fields, is := got.(map[string]any); is {
			kept := map[string]any{}
			for key, value := range want {
				if _, has := fields[key]; has {
					kept[key] = intersect(value, fields[key])
				}
			}
			return kept
		}
	case []any:
		if items, is := got.([]any); is && len(items) == len(want) {
			kept := make([]any, len(want))
			for i := range want {
				kept[i] = intersect(want[i], items[i])
			}
			return kept
		}
	default:
		if want == got {
			return want
		}
	}
	return nil
}

// cborToJSON converts a decoded CBOR value to the types that decoded JSON has. Bytes become hex, and numbers strings.
func cborToJSON(value any) any {
	switch value := value.(type) {
	case map[any]any:
		fields := map[string]any{}
		for key, each := range value {
			fields[fmt.Sprint(key)] = cborToJSON(each)
		}
		return fields
	case []any:
		items := []any{}
		for _, each := range value {
			items = append(items, cborToJSON(each))
		}
		return items
	case []byte:
		return hex.EncodeToString(value)
	default:
		return fmt.Sprint(value)
	}
}

// An upgradedSite is today's ferry, serving a copy of the home of site a that an earlier release wrote. Wire requests
// go to the site with the key of the recorded member b.
type upgradedSite struct {
	*member
	// dir has the unpacked homes.
	dir     string
	key     crypto.PrivKey
	chain   [][]byte
	address peer.AddrInfo
}

// These methods let an upgradedSite act as the membership of the host that sends wire requests. It trusts every peer.

func (h *upgradedSite) Credentials() [][]byte       { return h.chain }
func (*upgradedSite) Admit(peer.ID, [][]byte) error { return nil }
func (*upgradedSite) CheckMember(peer.ID) error     { return nil }

// openRelease unpacks a release's homes, and serves site a until the test ends.
func openRelease(t *testing.T, release string) *upgradedSite {
	h := &upgradedSite{dir: t.TempDir()}
	check.Tool(t, "tar", "-xzf", release+"/homes.tar.gz", "--no-same-owner", "-C", h.dir)
	h.member = &member{t: t, home: h.dir + "/a"}
	stop := check.Must(serve(h.home, t.Output(), "--listen", "127.0.0.1:0"))
	t.Cleanup(func() { stop(syscall.SIGTERM) })

	block, _ := pem.Decode(check.Must(os.ReadFile(h.dir + "/b/key.pem")))
	key := check.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(ed25519.PrivateKey)
	h.key = check.Must(crypto.UnmarshalEd25519PrivateKey(key))

	status := ask[node.Status](h.member, "status")[0]
	h.address = peer.AddrInfo{
		ID:    check.Must(peer.Decode(status.ID)),
		Addrs: []multiaddr.Multiaddr{check.Must(p2p.ParseAddress(status.Addresses[0]))},
	}
	return h
}

// ask puts an exchange's question to the site, and returns the answer in the form in which answers are recorded.
func (h *upgradedSite) ask(e exchange) any {
	var text string
	switch {
	case e.Command != nil:
		text = h.run(append(e.Command, "--json")...)
	case e.Route != "":
		text = check.Tool(h.t, "curl", "-sS", "--unix-socket", h.home+"/run/ferry.sock", "http://ferry"+e.Route)
	case e.Protocol == "lane":
		return h.askLane(e.Request)
	default:
		return h.askProtocol(protocol.ID(e.Protocol), e.Request)
	}

	// The temporary folder differs from run to run, and an empty answer is recorded as [] and not as null.
	text = strings.ReplaceAll(text, h.dir, "")
	return append([]any{}, decodeAll[any](h.t, text)...)
}

// askProtocol sends a request on a libp2p stream, and returns the first message of the answer.
func (h *upgradedSite) askProtocol(id protocol.ID, request []byte) any {
	host := check.Must(p2p.New(p2p.Options{
		Key:     h.key,
		Members: h,
		Network: machine.Real().Network,
		Log:     slog.New(slog.DiscardHandler),
	}))
	defer host.Close()
	host.Remember(h.address.ID, h.address.Addrs)

	stream := check.Must(host.Open(h.t.Context(), h.address.ID, id))
	check.Must(stream.Write(request))
	return cborToJSON(check.Must(wire.Receive[any](stream)))
}

// askLane sends a request on a lane, and returns the greeting and the first bytes of the answer. It does the handshake
// itself, so that a change to ferry's own handshake cannot go unnoticed.
func (h *upgradedSite) askLane(request []byte) any {
	config, _ := check.Must(p2ptls.NewIdentity(h.key)).ConfigForPeer(h.address.ID)
	config.NextProtos = []string{"ferry"}
	dialer := &tls.Dialer{Config: config}
	conn := check.Must(dialer.DialContext(h.t.Context(), "tcp", check.Must(p2p.HostPort(h.address.Addrs[0]))))
	defer conn.Close()

	check.Must(conn.Write(request))
	hello := cborToJSON(check.Must(wire.Receive[any](conn)))
	span := make([]byte, 6)
	check.Must(io.ReadFull(conn, span))
	return []any{hello, string(span)}
}

func TestWhatEachReleaseWroteOpensWholeAndIsAnsweredAlike(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat(filepath.Join(releases, thisRelease)); err != nil && *update {
		recordRelease(t, filepath.Join(releases, thisRelease))
	}

	for _, entry := range check.Must(os.ReadDir(releases)) {
		release := filepath.Join(releases, entry.Name())
		h := openRelease(t, release)
		for line := range bytes.Lines(check.Must(os.ReadFile(release + "/exchanges.jsonl"))) {
			var e exchange
			check.OK(t, json.Unmarshal(line, &e))
			if got := h.ask(e); !reflect.DeepEqual(intersect(e.Answer, got), e.Answer) {
				t.Errorf("release %s has\n%sand now it is\n%s", entry.Name(), line, check.Must(json.Marshal(got)))
			}
		}

		// The dataset's current and first versions can be read.
		h.run("get", "cms:/A#1", h.dir+"/copy")
		same(t, h.dir+"/source", h.dir+"/copy")
		log := ask[node.Publication](h.member, "log", "cms:/A#1")
		check.Equal(t, h.run("cat", "cms:/A#1", "small", "--version", string(log[len(log)-1].Version)), "first")

		// The release's invite can be parsed, and its backup can be restored.
		check.Must(trust.ParseToken(string(check.Must(os.ReadFile(h.dir + "/invite")))))
		restored := &member{t: t, home: t.TempDir()}
		restored.run("restore", h.dir+"/backup.zip")
		check.Equal(t, restored.run("files", "cms:/A#1"), h.run("files", "cms:/A#1"))
	}
}
