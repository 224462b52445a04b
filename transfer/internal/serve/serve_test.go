package serve

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/relay"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

// A testServer serves two small files to the site "reader", and refuses the site "outsider".
type testServer struct {
	*Server
	site, reader, outsider *sitetest.Site
	folder                 string
}

func newTestServer(t *testing.T) testServer {
	mesh := sitetest.NewMesh(t)
	s := testServer{site: mesh.AddSite("holder"), reader: mesh.AddSite("reader"), outsider: mesh.AddSite("outsider")}
	site := s.site
	site.Deny(s.outsider)
	s.folder = site.Publish(map[string][]byte{"a": []byte("one"), "b": []byte("other")})

	access := local.Access{Self: site.ID, Site: site}
	tasks := local.NewTasks()
	s.Server = New(Options{
		Host:         site.Host,
		Mesh:         site,
		Site:         site,
		Names:        local.Names{Self: site.ID, Mesh: site},
		Access:       access,
		Files:        &local.Files{Catalog: site.Catalog, Copies: site.Copies, Archive: sitetest.NoTape{}},
		Tasks:        tasks,
		Catalog:      site.Catalog,
		Copies:       site.Copies,
		Content:      content.Bytes{},
		Links:        site.Links,
		Lanes:        lanes.NewPool(lanes.Options{Host: site.Host, Links: site.Links}),
		Availability: NewAvailability(),
		Relay:        relay.New(relay.Options{}),
		TransferLog:  site.TransferLog,
		Log:          site.Log,
	})
	t.Cleanup(func() {
		tasks.Stop()
		s.CloseLanes()
		tasks.Wait()
		s.EndLogEntries()
	})
	return s
}

// request sends a request for some chunks on a new in-memory lane, and returns the statuses of the response.
func (s testServer) request(t *testing.T, from *sitetest.Site, chunks ranges.Range) *protocol.StatusReader {
	client, server := net.Pipe()
	t.Cleanup(func() { _ = client.Close() })
	go s.ServeLane(p2p.LaneOver(server, from.ID))

	request := protocol.SpanRequest{Page: s.site.Item("a").Page, Chunks: chunks}
	request.Dataset = sitetest.Dataset
	check.OK(t, wire.Send(client, request))
	return &protocol.StatusReader{Lane: client}
}

func TestAMissingFileIsAbsentAndTheNextIsStillSent(t *testing.T) {
	s := newTestServer(t)
	check.OK(t, os.Remove(filepath.Join(s.folder, "a")))

	statuses := s.request(t, s.reader, ranges.New(0, 2))
	check.Equal(t, check.Must(statuses.Next()), false)
	check.Equal(t, check.Must(statuses.Next()), true)
	check.Equal(t, string(check.Must(io.ReadAll(io.LimitReader(statuses.Lane, 5)))), "other")
}

func TestASiteThatIsNoReaderIsRefusedASpanAndAQuote(t *testing.T) {
	s := newTestServer(t)
	_, err := s.request(t, s.outsider, ranges.New(0, 2)).Next()
	check.Fails(t, err, "holder refuses: not a reader")

	tender := protocol.RouteHeader{Dataset: sitetest.Dataset}
	check.That(t, check.Must(s.AnswerTender(s.outsider.ID, tender)).Refusal != nil, "the outsider got a quote")
	quote := check.Must(s.AnswerTender(s.reader.ID, tender))
	check.That(t, quote.Refusal == nil && quote.Holds && len(quote.Legs) == 1, "the reader's quote is %+v", quote)
}

func TestASpanBeyondItsPageIsAbsentAndOneOverTheLimitEndsTheLane(t *testing.T) {
	s := newTestServer(t)
	check.Equal(t, check.Must(s.request(t, s.reader, ranges.New(0, 3)).Next()), false)

	_, err := s.request(t, s.reader, ranges.New(0, sched.MaxSpan+1)).Next()
	check.Equal(t, err, io.EOF)
}

func TestAGuestAsksOnlyForItself(t *testing.T) {
	s := newTestServer(t)
	header := protocol.RouteHeader{
		Requester: protocol.Requester{By: s.reader.ID, Group: "lab", Priority: 9},
		Behind:    []peer.ID{s.reader.ID},
	}

	work := check.Must(s.checkHeader("guest", &header))
	check.Equal(t, header, protocol.RouteHeader{Requester: protocol.Requester{By: "guest"}})
	check.That(t, work.Priority == 0 && work.Group == "", "the guest's work is %+v", work)
}

func TestARouteThatLoopsIsRejected(t *testing.T) {
	s := newTestServer(t)
	_, err := s.checkHeader(s.reader.ID, &protocol.RouteHeader{Ahead: p2p.Route{s.reader.ID}})
	check.Fails(t, err)
}
