// Package nodetest builds small meshes for the tests of a node's services.
//
// [Run] gives a test a [Mesh] in a synctest bubble. Each [Member] has a real ledger, catalog and host, over a database
// and a network that exist only in memory. A test builds the service that it tests from those parts.
//
// No member follows the gossip. A record therefore moves only when a member catches up with another, or when the test
// calls [Mesh.Deliver], so a test decides exactly who knows what.
package nodetest

import (
	"log/slog"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// A Mesh is some members on one network.
type Mesh struct {
	// Founder is the mesh's first admin. Its name is "founder".
	Founder *Member

	t        *testing.T
	id       peer.ID
	network  *network
	machines byte // how many IP addresses have been given out
	members  []*Member
}

// Run runs a test on a virtual clock, with a new mesh that has only its founder.
func Run(t *testing.T, test func(*testing.T, *Mesh)) {
	synctest.Test(t, func(t *testing.T) {
		// This cleanup runs last. It lets the goroutines of the closed hosts time out before the clock stops.
		t.Cleanup(func() { time.Sleep(time.Minute) })

		key, id := NewKey()
		m := &Mesh{t: t, id: id, network: &network{listeners: map[netip.AddrPort]*listener{}}}
		certificate := trust.Certificate{Subject: id, Name: "founder", Grant: trust.Grant{Role: trust.Admin}}
		signer := record.Signer{Key: key, Mesh: id}
		signed := check.Must(signer.Sign(record.Certificate, record.Members, wire.Encode(certificate)))
		m.Founder = m.start(key, [][]byte{signed.Raw}, false)

		test(t, m)
	})
}

// NewKey returns a new private key, and its peer ID.
func NewKey() (crypto.PrivKey, peer.ID) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		panic(err)
	}
	return key, check.Must(peer.IDFromPrivateKey(key))
}

// NewMachine returns the network as a new machine sees it, which has an IP address of its own.
func (m *Mesh) NewMachine() machine.Network {
	m.machines++
	return machineNetwork{network: m.network, ip: netip.AddrFrom4([4]byte{10, 0, 0, m.machines})}
}

// AddSite adds a site that is serving. Every member knows its certificate and its address.
func (m *Mesh) AddSite(name string, groups ...string) *Member {
	return m.add(name, trust.Grant{Role: trust.Site, Groups: groups}, false)
}

// AddGuest adds a guest, whose node is transient and has no port. Every member knows its certificate.
func (m *Mesh) AddGuest(name string, groups ...string) *Member {
	return m.add(name, trust.Grant{Role: trust.Guest, Groups: groups}, true)
}

func (m *Mesh) add(name string, grant trust.Grant, transient bool) *Member {
	key, id := NewKey()
	admin := m.Founder.Ledger
	certificate := trust.Certificate{Subject: id, Name: name, Grant: grant, Authority: admin.Authority(m.id)}
	m.Deliver(check.Must(admin.Sign(record.Certificate, record.Members, wire.Encode(certificate))))

	var records [][]byte
	for _, r := range check.All(m.t, admin.Log.Records(record.Members)) {
		records = append(records, r.Raw)
	}
	return m.start(key, records, transient)
}

// start builds a member from its key and the records about members that it knows.
func (m *Mesh) start(key crypto.PrivKey, records [][]byte, transient bool) *Member {
	member := &Member{Key: key, Network: m.NewMachine(), Log: slog.New(slog.DiscardHandler), mesh: m}
	member.openStores(records)
	member.openNetwork(transient)
	m.members = append(m.members, member)
	if !transient {
		member.listen()
	}
	return member
}

// Deliver gives a record to every member, as the gossip would.
func (m *Mesh) Deliver(r record.Record) {
	for _, member := range m.members {
		_, premature, err := member.Ledger.Accept([]record.Record{r})
		check.OK(m.t, err)
		check.That(m.t, premature == 0, "%s cannot accept the record yet", member.Ledger.Self().Name)
	}
}
