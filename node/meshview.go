package node

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

// askAround is how many connected sites are asked for a dataset that they have not announced,
// ahead of the lookup. More follow it.
const askAround = 6

// meshView is the [transfer.Mesh] of a node.
type meshView struct{ n *Node }

// Candidates names the dataset's authors, and then what the DHT finds. Neighbours are named too:
// asking them costs no connection, and an announcement can lag behind a copy.
func (v meshView) Candidates(ctx context.Context, name catalog.Name, limit int, found func(peer.ID)) {
	n := v.n
	for _, id := range n.catalog.Authors(name) {
		found(id)
	}
	neighbours := func(count int) {
		peers := slices.DeleteFunc(shuffled(n.host.Network().Peers()), func(id peer.ID) bool {
			member, _ := n.ledger.Member(id)
			return !member.Holds()
		})
		for _, id := range peers[:min(len(peers), count)] {
			found(id)
		}
	}
	neighbours(askAround)
	for id := range n.dht.Holders(ctx, name, limit) {
		found(id)
	}
	neighbours(4 * askAround)
}

func (v meshView) Member(id peer.ID) trust.Member {
	if member, known := v.n.ledger.Member(id); known {
		return member
	}
	return trust.Member{Certificate: trust.Certificate{Grant: trust.Grant{Role: trust.Guest}}}
}

func (v meshView) MayCharge(id peer.ID, group string, name catalog.Name) bool {
	_, err := decide.Charge(v.Member(id).Certificate, name.Scope(), group)
	return err == nil
}

func (v meshView) Reopened() { v.n.reconciler.hurry() }

// groupFor returns the group that this member's transfers of a dataset count for by default.
func (n *Node) groupFor(name catalog.Name) string {
	group, _ := decide.Charge(n.ledger.Self().Certificate, name.Scope(), "")
	return group
}

// announce enters a dataset in the DHT, if this node will be there to serve it and counts as a copy.
func (n *Node) announce(name catalog.Name) {
	if !n.options.Transient && n.ledger.Self().Holds() {
		n.dht.Announce(name)
	}
}
