package node

import (
	"context"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/sharing"
	"github.com/ferrymesh/ferry/transfer"
)

// openDeletion sets up the services that probe for shared storage and delete files.
func (n *Node) openDeletion() {
	view := deletionView{n}
	n.sharing = sharing.New(sharing.Options{Host: n.host, Mesh: view, Copies: n.copies, Archive: n.archive})
	n.closers = append(n.closers, func() error {
		n.sharing.Close()
		return nil
	})

	n.deletion = deletion.New(deletion.Options{
		Host: n.host, DB: n.db, Catalog: n.catalog, Copies: n.copies, Roster: n.ledger.Roster, Rules: n.rules,
		Leases: n.leases, Sharing: n.sharing, Archive: n.archive, Mesh: view, Site: view,
		Enter: n.enter, Log: n.options.Logger,
	})
}

// deletionView is the [deletion.Mesh], the [deletion.Site] and the [sharing.Mesh] of a node.
type deletionView struct{ n *Node }

func (v deletionView) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	return placementView(v).Open(ctx, id, proto)
}

func (v deletionView) Serves(id peer.ID) bool {
	member, _ := v.n.ledger.Member(id)
	return member.Holds() && !v.n.denies(id)
}

func (v deletionView) Reads(id peer.ID, name catalog.Name) bool { return v.n.readers(name)(id) }

func (v deletionView) CatchUpOnRules(ctx context.Context, id peer.ID) {
	if v.n.host.Connected(id) {
		_ = v.n.gossip.CatchUp(ctx, id, record.Members, record.Rules) // If this fails, the rule stays unknown.
	}
}

func (v deletionView) RuleHolders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) []peer.ID {
	return v.n.placement.Holders(ctx, dataset, rules)
}

func (v deletionView) SearchHolders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID] {
	return v.n.transfer.Holders(ctx, name)
}

func (v deletionView) ReadBack(
	ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part,
) (replica.Proof, error) {
	return v.n.transfer.ReadBack(ctx, name, site, parts, transfer.Requester{Group: v.n.groupFor(name)})
}

func (v deletionView) CheckRootOwner(name catalog.Name) error { return v.n.lodging(name) }
func (v deletionView) Retiring() bool                         { return v.n.quota.Settings().Retiring }
func (v deletionView) Pulling(name catalog.Name) bool         { return v.n.transfer.Pulling(name) }

func (v deletionView) Shrunk(name catalog.Name) {
	v.n.reconciler.notice(name)
	v.n.risks.NoticeLoss(name)
}

func (v deletionView) DeletedElsewhere(name catalog.Name) {
	if v.n.copies.HasHeld(name) {
		v.n.risks.NoticeLoss(name)
	}
}
