package membership

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node/internal/home"
)

func TestAPeerRecordIsSignedOnlyWhenItHasChanged(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		before := admin.Ledger.Self().PeerRecord
		check.OK(t, admin.RefreshPeerRecord())
		check.Equal(t, admin.Ledger.Self().PeerRecord, before)

		config := home.Config{Announce: []string{"10.9.9.9:1234"}, Tags: map[string]string{"tier": "1"}}
		admin.Endpoint.SetProfile(check.Must(ParseProfile(config)))
		check.OK(t, admin.RefreshPeerRecord())
		check.Equal(t, HostPorts(admin.Ledger.Self().Addresses), config.Announce)
		check.Equal(t, admin.Ledger.Self().Tags, config.Tags)
	})
}

func TestAGatewayOnLoopbackIsNotAnnouncedToOtherMachines(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		announced := func(url string) string {
			admin.GatewayURL = func() string { return url }
			check.OK(t, admin.RefreshPeerRecord())
			return admin.Ledger.Self().Gateway
		}

		check.Equal(t, announced("https://10.0.0.1:8443"), "https://10.0.0.1:8443")
		check.Equal(t, announced("http://127.0.0.1:8080"), "")
	})
}

func TestOnlyTheDefaultPortIsReplacedWhenItIsBusy(t *testing.T) {
	withAdmin(t, func(t *testing.T, admin testNode) {
		check.Equal(t, check.Must(ChoosePort(admin.mesh.NewMachine(), "")), defaultListen)

		busy := admin.member.Network
		check.Equal(t, check.Must(ChoosePort(busy, defaultListen)), defaultListen)
		check.Fails(t, check.Must(NewEndpoint(busy, defaultListen, Profile{})).Bind(), "--listen")

		chosen := check.Must(ChoosePort(busy, ""))
		check.That(t, chosen != defaultListen && !strings.HasSuffix(chosen, ":0"), "the address %s was chosen", chosen)
	})
}
