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

const smallScenario = `
	data = "bytes"
	patience = "5m"
	topology = { generator = "line", sites = 3 }
	publish = [{ files = 2, size = "100kB" }]
	fault = [{ kind = "crash", sites = "s3", at = "20s", for = "1s" }]`

// violations runs smallScenario on machines that tamper has changed, calls afterwards if it is not nil, and returns the
// violations that the checker found, one to a line.
func violations(t *testing.T, tamper func(*machine.Machine), afterwards func(*Engine)) (found string) {
	synctest.Test(t, func(t *testing.T) {
		plan := check.Must(scenario.Compile(scenario.Source{Text: []byte(smallScenario)}))
		e := New(plan, Options{Tamper: tamper})
		defer time.Sleep(time.Minute) // Let the nodes' last goroutines end.
		defer e.Close()
		check.Must(e.Run())
		if afterwards != nil {
			afterwards(e)
		}
		e.model.mu.Lock()
		defer e.model.mu.Unlock()
		found = strings.Join(e.model.result.Violations, "\n")
	})
	return found
}

type loadFunc = func(chunk.Branch) ([]byte, error)

// garblingContent verifies the bytes that arrive, and then stores zeros instead.
type garblingContent struct{ content.Bytes }

type garbledProof struct{ content.Proof }

type garbledPiece struct{ content.Piece }

func (g garblingContent) Prove(hash chunk.Hash, size int64, chunks ranges.Range, load loadFunc) (content.Proof, error) {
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

// hangingContent blocks every transfer until the given time.
type hangingContent struct {
	content.Bytes
	until time.Time
}

func (h hangingContent) Prove(chunk.Hash, int64, ranges.Range, loadFunc) (content.Proof, error) {
	time.Sleep(time.Until(h.until))
	return nil, context.Canceled
}

// A faultyDisk makes a correct node look faulty: it skips some syncs in the storage root, or writes to an original.
type faultyDisk struct {
	disk.Disk
	// skipSync, if set, chooses the names whose syncs are skipped. The name of a folder's own sync is ".".
	skipSync func(name string) bool
	// touchOriginal makes the disk write to an original. It is cleared after the first write, because a node hashes a
	// changed file again, and would otherwise never come to rest.
	touchOriginal *atomic.Bool
}

type faultyDir struct {
	disk.Dir
	faultyDisk
}

func (f faultyDisk) Make(path string, perm fs.FileMode) (disk.Dir, error) {
	dir, err := f.Disk.Make(path, perm)
	if err != nil || !strings.HasPrefix(path, world.Root+"/") || strings.Contains(path, "/.ferry-catalog") {
		return dir, err
	}
	return faultyDir{dir, f}, nil
}

func (f faultyDisk) Open(path string) (disk.Dir, error) {
	dir, err := f.Disk.Open(path)
	if err == nil && f.touchOriginal != nil && f.touchOriginal.Load() && strings.HasPrefix(path, originalsFolder) {
		if file, err := dir.Open("file0000001", os.O_WRONLY, 0); err == nil {
			f.touchOriginal.Store(false)
			_ = file.Truncate(100e3)
		}
	}
	return dir, err
}

// Open chooses between the two embedded methods of that name.
func (d faultyDir) Open(name string, flag int, perm fs.FileMode) (disk.File, error) {
	return d.Dir.Open(name, flag, perm)
}

func (d faultyDir) Sub(name string) (disk.Dir, error) {
	dir, err := d.Dir.Sub(name)
	if err != nil || name == "." {
		return dir, err
	}
	return faultyDir{dir, d.faultyDisk}, nil
}

func (d faultyDir) Sync(names ...string) error {
	if len(names) > 0 && d.skipSync != nil && d.skipSync(names[0]) {
		return nil
	}
	return d.Dir.Sync(names...)
}

func TestTheCheckerCanFail(t *testing.T) {
	check.Equal(t, violations(t, nil, nil), "")

	withDisk := func(f faultyDisk) func(*machine.Machine) {
		return func(m *machine.Machine) { m.Disk = faultyDisk{m.Disk, f.skipSync, f.touchOriginal} }
	}
	skipFileSyncs := withDisk(faultyDisk{skipSync: func(name string) bool { return name != "." }})
	skipFolderSyncs := withDisk(faultyDisk{skipSync: func(name string) bool { return name == "." }})
	garble := func(m *machine.Machine) { m.Content = garblingContent{} }
	hang := func(m *machine.Machine) { m.Content = hangingContent{until: time.Now().Add(time.Hour)} }
	var touchOriginal atomic.Bool
	touchOriginal.Store(true)

	tamperings := map[string]func(*machine.Machine){
		"no wrong byte: s2 gave the name":     garble,
		"before it was on disk":               skipFileSyncs,
		"and lost it in a power cut":          skipFolderSyncs,
		"which is not on disk":                skipFolderSyncs,
		"no lost byte: s1 changed /sources/0": withDisk(faultyDisk{touchOriginal: &touchOriginal}),
		"and does not say why":                hang,
		"nothing has moved for":               hang,
	}
	for want, tamper := range tamperings {
		found := violations(t, tamper, nil)
		check.That(t, strings.Contains(found, want), "want %q among:\n%s", want, found)
	}
}

func TestTheCheckerSeesAStrangerGetIn(t *testing.T) {
	found := violations(t, nil, func(e *Engine) {
		block, _ := pem.Decode(e.sites[1].Disk.Files(world.Home, true)["key.pem"].Bytes())
		memberKey := check.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(ed25519.PrivateKey)
		e.checkKeyIsRefused(check.Must(crypto.UnmarshalEd25519PrivateKey(memberKey)))
	})
	check.That(t, strings.Contains(found, "no stranger: s1 did not refuse"), "found: %s", found)
}
