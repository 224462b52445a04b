package engine

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

const small = `
	data = "bytes"
	patience = "5m"
	topology = { generator = "line", sites = 3 }
	publish = [{ files = 2, size = "100kB" }]
	fault = [{ kind = "crash", sites = "s3", at = "20s", for = "1s" }]`

// violations runs the small scenario on spoiled machines.
func violations(t *testing.T, tamper func(*machine.Machine), afterwards func(*Engine)) (found string) {
	synctest.Test(t, func(t *testing.T) {
		e := New(check.Must(scenario.Compile(scenario.Source{Text: []byte(small)})), Options{Tamper: tamper})
		defer time.Sleep(time.Minute)
		defer e.Close()
		check.Must(e.Run())
		if afterwards != nil {
			afterwards(e)
		}
		defer e.books.lock()()
		found = strings.Join(e.books.result.Violations, "\n")
	})
	return found
}

// garbling verifies, and then stores something else.
type garbling struct{ content.Bytes }

type garbledProof struct{ content.Proof }

type garbledPiece struct{ content.Piece }

func (g garbling) Prove(hash chunk.Hash, size int64, chunks ranges.Range, load func(chunk.Branch) ([]byte, error)) (content.Proof, error) {
	proof, err := g.Bytes.Prove(hash, size, chunks, load)
	return garbledProof{proof}, err
}

func (p garbledProof) Receive(lane io.Reader, chunks ranges.Range, use func(content.Piece) error) error {
	return p.Proof.Receive(lane, chunks, func(piece content.Piece) error { return use(garbledPiece{piece}) })
}

func (garbledPiece) Store(file io.WriterAt, _ ranges.Range) error {
	_, err := file.WriteAt(make([]byte, 100e3), 0)
	return err
}

// hanging never gets round to a file.
type hanging struct {
	content.Bytes
	until time.Time
}

func (h hanging) Prove(chunk.Hash, int64, ranges.Range, func(chunk.Branch) ([]byte, error)) (content.Proof, error) {
	time.Sleep(time.Until(h.until))
	return nil, context.Canceled
}

// A faithless disk skips the syncs of replicas' files or of their folders, or meddles with sources.
type faithless struct {
	disk.Disk
	skip func(name string) bool
	// meddle is cleared after the first time, since a node hashes a touched file again, and would never come to rest.
	meddle *atomic.Bool
}

type faithlessDir struct {
	disk.Dir
	faithless
}

func (f faithless) Make(path string, perm fs.FileMode) (disk.Dir, error) {
	dir, err := f.Disk.Make(path, perm)
	if err != nil || !strings.HasPrefix(path, world.Root+"/") || strings.Contains(path, "/.ferry-catalog") {
		return dir, err
	}
	return faithlessDir{dir, f}, nil
}

func (f faithless) Open(path string) (disk.Dir, error) {
	dir, err := f.Disk.Open(path)
	if err == nil && f.meddle != nil && f.meddle.Load() && strings.HasPrefix(path, sources) {
		if file, err := dir.Open("file0000001", os.O_WRONLY, 0); err == nil {
			f.meddle.Store(false)
			_ = file.Truncate(100e3)
		}
	}
	return dir, err
}

func (d faithlessDir) Open(name string, flag int, perm fs.FileMode) (disk.File, error) {
	return d.Dir.Open(name, flag, perm)
}

func (d faithlessDir) Sub(name string) (disk.Dir, error) {
	dir, err := d.Dir.Sub(name)
	if err != nil || name == "." {
		return dir, err
	}
	return faithlessDir{dir, d.faithless}, nil
}

func (d faithlessDir) Sync(names ...string) error {
	if len(names) > 0 && d.skip != nil && d.skip(names[0]) {
		return nil
	}
	return d.Dir.Sync(names...)
}

func TestTheCheckerCanFail(t *testing.T) {
	check.Equal(t, violations(t, nil, nil), "")
	spoil := func(f faithless) func(*machine.Machine) {
		return func(m *machine.Machine) { m.Disk = faithless{m.Disk, f.skip, f.meddle} }
	}
	var meddle atomic.Bool
	meddle.Store(true)
	for words, tamper := range map[string]func(*machine.Machine){
		"no wrong byte: s2 gave the name":     func(m *machine.Machine) { m.Content = garbling{} },
		"before it was on disk":               spoil(faithless{skip: func(name string) bool { return name != "." }}),
		"and lost it in a power cut":          spoil(faithless{skip: func(name string) bool { return name == "." }}),
		"which is not on disk":                spoil(faithless{skip: func(name string) bool { return name == "." }}),
		"no lost byte: s1 changed /sources/0": spoil(faithless{meddle: &meddle}),
		"and does not say why":                func(m *machine.Machine) { m.Content = hanging{until: time.Now().Add(time.Hour)} },
		"nothing has moved for":               func(m *machine.Machine) { m.Content = hanging{until: time.Now().Add(time.Hour)} },
	} {
		found := violations(t, tamper, nil)
		check.That(t, strings.Contains(found, words), "want %q among:\n%s", words, found)
	}
}

func TestTheCheckerSeesAStrangerGetIn(t *testing.T) {
	found := violations(t, nil, func(e *Engine) {
		block, _ := pem.Decode(e.sites[1].Disk.Files(world.Home, true)["key.pem"].Bytes())
		stolen := check.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(ed25519.PrivateKey)
		e.probe(check.Must(crypto.UnmarshalEd25519PrivateKey(stolen)))
	})
	check.That(t, strings.Contains(found, "no stranger: s1 did not refuse"), "found: %s", found)
}
