package access_test

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/identity"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/transfer"
)

const dataset catalog.Name = "cms:run"

// callerFor returns the caller who bears a member's token.
func callerFor(member *nodetest.Member, rights identity.Rights) identity.Caller {
	return identity.Caller{Certificate: member.Ledger.Self().Certificate, Rights: rights}
}

func TestOnlyReadersAndAdminsMayReadARestrictedDataset(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		owner := mesh.AddSite("cern", "cms")
		inGroup := mesh.AddSite("fnal", "cms")
		named := mesh.AddGuest("alice")
		outsider := mesh.AddSite("desy", "atlas")
		owner.Publish(dataset, "a")
		check.OK(t, owner.Access.MayRead(outsider.ID, dataset))
		check.Equal(t, owner.Access.Restricted(dataset), false)

		owner.SetReaders(dataset, "cms", "alice")
		check.Equal(t, owner.Access.Restricted(dataset), true)
		for _, reader := range []*nodetest.Member{owner, inGroup, named, mesh.Founder} {
			check.OK(t, owner.Access.MayRead(reader.ID, dataset))
		}
		nodetest.IsKind(t, owner.Access.MayRead(outsider.ID, dataset), errkind.ErrDenied, "desy is not among")
		_, stranger := nodetest.NewKey()
		nodetest.IsKind(t, owner.Access.MayRead(stranger, dataset), errkind.ErrDenied)
	})
}

func TestNobodyMayReadADatasetWhoseReadersAreNotKnownYet(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		check.Equal(t, mesh.Founder.Access.SelfMayRead(dataset), transfer.ErrUnknownDataset)
	})
}

func TestASiteMayDenyAnyMemberButItself(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern", "cms")
		site.Publish(dataset, "a")
		site.Deny("founder|cern")

		nodetest.IsKind(t, site.Access.MayRead(mesh.Founder.ID, dataset), errkind.ErrDenied, "denies founder")
		check.OK(t, site.Access.SelfMayRead(dataset))
	})
}

func TestACallerGetsOnlyWhatBothItAndTheNodeMayRead(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		reader := mesh.AddSite("cern", "cms")
		outsider := mesh.AddSite("desy")
		mesh.Deliver(reader.Publish(dataset, "a"))
		mesh.Deliver(reader.SetReaders(dataset, "cms"))
		mayServe := func(node, caller *nodetest.Member, only catalog.Pattern) error {
			ctx := access.WithCaller(t.Context(), callerFor(caller, identity.Rights{Only: only}))
			return node.Access.MayServe(ctx, dataset)
		}

		check.OK(t, reader.Access.MayServe(t.Context(), dataset))
		check.OK(t, mayServe(reader, reader, "cms:*"))
		nodetest.IsKind(t, mayServe(reader, reader, "cms:other"), errkind.ErrDenied, "only for cms:other")
		nodetest.IsKind(t, mayServe(reader, outsider, ""), errkind.ErrDenied, "desy")
		nodetest.IsKind(t, mayServe(outsider, reader, ""), errkind.ErrDenied, "desy")
	})
}

func TestEachAudienceAdmitsOnlyItsCallers(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		other := mesh.AddSite("fnal")
		operate := identity.Rights{Operate: true}
		audiences := []access.Audience{access.ForMembers, access.ForSite, access.ForOperators, access.ForOwner}

		for _, c := range []struct {
			who    string
			caller identity.Caller
			// admitted is how many audiences admit the caller, counted from the widest.
			admitted int
		}{
			{"a caller that is no member", identity.Caller{}, 0},
			{"a token for some datasets", callerFor(site, identity.Rights{Only: "cms:*"}), 0},
			{"another site's operator", callerFor(other, operate), 1},
			{"an admin's operator", callerFor(mesh.Founder, operate), 2},
			{"the site", callerFor(site, identity.Rights{}), 2},
			{"the site's operator", callerFor(site, operate), 3},
		} {
			for i, audience := range audiences {
				err := site.Access.MayCall(audience, c.caller)
				check.That(t, (err == nil) == (i < c.admitted), "%s got %v for %q", c.who, err, audience)
			}
		}
	})
}

func TestRightsToPublishAndToHoldFollowTheRole(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern", "cms").Access
		check.OK(t, site.MayHold())
		check.OK(t, site.MayPublish("cms:run"))
		nodetest.IsKind(t, site.MayPublish("atlas:run"), errkind.ErrDenied)
		nodetest.IsKind(t, site.MayPublish("no scope"), errkind.ErrInvalid)

		guest := mesh.AddGuest("alice", "cms").Access
		nodetest.IsKind(t, guest.MayHold(), errkind.ErrDenied, "guest")
		check.OK(t, guest.MayPublish("alice:notes"))
		nodetest.IsKind(t, guest.MayPublish("cms:run"), errkind.ErrDenied)
	})
}

func TestChangesOfReaders(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern", "cms")
		alice := mesh.AddGuest("alice")
		readers := catalogdb.Access{Open: true}
		apply := func(change access.ReaderChange) (err error) {
			readers, err = site.Access.ApplyChange(readers, change)
			return err
		}

		check.Fails(t, apply(access.ReaderChange{Remove: []string{"alice"}}), "--set")

		check.OK(t, apply(access.ReaderChange{Set: &[]string{"cms", "alice", "cms"}}))
		check.Equal(t, readers, catalogdb.Access{Serial: 1, Groups: []string{"cms"}, Members: []peer.ID{alice.ID}})
		nodetest.IsKind(t, apply(access.ReaderChange{Remove: []string{"bob"}}), errkind.ErrNotFound, "bob")
		nodetest.IsKind(t, apply(access.ReaderChange{Add: []string{"no name"}}), errkind.ErrInvalid)

		// The site cannot lock itself out, and a name that no member has is taken for a group.
		check.OK(t, apply(access.ReaderChange{Add: []string{"lhcb"}, Remove: []string{"cms", "alice"}}))
		check.Equal(t, readers, catalogdb.Access{Serial: 2, Groups: []string{"lhcb"}, Members: []peer.ID{site.ID}})
		check.Equal(t, len(site.Access.WarnOfEmptyGroups(readers)), 1)

		check.OK(t, apply(access.ReaderChange{Add: []string{access.Everyone}}))
		check.Equal(t, readers, catalogdb.Access{Serial: 3, Open: true})
	})
}
