package membership

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
)

func TestANewcomerGetsTheRightsOfItsInvite(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		grant := trust.Grant{Role: trust.Guest, Groups: []string{"cms"}}
		token := admin.invite(Invitation{Grant: grant, Lifetime: time.Hour})
		key, id := nodetest.NewKey()

		joined := check.Must(RedeemInvite(t.Context(), admin.mesh.NewMachine(), key, token, "alice"))
		check.Equal(t, check.Must(CheckRole(joined, id)), trust.Guest)
		check.Equal(t, check.Must(admin.Ledger.FindActive("alice")).Grant, grant)

		time.Sleep(time.Hour + trust.MaxSkew + time.Second)
		check.Fails(t, admin.Ledger.CheckMember(id), "ended at")
	})
}

func TestAMembershipIsOnlyForItsOwnKeyAndMesh(t *testing.T) {
	key, id := nodetest.NewKey()
	_, other := nodetest.NewKey()
	founded := check.Must(Found(key, "cern"))
	check.Equal(t, check.Must(CheckRole(founded, id)), trust.Admin)

	_, err := CheckRole(founded, other)
	check.Fails(t, err, "no certificate")
	founded.Mesh = other
	_, err = CheckRole(founded, id)
	check.Fails(t, err)
}

func TestAnInviteIsUsedUpEvenByNewcomersWhoComeAtOnce(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		token := admin.invite(Invitation{Uses: 2})
		var joining sync.WaitGroup
		for i := range 5 {
			_, id := nodetest.NewKey()
			request := wire.Encode(joinRequest{Secret: token.Secret, Name: fmt.Sprint("site", i)})
			joining.Go(func() { _, _ = admin.AnswerJoin(id, request) })
		}
		joining.Wait()

		check.Equal(t, len(admin.Ledger.Members()), 1+2)
		check.Fails(t, admin.join(token, "late"), "used already")
	})
}

func TestANewcomerThatLostTheAnswerMayAskAgain(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		token := admin.invite(Invitation{})
		key, _ := nodetest.NewKey()
		network := admin.mesh.NewMachine()

		first := check.Must(RedeemInvite(t.Context(), network, key, token, "cern"))
		check.Equal(t, check.Must(RedeemInvite(t.Context(), network, key, token, "cern")), first)

		// The invite does not bring the member back once it has been revoked.
		check.Must(admin.Revoke(t.Context(), Revocation{Site: "cern"}))
		_, err := RedeemInvite(t.Context(), network, key, token, "cern")
		check.Fails(t, err, "revoked")
	})
}

func TestAnInviteExpires(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		token := admin.invite(Invitation{Uses: 2, TTL: time.Minute})
		time.Sleep(59 * time.Second)
		check.OK(t, admin.join(token, "early"))

		time.Sleep(2 * time.Second)
		check.Fails(t, admin.join(token, "late"), "expired")
	})
}

func TestAWrongSecretIsRefused(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		token := admin.invite(Invitation{})
		token.Secret[0]++
		check.Fails(t, admin.join(token, "cern"), "unknown here")
	})
}

func TestANameThatIsInUseIsRefusedAndCostsNoUse(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		admin.mesh.AddSite("cern", "cms")
		admin.member.Publish("survey:sky", "a")
		token := admin.invite(Invitation{})

		check.Fails(t, admin.join(token, "CERN"), "cern is taken")
		check.Fails(t, admin.join(token, "cms"), "name of a group")
		check.Fails(t, admin.join(token, "survey"), "name of a scope")
		check.Fails(t, admin.join(token, "no name"), "site name")
		check.OK(t, admin.join(token, "fnal"))
	})
}

func TestOnlyASiteMayTakeTheNameOfASiteThatHasLeft(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		admin.mesh.AddSite("cern").Publish("cern:run", "a")
		check.Must(admin.Revoke(t.Context(), Revocation{Site: "cern"}))

		check.Fails(t, admin.join(admin.invite(Invitation{Grant: trust.Grant{Role: trust.Guest}}), "cern"), "taken")
		check.OK(t, admin.join(admin.invite(Invitation{}), "cern"))
	})
}

func TestAnInviteCanBeRedeemedThroughAnotherSite(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		via := newTestNode(t, admin.mesh, admin.mesh.AddSite("gate"))
		admin.mesh.AddGuest("alice")
		token := admin.invite(Invitation{Via: "gate"})
		check.Equal(t, token.Addresses, encodeDialable(check.Must(via.Endpoint.Addresses())))
		check.OK(t, admin.join(token, "cern"))

		_, _, err := admin.Invite(t.Context(), Invitation{Grant: trust.Grant{Role: trust.Site}, Via: "alice"})
		check.Fails(t, err, "alice is not a site that can be dialled")
	})
}

func TestAMalformedInvitationIsRefused(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		admin.mesh.AddSite("cern")
		site := trust.Grant{Role: trust.Site}
		for words, in := range map[string]Invitation{
			"limit":            {Grant: site, Uses: maxUses + 1},
			"positive time":    {Grant: site, TTL: -time.Second},
			"role":             {Grant: trust.Grant{Role: "king"}},
			"name of a member": {Grant: trust.Grant{Role: trust.Site, Groups: []string{"cern"}}},
		} {
			_, _, err := admin.Invite(t.Context(), in)
			check.Fails(t, err, words)
		}
	})
}
