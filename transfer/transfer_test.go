package transfer

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

// testFiles has a file of several chunks, small files that share a span, an empty file, and a duplicate.
var testFiles = map[string][]byte{
	"big":   check.Bytes(1, 3*chunk.Size+17),
	"empty": {},
	"same":  check.Bytes(2, 1000),
	"small": check.Bytes(2, 1000),
	"tiny":  []byte("x"),
}

// A testNode is a site with an engine.
type testNode struct {
	*sitetest.Site
	engine *Engine
}

// startNodes starts a mesh with one node for each name.
func startNodes(t *testing.T, names ...string) (*sitetest.Mesh, []testNode) {
	mesh := sitetest.NewMesh(t)
	var nodes []testNode
	for _, name := range names {
		site := mesh.AddSite(name)
		engine := New(Options{
			Host:        site.Host,
			Mesh:        site,
			Site:        site,
			Archive:     sitetest.NoTape{},
			Catalog:     site.Catalog,
			Copies:      site.Copies,
			Root:        site.Root,
			Content:     content.Bytes{},
			Links:       site.Links,
			Routing:     site.Routing,
			TransferLog: site.TransferLog,
			Shares:      true,
			Log:         site.Log,
		})
		t.Cleanup(engine.Close)
		nodes = append(nodes, testNode{site, engine})
	}
	for _, node := range nodes {
		node.Listen()
	}
	return mesh, nodes
}

// copyAll copies the whole dataset to a folder or, if dest is empty, to the node's replica.
func (n testNode) copyAll(t *testing.T, dest string) *Tracker {
	tracker := new(Tracker)
	request := Request{Dataset: sitetest.Dataset, Want: query.Selections{{}}, Dest: dest}
	check.OK(t, n.engine.Copy(t.Context(), request, tracker))
	return tracker
}

func checkHasTestFiles(t *testing.T, folder string) {
	t.Helper()
	for path, want := range testFiles {
		got := check.Must(os.ReadFile(filepath.Join(folder, path)))
		check.That(t, bytes.Equal(got, want), "%s differs", path)
	}
}

// rot changes a byte of a file, and keeps the file's size and modification time.
func rot(t *testing.T, path string, offset int) {
	modified := check.Must(os.Stat(path)).ModTime()
	data := check.Must(os.ReadFile(path))
	data[offset] ^= 1
	check.OK(t, os.WriteFile(path, data, 0o600))
	check.OK(t, os.Chtimes(path, modified, modified))
}

func TestACopyArrivesWhole(t *testing.T) {
	_, nodes := startNodes(t, "holder", "puller")
	nodes[0].Publish(testFiles)
	puller := nodes[1]

	progress := puller.copyAll(t, "").Progress()
	check.Equal(t, progress.Problems, nil)
	check.Equal(t, progress.Files, int64(len(testFiles)))
	check.Equal(t, progress.Bytes, progress.TotalBytes)
	checkHasTestFiles(t, puller.Copies.ReplicaLocation(sitetest.Dataset))

	holdings := check.Must(puller.engine.Locate(t.Context(), sitetest.Dataset, nil))
	check.Equal(t, len(holdings), 2)
	check.That(t, holdings[0].Complete && holdings[1].Complete, "the holdings are %+v", holdings)

	// A plain copy now needs no other site.
	dest := t.TempDir()
	check.Equal(t, puller.copyAll(t, dest).Progress().Fetched, 0)
	checkHasTestFiles(t, dest)
}

func TestAReadReturnsItsRangesInTheOrderGiven(t *testing.T) {
	_, nodes := startNodes(t, "holder", "reader")
	nodes[0].Publish(testFiles)
	big := testFiles["big"]
	request := ReadRequest{
		Dataset: sitetest.Dataset,
		Path:    "big",
		Ranges:  []ranges.Range{ranges.New(3*chunk.Size, 1<<40), ranges.New(5, 9), ranges.New(99, chunk.Size+3)},
	}
	want := slices.Concat(big[3*chunk.Size:], big[5:9], big[99:chunk.Size+3])

	for _, node := range nodes { // The holder reads its own disk, and the reader fetches.
		var got bytes.Buffer
		check.OK(t, node.engine.Read(t.Context(), &got, request))
		check.That(t, bytes.Equal(got.Bytes(), want), "the bytes differ")
	}
}

