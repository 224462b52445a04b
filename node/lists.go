package node

import (
	"context"
	"errors"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/lists"
	"github.com/ferrymesh/ferry/node/internal/mend"
)

// openLists sets up the spreading of lists of files, and the mending of datasets whose lists are lost. Only a site
// that stays keeps lists for others.
func (n *Node) openLists(keeps bool) error {
	n.catalog.MemberName = n.ledger.Name
	n.lists = lists.New(lists.Options{
		Host: n.host, Mesh: listsView{n}, DB: n.db, Catalog: n.catalog, Records: n.ledger.Log, Log: n.options.Logger,
	})
	n.mender = mend.New(mend.Options{Self: n.host.ID(), Site: listsView{n}, Catalog: n.catalog, Log: n.options.Logger})
	n.host.OnConnect(func(id peer.ID, _ bool) {
		n.lists.Connected(id)
		n.mender.Connected(id)
	})

	if keeps {
		n.host.Handle(lists.Protocol, func(stream *p2p.Stream) error {
			ctx, leave := n.enter(context.Background())
			defer leave()
			return n.lists.Serve(ctx, stream)
		})
	}
	return mend.Upgrade(n.db, n.catalog, n.ledger.Log)
}

// leaveList gives the list of a new publication to other sites, if this node will not stay to do that later.
func (n *Node) leaveList(ctx context.Context, name catalog.Name, publication chunk.Hash) {
	if !n.options.Transient || len(n.neighbours.connected()) == 0 {
		return // the user has been told if no site could be reached
	}

	coverage, err := n.lists.OfferNow(ctx, name, publication)
	if err == nil && (coverage.Sites > 0 || coverage.Wanted == 0) {
		return
	}
	if err == nil && len(coverage.TooOld) > 0 {
		err = errors.New("these sites are too old to keep it: " + strings.Join(coverage.TooOld, ", "))
	} else if err == nil {
		err = errors.New("no site that may read it has answered")
	}
	n.neighbours.warnOnce("the list of files is only on this machine until `ferry serve` runs here: " + err.Error())
}

// ListKeepers implements [transfer.Mesh].
func (v meshView) ListKeepers(name catalog.Name) []peer.ID { return v.n.lists.Keepers(name) }

// listsView is the [lists.Mesh] and the [mend.Site] of a node.
type listsView struct{ n *Node }

func (v listsView) Members() []trust.Member { return v.n.ledger.Members() }

func (v listsView) Member(id peer.ID) trust.Member { return meshView(v).Member(id) }

func (v listsView) MayDial(id peer.ID) bool { return v.n.links.AllowsNeighbour(id) }

func (v listsView) IsConnected(id peer.ID) bool { return v.n.host.Connected(id) }

func (v listsView) Readers(name catalog.Name) func(peer.ID) bool {
	self := v.n.host.ID()
	readable := v.n.mayRead(self, name) == nil
	isReader := v.n.readers(name)
	return func(id peer.ID) bool { return readable && isReader(id) && (id == self || !v.n.links.Denies(id)) }
}

func (v listsView) CatchUp(ctx context.Context, id peer.ID, name catalog.Name) error {
	return v.n.gossip.CatchUp(ctx, id, record.Members, catalogdb.Topic(name))
}

func (v listsView) FetchLists(ctx context.Context, name catalog.Name, ids []chunk.Hash) ([]chunk.Hash, error) {
	return v.n.transfer.FetchLists(ctx, name, ids)
}

func (v listsView) Resolve(ctx context.Context, name catalog.Name) error {
	return v.n.transfer.Resolve(ctx, name)
}

func (v listsView) MayMend(name catalog.Name) error {
	if err := v.n.mayPublish(name); err != nil {
		return err
	}
	return v.n.mayRead(v.n.host.ID(), name)
}

func (v listsView) Lock(ctx context.Context, name catalog.Name) (unlock func(), _ error) {
	return v.n.publishing.take(ctx, name)
}

func (v listsView) Publish(ctx context.Context, name catalog.Name, intent catalogdb.Intent) (err error) {
	intent.Access, err = v.n.accessFor(ctx, name, nil)
	if err != nil {
		return err
	}
	draft, err := v.n.catalog.Draft(name, intent)
	if err != nil {
		return err
	}
	payload, err := draft.Finish()
	if err != nil {
		return err
	}
	_, err = v.n.sign(ctx, name, payload)
	return err
}
