package lanes

import (
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

// An echoServer sends back whatever arrives on a lane.
type echoServer struct{}

func (echoServer) AllowsClear(peer.ID) bool { return false }
func (echoServer) ServeLane(lane *p2p.Lane) { _, _ = io.Copy(lane, lane) }

// newTestPool returns a pool, and a neighbour that echoes its lanes.
func newTestPool(t *testing.T) (*Pool, peer.ID) {
	mesh := sitetest.NewMesh(t)
	site := mesh.AddSite("self")
	neighbour := mesh.AddSite("neighbour")
	neighbour.Host.HandleLanes(echoServer{})
	neighbour.Listen()

	p := NewPool(Options{
		Host:  site.Host,
		Links: site.Links,
		Mesh:  site,
		Names: local.Names{Self: site.ID, Mesh: site},
		Tasks: local.NewTasks(),
		Log:   site.Log,
	})
	t.Cleanup(p.Close)
	return p, neighbour.ID
}

func take(t *testing.T, p *Pool, id peer.ID) (lane *p2p.Lane, reused bool) {
	lane, reused, err := p.Take(t.Context(), id)
	check.OK(t, err)
	t.Cleanup(func() { _ = lane.Close() })
	return lane, reused
}

func TestALaneIsReusedUntilTheIdleLanesAreClosed(t *testing.T) {
	p, neighbour := newTestPool(t)
	first, reused := take(t, p, neighbour)
	check.That(t, !reused, "a new lane counts as reused")

	p.Put(first)
	second, reused := take(t, p, neighbour)
	check.That(t, reused && second == first, "the idle lane was not reused")

	p.Put(second)
	p.CloseIdle(neighbour)
	third, reused := take(t, p, neighbour)
	check.That(t, !reused && third != first, "a closed lane was reused")
}

func TestTheNumberOfLanesIsRememberedAndFallsSlowly(t *testing.T) {
	p, neighbour := newTestPool(t)
	p.RememberPace(neighbour, sched.Pace{Lanes: 40})
	check.Equal(t, p.InitialPace(neighbour).Lanes, 40)

	p.RememberPace(neighbour, sched.Pace{Lanes: 2})
	check.Equal(t, p.InitialPace(neighbour).Lanes, 20)
}

func TestARequestIsNotSentOnAStoppedLink(t *testing.T) {
	p, neighbour := newTestPool(t)
	lane, _ := take(t, p, neighbour)
	send := func(job string) error {
		var request protocol.SpanRequest
		request.Requester.Job = job
		reservation, err := Request(t.Context(), lane, p.Link(neighbour).In, link.Work{Since: time.Now()}, request, 1)
		if err == nil {
			reservation.Release()
		}
		return err
	}
	setState := func(state link.State) {
		check.OK(t, p.options.Links.Configure(neighbour, func(c link.Config) link.Config {
			c.In.State = &state
			return c
		}))
	}

	setState(link.Stopped)
	check.That(t, protocol.RefusalOf(send("refused")) != nil, "the stopped link gave no refusal")
	setState(link.Active)
	check.OK(t, send("admitted"))
	check.Equal(t, check.Must(wire.Receive[protocol.SpanRequest](lane)).Requester.Job, "admitted")
}
