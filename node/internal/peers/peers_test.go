package peers_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// keepConnected runs a member's Manager until the test ends. It returns the number of times that the Manager has
// checked the member's own peer record.
func keepConnected(t *testing.T, member *nodetest.Member) *atomic.Int32 {
	checks := new(atomic.Int32)
	var running sync.WaitGroup
	running.Go(func() {
		member.Peers.Run(t.Context(), func() error {
			checks.Add(1)
			return nil
		})
	})
	t.Cleanup(running.Wait)
	return checks
}

func TestASyncExchangesRecordsInBothDirections(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		guest.Publish("alice:notes", "a")
		mesh.Founder.Publish("cms:run", "a")

		check.OK(t, guest.Peers.Sync(t.Context()))
		check.Equal(t, guest.Catalog.Has("cms:run"), true)
		check.Equal(t, mesh.Founder.Catalog.Has("alice:notes"), true)
	})
}

func TestTheOnlySiteOfAMeshIsAlwaysInSync(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		mesh.AddGuest("alice")
		check.OK(t, mesh.Founder.Peers.Sync(t.Context()))
	})
}

func TestWithNobodyInReachASyncFailsAndARefreshGoesOn(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		mesh.Founder.Stop()

		err := guest.Peers.Sync(t.Context())
		check.That(t, errors.As(err, new(*peers.UnreachableError)), "got the error %v", err)
		check.Fails(t, err, "founder")
		check.OK(t, guest.Peers.Refresh(t.Context()))
	})
}

func TestASyncFindsTheOneSiteThatIsOnline(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		for i := range 10 {
			mesh.AddSite(fmt.Sprint("site", i)).Stop()
		}
		mesh.Founder.Publish("cms:run", "a")
		guest := mesh.AddGuest("alice")

		check.OK(t, guest.Peers.Sync(t.Context()))
		check.Equal(t, guest.Catalog.Has("cms:run"), true)
	})
}

func TestASyncWaitsLongerForASlowSiteWhileARecordIsMissing(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		// This site's port is open, but nothing answers there.
		slow := mesh.AddSite("slow")
		slow.Stop()
		port := check.Must(slow.Network.Listen(slow.Address))
		defer port.Close()
		guest := mesh.AddGuest("alice")
		timeSync := func(found bool) time.Duration {
			start := time.Now()
			check.OK(t, guest.Peers.SyncUntil(t.Context(), func() bool { return found }))
			return time.Since(start)
		}

		check.That(t, timeSync(true) < time.Second, "the sync waited although it had found its record")
		check.Equal(t, timeSync(false).Round(time.Second), peers.LongWait)
	})
}

func TestAnInterruptedSyncReturnsTheCause(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		ctx, cancel := context.WithCancelCause(t.Context())
		cause := errors.New("interrupted")
		cancel(cause)

		check.Equal(t, mesh.AddGuest("alice").Peers.Refresh(ctx), cause)
	})
}

func TestARevokedMemberIsToldThatItIsRefused(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		admin := mesh.Founder.Ledger
		revocation := trust.Revocation{Subject: site.ID, Authority: admin.Authority(mesh.Founder.ID)}
		check.Must(admin.Sign(record.Revocation, record.Members, wire.Encode(revocation)))

		nodetest.IsKind(t, site.Peers.Refresh(t.Context()), errkind.ErrDenied)

		keepConnected(t, site)
		time.Sleep(time.Minute)
		warnings := site.Peers.Warnings()
		check.That(t, len(warnings) == 1 && strings.Contains(warnings[0], "refused"), "got warnings %q", warnings)
	})
}

func TestRunConnectsOnlyToTheAllowedNeighbours(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		neighbour := mesh.AddSite("fnal")
		site.LimitNeighbours("fnal")

		keepConnected(t, site)
		time.Sleep(2 * time.Minute)
		check.Equal(t, site.Peers.ConnectedSites(), []peer.ID{neighbour.ID})
	})
}

func TestRunDialsAgainAfterAConnectionIsLost(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		keepConnected(t, site)
		time.Sleep(5 * time.Second)

		check.OK(t, mesh.Founder.Host.Network().ClosePeer(site.ID))
		time.Sleep(5 * time.Second)
		check.Equal(t, site.Peers.ConnectedSites(), []peer.ID{mesh.Founder.ID})
	})
}

func TestRunChecksTheOwnPeerRecordWhenAnotherVersionArrives(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		checks := keepConnected(t, mesh.Founder)
		synctest.Wait()
		before := checks.Load()

		mesh.Founder.Peers.NoticePeerRecord(mesh.Founder.ID)
		synctest.Wait()
		check.Equal(t, checks.Load(), before+1)
	})
}

func TestASiteThatCannotBeDialledIsReachedThroughAnother(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		hidden := mesh.AddSite("hidden")
		offline := mesh.AddSite("offline")
		hidden.LimitNeighbours("founder")
		offline.Stop()
		check.OK(t, hidden.Host.Reach(t.Context(), mesh.Founder.ID))
		check.OK(t, site.Host.Reach(t.Context(), mesh.Founder.ID))

		check.Equal(t, check.Must(site.Peers.Ping(t.Context(), mesh.Founder.ID)).Via, nil)
		check.Equal(t, check.Must(site.Peers.Ping(t.Context(), hidden.ID)).Via, []string{"founder"})
		check.Equal(t, site.Peers.Reachable(t.Context(), offline.ID), false)

		online := site.Peers.ProbeMembers(t.Context(), []peer.ID{site.ID, mesh.Founder.ID, hidden.ID, offline.ID})
		check.Equal(t, online, map[peer.ID]bool{site.ID: true, mesh.Founder.ID: true, hidden.ID: true})
	})
}

func TestFindAsksOtherSitesAboutAnUnknownName(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		admin := mesh.Founder.Ledger
		_, id := nodetest.NewKey()
		certificate := trust.Certificate{
			Subject:   id,
			Name:      "newcomer",
			Grant:     trust.Grant{Role: trust.Site},
			Authority: admin.Authority(mesh.Founder.ID),
		}
		check.Must(admin.Sign(record.Certificate, record.Members, wire.Encode(certificate)))

		check.Equal(t, check.Must(guest.Peers.FindOrSelf(t.Context(), "newcomer")), id)
		check.Equal(t, check.Must(guest.Peers.FindOrSelf(t.Context(), "")), guest.ID)
		_, err := guest.Peers.Find(t.Context(), "nobody")
		nodetest.IsKind(t, err, errkind.ErrNotFound, "nobody")

		check.OK(t, guest.Peers.CheckSiteExpression(t.Context(), "founder|newcomer"))
		check.Fails(t, guest.Peers.CheckSiteExpression(t.Context(), "founder|newcomr"), "newcomr")
	})
}

func TestTheMeshIsSurveyedOnlyWhenItsMapIsStale(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		check.OK(t, site.Host.Reach(t.Context(), mesh.Founder.ID))
		var surveys []func(context.Context)
		look := func() peers.MeshMap {
			return site.Peers.Map(func(survey func(context.Context)) { surveys = append(surveys, survey) })
		}

		check.Equal(t, look(), peers.MeshMap{})
		look()
		check.Equal(t, len(surveys), 1)

		surveys[0](t.Context())
		check.Equal(t, len(look().Sites), 2)
		check.Equal(t, len(surveys), 1)

		time.Sleep(20 * time.Second)
		look()
		check.Equal(t, len(surveys), 2)
	})
}
