package node

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
)

// The adapters in this file serve the services that move files and their lists. adapt_storage.go explains adapters.

const (
	// A search for holders asks neighboursBefore connected sites before it looks in the DHT, and neighboursAfter after.
	neighboursBefore = 6
	neighboursAfter  = 24
)

// transferSite implements [transfer.Site] and [transfer.Mesh].
type transferSite struct{ *services }

func (s transferSite) MayRead(id peer.ID, name catalog.Name) error { return s.access.MayRead(id, name) }
func (s transferSite) Restricted(name catalog.Name) bool           { return s.access.Restricted(name) }
func (s transferSite) Member(id peer.ID) trust.Member              { return s.ledger.MemberOrGuest(id) }
func (s transferSite) ListHolders(name catalog.Name) []peer.ID     { return s.lists.ListHolders(name) }
func (s transferSite) Reopened()                                   { s.on.linkReopened.fire() }
func (s transferSite) Used(name catalog.Name)                      { s.on.datasetRead.fire(name) }

func (s transferSite) Reserve(
	ctx context.Context, name catalog.Name, bytes int64, piecemeal bool,
) (granted int64, release func(), _ error) {
	return s.quota.Reserve(ctx, name, bytes, piecemeal)
}

func (s transferSite) Coming(ctx context.Context, name catalog.Name, item manifest.Item) error {
	return s.hooks.Gate(ctx, hook.Before, name, item)
}

func (s transferSite) MayCharge(id peer.ID, group string, name catalog.Name) bool {
	_, err := decide.ShareGroup(s.ledger.MemberOrGuest(id).Certificate, name.Scope(), group)
	return err == nil
}

// Candidates names the dataset's authors, and then the holders that the DHT finds. It also names some connected sites,
// because asking them costs no new connection, and an announcement can lag behind a copy.
func (s transferSite) Candidates(ctx context.Context, name catalog.Name, limit int, found func(peer.ID)) {
	someNeighbours := func(count int) {
		sites := slices.DeleteFunc(peers.Shuffle(s.host.Network().Peers()), func(id peer.ID) bool {
			member, _ := s.ledger.Member(id)
			return !member.IsSite()
		})
		for _, id := range sites[:min(len(sites), count)] {
			found(id)
		}
	}

	for _, id := range s.catalog.Authors(name) {
		found(id)
	}
	someNeighbours(neighboursBefore)
	for id := range s.dht.Holders(ctx, name, limit) {
		found(id)
	}
	someNeighbours(neighboursAfter)
}

// schedulerSite implements [jobs.Site].
type schedulerSite struct{ *services }

func (s schedulerSite) HasRules() bool                        { return !s.rules.Empty() }
func (s schedulerSite) DefaultGroup(name catalog.Name) string { return s.access.DefaultGroup(name) }
func (s schedulerSite) BytesReceived() int64                  { return s.links.All().In.Load().Moved }

func (s schedulerSite) Assignments(name catalog.Name) []placement.Assignment {
	return s.placement.Assignments(name)
}

func (s schedulerSite) IsOnTape(name catalog.Name, entry *manifest.Entry) bool {
	return s.archive.Holds(name, entry)
}

func (s schedulerSite) MayFetch(name catalog.Name) bool {
	return !s.quota.Settings().Retiring && s.access.SelfMayRead(name) == nil
}

// listsSite implements [lists.Mesh] and [mend.Site].
type listsSite struct{ *services }

func (s listsSite) Members() []trust.Member        { return s.ledger.Members() }
func (s listsSite) Member(id peer.ID) trust.Member { return s.ledger.MemberOrGuest(id) }
func (s listsSite) MayDial(id peer.ID) bool        { return s.links.AllowsNeighbour(id) }
func (s listsSite) IsConnected(id peer.ID) bool    { return s.host.Connected(id) }

// Readers passes the members to which this site would give a dataset's list. It passes nobody if the site may not read
// the dataset itself.
func (s listsSite) Readers(name catalog.Name) func(peer.ID) bool {
	selfMayRead := s.access.SelfMayRead(name) == nil
	isReader := s.access.ReaderTest(name)
	return func(id peer.ID) bool { return selfMayRead && isReader(id) && !s.access.Denies(id) }
}

func (s listsSite) CatchUp(ctx context.Context, id peer.ID, name catalog.Name) error {
	return s.gossip.CatchUp(ctx, id, record.Members, catalogdb.Topic(name))
}

func (s listsSite) FetchLists(ctx context.Context, name catalog.Name, ids []chunk.Hash) ([]chunk.Hash, error) {
	return s.transfer.FetchLists(ctx, name, ids)
}

func (s listsSite) Resolve(ctx context.Context, name catalog.Name) error {
	return s.transfer.Resolve(ctx, name)
}

func (s listsSite) MayMend(name catalog.Name) error {
	if err := s.access.MayPublish(name); err != nil {
		return err
	}
	return s.access.SelfMayRead(name)
}

func (s listsSite) Lock(ctx context.Context, name catalog.Name) (unlock func(), _ error) {
	return s.publisher.Locks.Lock(ctx, name)
}

func (s listsSite) Publish(ctx context.Context, name catalog.Name, intent catalogdb.Intent) error {
	return s.publisher.PublishIntent(ctx, name, intent)
}
