package membership

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
)

func TestOnlyAnAdminMayInviteGrantOrRevoke(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		site := newTestNode(t, admin.mesh, admin.mesh.AddSite("cern"))

		_, _, err := site.Invite(t.Context(), Invitation{Grant: trust.Grant{Role: trust.Site}})
		nodetest.IsKind(t, err, errkind.ErrDenied, "only an admin")
		_, _, err = site.Grant(t.Context(), Change{Site: "cern", Join: []string{"cms"}})
		nodetest.IsKind(t, err, errkind.ErrDenied, "only an admin")
		_, err = site.Revoke(t.Context(), Revocation{Site: "founder"})
		nodetest.IsKind(t, err, errkind.ErrDenied, "only an admin")

		_, err = admin.Revoke(t.Context(), Revocation{Site: "founder"})
		nodetest.IsKind(t, err, errkind.ErrDenied, "cannot revoke itself")
	})
}

func TestLeavingAGroupKeepsWhatTheMemberHasPublishedThere(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		site := admin.mesh.AddSite("cern", "cms")
		site.Publish("cms:run", "a")

		change := Change{Site: "cern", Join: []string{"lhcb"}, Leave: []string{"cms"}}
		_, warnings, err := admin.Grant(t.Context(), change)
		check.OK(t, err)
		check.Equal(t, len(warnings), 0)
		check.Equal(t, site.Ledger.Self().Groups, []string{"lhcb"})
		check.Equal(t, check.Must(admin.Catalog.Dataset("cms:run")).Files, 1)

		_, _, err = admin.Grant(t.Context(), Change{Site: "cern", Leave: []string{"cms"}})
		nodetest.IsKind(t, err, errkind.ErrNotFound, "not in group")
	})
}

func TestASilentSiteLeavesAGroupOnlyByForce(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		admin.mesh.AddSite("cern", "cms").Stop()
		change := Change{Site: "cern", Leave: []string{"cms"}}

		_, _, err := admin.Grant(t.Context(), change)
		check.Fails(t, err, "cern", "--force")
		check.Equal(t, admin.Ledger.IsGroup("cms"), true)

		change.Force = true
		_, warnings, err := admin.Grant(t.Context(), change)
		check.OK(t, err)
		check.That(t, len(warnings) > 0, "a forced change gave no warning")
		check.Equal(t, admin.Ledger.IsGroup("cms"), false)
	})
}

func TestAnExpiredMembershipCanBeRenewedButARevokedOneCannot(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		guest := admin.mesh.AddGuest("alice")
		setLifetime := func(lifetime time.Duration) error {
			_, _, err := admin.Grant(t.Context(), Change{Site: "alice", Lifetime: &lifetime})
			return err
		}

		check.OK(t, setLifetime(time.Minute))
		time.Sleep(2*time.Minute + trust.MaxSkew)
		check.Fails(t, admin.Ledger.CheckMember(guest.ID), "ended at")
		check.OK(t, setLifetime(0))
		check.OK(t, admin.Ledger.CheckMember(guest.ID))

		check.Must(admin.Revoke(t.Context(), Revocation{Site: "alice"}))
		nodetest.IsKind(t, setLifetime(0), errkind.ErrNotFound, "no longer a member")
	})
}

func TestRevokingFirstCollectsAndKeepsTheMembersPublications(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		leaver := admin.mesh.AddSite("cern", "cms")
		other := admin.mesh.AddSite("fnal")
		leaver.Publish("cms:run", "a")

		result := check.Must(admin.Revoke(t.Context(), Revocation{Site: "cern", DryRun: true}))
		check.Equal(t, result.OnlyHolderOf, []catalog.Name{"cms:run"})
		check.OK(t, admin.Ledger.CheckMember(leaver.ID))

		check.Must(admin.Revoke(t.Context(), Revocation{Site: "cern"}))
		check.Fails(t, other.Ledger.CheckMember(leaver.ID), "revoked")
		check.Equal(t, check.Must(other.Lookup.Dataset(t.Context(), "cms:run")).Files, 1)
	})
}

func TestAnAdminThatIsCutOffRevokesOnlyByForce(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		for _, name := range []string{"cern", "fnal", "desy"} {
			admin.mesh.AddSite(name).Stop()
		}

		_, err := admin.Revoke(t.Context(), Revocation{Site: "cern"})
		check.Fails(t, err, "fnal", "desy")
		check.Equal(t, len(admin.Ledger.ActiveMembers()), 4)

		result := check.Must(admin.Revoke(t.Context(), Revocation{Site: "cern", Force: true}))
		check.That(t, len(result.Warnings) > 0, "a forced revocation gave no warning")
		check.Equal(t, len(admin.Ledger.ActiveMembers()), 3)
	})
}