func TestARottenChunkIsNotBelieved(t *testing.T) {
	t.Parallel()
	_, nodes := startNodes(t, "holder", "puller")
	folder := nodes[0].Publish(testFiles)
	rot(t, filepath.Join(folder, "big"), chunk.Size+5)

	dest := t.TempDir()
	progress := nodes[1].copyAll(t, dest).Progress()
	check.Equal(t, len(progress.Problems), 1)
	check.Equal(t, progress.Problems[0].Path, "big")
	check.Equal(t, progress.Problems[0].Fault(), SourceFault)
	check.Equal(t, progress.Files, int64(len(testFiles)-1))

	_, err := os.Stat(filepath.Join(dest, "big"))
	check.That(t, errors.Is(err, os.ErrNotExist), "the damaged file has its final name: %v", err)
}

func TestAReadBackFindsTheRottenChunk(t *testing.T) {
	t.Parallel()
	_, nodes := startNodes(t, "holder", "checker")
	holder := nodes[0]
	checker := nodes[1]
	folder := holder.Publish(map[string][]byte{"big": testFiles["big"]})
	rot(t, filepath.Join(folder, "big"), 3*chunk.Size)

	check.OK(t, checker.engine.Resolve(t.Context(), sitetest.Dataset))
	parts := check.All(t, checker.Catalog.Parts(sitetest.Dataset))
	proof := check.Must(checker.engine.ReadBack(t.Context(), sitetest.Dataset, holder.ID, parts, Requester{}))
	check.Equal(t, proof.Good, []ranges.Set{ranges.Of(ranges.New(0, 3))})
	check.Fails(t, proof.Failure, `"big" is damaged`)
}

func TestASiteThatIsNoReaderGetsNoBytes(t *testing.T) {
	t.Parallel()
	_, nodes := startNodes(t, "holder", "outsider")
	holder := nodes[0]
	outsider := nodes[1]
	holder.Publish(map[string][]byte{"secret": []byte("text")})
	check.OK(t, outsider.engine.Resolve(t.Context(), sitetest.Dataset))
	holder.Deny(outsider.Site)

	// The refused pull would wait for the holder to relent, so the test ends it once it has said why it is waiting.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var tracker Tracker
	done := make(chan error)
	go func() {
		done <- outsider.engine.Copy(ctx, Request{Dataset: sitetest.Dataset, Want: query.Selections{{}}}, &tracker)
	}()
	for !strings.Contains(tracker.Progress().Waiting, "holder refuses: not a reader") {
		select {
		case err := <-done:
			t.Fatalf("the copy ended with %v, and %+v", err, tracker.Progress())
		case <-time.After(10 * time.Millisecond):
		}
	}
	cancel()

	check.Fails(t, <-done, "canceled")
	check.Equal(t, tracker.Progress().Fetched, 0)
}

func TestAHopRelaysBetweenSitesThatHaveNoLink(t *testing.T) {
	for name, bufferBytes := range map[string]int64{"buffered": 1 << 30, "streamed": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh, nodes := startNodes(t, "holder", "hop", "puller")
			holder := nodes[0]
			hop := nodes[1]
			puller := nodes[2]
			mesh.Separate(holder.Site, puller.Site)
			check.OK(t, hop.Links.ConfigureSite(func(site *link.Site) { site.Buffer = bufferBytes }))
			check.OK(t, hop.Host.Reach(t.Context(), holder.ID))
			check.OK(t, puller.Host.Reach(t.Context(), hop.ID))
			holder.Publish(testFiles)

			dest := t.TempDir()
			tracker := puller.copyAll(t, dest)
			checkHasTestFiles(t, dest)
			check.Equal(t, tracker.Inspect().Quotes[0].Route, []string{"holder", "hop", "puller"})
			check.That(t, !hop.engine.Holds(sitetest.Dataset), "the hop counts what it relayed as a copy")
		})
	}
}
