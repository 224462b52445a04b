package membership

import (
	"cmp"
	"context"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/witness"
)

// A testNode is a member with a Service, which answers requests to join.
type testNode struct {
	*Service
	member *nodetest.Member
	mesh   *nodetest.Mesh
	t      *testing.T
}

// withAdmin runs a test with the founder of a new mesh.
func withAdmin(t *testing.T, test func(*testing.T, testNode)) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) { test(t, newTestNode(t, mesh, mesh.Founder)) })
}

func newTestNode(t *testing.T, mesh *nodetest.Mesh, m *nodetest.Member) testNode {
	s := New(Options{
		Key:     m.Key,
		Mesh:    mesh.Founder.ID,
		DB:      m.DB,
		Catalog: m.Catalog,
		Ledger:  m.Ledger,
		Gossip:  m.Gossip,
		Routing: m.Routing,
		Peers:   m.Peers,
		Witnesses: &witness.Panel{
			Host:    m.Host,
			Routing: m.Routing,
			Gossip:  m.Gossip,
			Roster:  m.Ledger.Roster,
			Catalog: m.Catalog,
			Rules:   check.Must(rulestore.Open(m.Ledger.Log, time.Now)),
			Readers: m.Access.ReaderTest,
			Holders: func(context.Context, catalog.Name) []peer.ID { return nil },
		},
		Holdings:      noCopies{},
		Endpoint:      check.Must(NewEndpoint(m.Network, m.Address, Profile{})),
		GatewayURL:    func() string { return "" },
		WantsReceipts: func() bool { return false },
	})
	m.Host.HandleJoin(s.AnswerJoin)
	m.Host.HandleIntroductions(s.RouteToInviter)
	return testNode{Service: s, member: m, mesh: mesh, t: t}
}

// noCopies is the [Holdings] of a mesh in which no site says that it has a copy of anything.
type noCopies struct{}

func (noCopies) HeldBy(context.Context, peer.ID, []catalog.Name) ([]catalog.Name, bool) {
	return nil, false
}

func (noCopies) LackingWithout(_ context.Context, _ peer.ID, names []catalog.Name) ([]catalog.Name, error) {
	return names, nil
}

// invite makes an invite. The role is that of a site, unless the invitation names another.
func (n testNode) invite(in Invitation) trust.Token {
	n.t.Helper()
	in.Grant.Role = cmp.Or(in.Grant.Role, trust.Site)
	token, _, err := n.Invite(n.t.Context(), in)
	check.OK(n.t, err)
	return token
}

// join redeems an invite with a new key, on a new machine.
func (n testNode) join(token trust.Token, name string) error {
	key, _ := nodetest.NewKey()
	_, err := RedeemInvite(n.t.Context(), n.mesh.NewMachine(), key, token, name)
	return err
}
