package local

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

func TestEverySiteThatWouldSeeTheDataMustBeAReader(t *testing.T) {
	mesh := sitetest.NewMesh(t)
	self := mesh.AddSite("self")
	reader := mesh.AddSite("reader")
	outsider := mesh.AddSite("outsider")
	self.Deny(outsider)
	access := Access{Self: self.ID, Site: self}

	check.OK(t, access.CheckRoute(reader.ID, protocol.RouteHeader{}))
	check.Equal(t, access.CheckRoute(outsider.ID, protocol.RouteHeader{}), sitetest.ErrDenied)
	forOutsider := protocol.RouteHeader{Behind: []peer.ID{outsider.ID}}
	check.Equal(t, access.CheckRoute(reader.ID, forOutsider), sitetest.ErrDenied)

	// A site that is no reader itself must neither relay nor forward.
	relayed := protocol.RouteHeader{Ahead: p2p.Route{"holder"}}
	forwarded := wire.Encode(protocol.BlobsRequest{Dataset: sitetest.Dataset})
	check.OK(t, access.CheckRoute(reader.ID, relayed))
	check.OK(t, access.CheckForward(reader.ID, forwarded))
	self.Deny(self)
	check.Equal(t, access.CheckRoute(reader.ID, relayed), sitetest.ErrDenied)
	check.Equal(t, access.CheckForward(reader.ID, forwarded), sitetest.ErrDenied)
}

func TestARouteIsNamedFromItsHolder(t *testing.T) {
	mesh := sitetest.NewMesh(t)
	self := mesh.AddSite("self")
	path := p2p.Route{mesh.AddSite("near").ID, mesh.AddSite("far").ID, mesh.AddSite("holder").ID}
	names := Names{Self: self.ID, Mesh: self}

	check.Equal(t, names.Route(path), "holder via far and near")
	check.Equal(t, names.Route(path[:1]), "near")
	check.Equal(t, names.Unreachable(path[0], io.EOF).Reason, "self cannot get through to near (it hung up)")
}

func TestAHoldingIsWhatIsReallyOnTheDisk(t *testing.T) {
	mesh := sitetest.NewMesh(t)
	site := mesh.AddSite("holder")
	outsider := mesh.AddSite("outsider")
	site.Deny(outsider)
	folder := site.Publish(map[string][]byte{"a": []byte("one"), "b": []byte("other")})
	access := Access{Self: site.ID, Site: site}
	files := &Files{Catalog: site.Catalog, Copies: site.Copies, Archive: sitetest.NoTape{}, Access: access}
	request := protocol.HoldingRequest{Dataset: sitetest.Dataset}

	reply := check.Must(files.AnswerHolding(site.ID, request))
	check.That(t, reply.Complete && reply.Files == 2 && reply.Bytes == 8, "the reply is %+v", reply)
	_, err := files.AnswerHolding(outsider.ID, request)
	check.Equal(t, err, sitetest.ErrDenied)

	check.OK(t, os.Remove(filepath.Join(folder, "a")))
	request.Paths = []string{"a", "b"}
	request.Hashes = []chunk.Hash{site.Item("a").Hash, site.Item("b").Hash}
	check.Equal(t, check.Must(files.AnswerHolding(site.ID, request)).Folders, []string{"", folder})
}

func TestNoTaskStartsAfterStop(t *testing.T) {
	tasks := NewTasks()
	var ran []string
	tasks.Go(func(ctx context.Context) {
		<-ctx.Done()
		ran = append(ran, "before")
	})
	tasks.Stop()
	tasks.Go(func(context.Context) { ran = append(ran, "after") })
	tasks.Wait()

	check.Equal(t, ran, []string{"before"})
}
