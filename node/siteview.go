package node

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// transferView is the [transfer.Site] of a node.
type transferView struct{ n *Node }

func (v transferView) MayRead(id peer.ID, name catalog.Name) error { return v.n.mayRead(id, name) }
func (v transferView) Restricted(name catalog.Name) bool           { return !v.n.access(name).Open }

func (v transferView) Used(name catalog.Name) {
	v.n.quota.Used(name)
	v.n.risks.NoticeRead(name)
}

func (v transferView) Reserve(ctx context.Context, name catalog.Name, bytes int64, piecemeal bool) (int64, func(), error) {
	return v.n.quota.Reserve(ctx, name, bytes, piecemeal)
}

func (v transferView) Coming(ctx context.Context, name catalog.Name, item manifest.Item) error {
	return v.n.hooks.Gate(ctx, hook.Before, name, item)
}

// tapeView is the [tape.Site] of a node.
type tapeView struct{ n *Node }

func (v tapeView) Assigned(name catalog.Name) (shards decide.Shards) {
	for _, p := range v.n.placement.Assignments(name) {
		if p.Tape {
			shards = shards.Union(p.Shards)
		}
	}
	return shards
}

func (v tapeView) Location(name catalog.Name, item manifest.Item) (string, bool) {
	return v.n.copies.Location(name, item)
}

func (v tapeView) CheckFile(ctx context.Context, name catalog.Name, item manifest.Item) error {
	return v.n.copies.CheckFile(ctx, name, item)
}

func (v tapeView) Changed(name catalog.Name) {
	n := v.n
	n.quota.Reconsider(name)
	n.reconciler.notice(name)
	n.reconciler.roomMayBeFree()
	n.archive.Notice(name)
	n.risks.Notice(name)
	if _, trouble := n.archive.Trouble(name); trouble != nil {
		n.placement.Review(name)
	}
}

func (v tapeView) Recalled(name catalog.Name, pages ...chunk.Hash) {
	v.n.transfer.Touch(name, pages...)
}
func (v tapeView) GiveBack(group string, bytes int64) { v.n.quota.GiveBack(group, bytes) }

func (v tapeView) Borrow(ctx context.Context, group string, bytes int64) (int64, error) {
	return v.n.quota.Borrow(ctx, group, bytes)
}

// placementView is the [custody.Site] of a node.
type placementView struct{ n *Node }

func (v placementView) Dropping(name catalog.Name) bool              { return v.n.leases.Deleting(name) }
func (v placementView) Readers(name catalog.Name) func(peer.ID) bool { return v.n.readers(name) }

func (v placementView) Resolve(ctx context.Context, name catalog.Name) error {
	return v.n.transfer.Resolve(ctx, name)
}

func (v placementView) Storage(name catalog.Name) replica.Storage { return v.n.copies.Storage(name) }

func (v placementView) Compare(ctx context.Context, site peer.ID, q sharing.Question) decide.Comparison {
	return v.n.sharing.Compare(ctx, site, q)
}

func (v placementView) Offline() error {
	if v.n.ledger.Self().Holds() && v.n.root.Online() != nil {
		return errors.New("has its storage root offline")
	}
	return nil
}

func (v placementView) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	stream, _, err := v.n.openTo(ctx, id, proto)
	return stream, err
}

func (v placementView) AssignmentChanged(name catalog.Name, lacking int64) {
	n := v.n
	n.quota.Owe(name, lacking)
	n.quota.Reconsider(name)
	n.reconciler.repledged(name)
	n.risks.Notice(name)
	n.archive.Notice(name)
}

func (v placementView) Report(name catalog.Name, s decide.SiteReport) decide.SiteReport {
	n := v.n
	s.Archives, s.Refusal, s.LastResort = n.archive.Exists(), n.quota.Settings().Refusal(name.Scope()), n.isBuffer(name)
	if rules := n.rules.For(name); len(rules) > 0 && !slices.ContainsFunc(rules, func(r decide.Rule) bool { return !n.denies(r.Author) }) {
		s.Refusal = "denies " + n.ledger.Name(rules[0].Author)
	}
	if err := n.lodging(name); err != nil {
		return decide.SiteReport{Refusal: err.Error()}
	}
	s.Storage, s.ArchiveID = n.copies.Storage(name), n.archive.ID()
	wanted := int64(math.MaxInt64)
	if n.catalog.Has(name) {
		dataset, _ := n.catalog.Dataset(name) // one that cannot be read has no version, and so counts for nothing
		s.Version = dataset.Version
		v.holdings(name, &s)
		wanted = dataset.Bytes - s.Bytes
	}
	room, err := n.quota.Room(name, wanted)
	if err != nil && n.copies.ReplicaOnline(name) != nil {
		return decide.SiteReport{Refusal: "has the dataset's disk offline"}
	}
	s.Capacity = s.Bytes + room
	if err != nil {
		s.Refusal = "cannot tell how much room it has"
	}
	if len(s.Disk.Assigned)+len(s.Tape.Assigned) > 0 {
		failing, trouble := n.archive.Trouble(name)
		if trouble == nil {
			failing, trouble = n.reconciler.trouble(name)
		}
		if trouble != nil {
			s.Trouble, s.Failing = trouble.Error(), failing.Milliseconds()
		}
		if trouble != nil && !n.access(name).Open { // which may name a file
			s.Trouble = "it is in trouble; `ferry why` there says more"
		}
	}
	return s
}

// holdings fills in what the site has.
func (v placementView) holdings(name catalog.Name, s *decide.SiteReport) {
	n := v.n
	if !n.copies.HasHeld(name) && len(s.Disk.Assigned)+len(s.Tape.Assigned) == 0 { // what is pledged may have no files
		return
	}
	reader := n.copies.Reader(name)
	defer reader.Close()
	there := reader.LooksRight()
	share, _, err := n.copies.Share(name)
	s.Bytes = share.Bytes
	if !there && len(s.Disk.Assigned) > 0 {
		n.reconciler.audit(name)
	}
	if err == nil && there {
		s.Disk.Has = v.complete(name, s.Disk.Assigned, func(page chunk.Hash) ranges.Set { held, _ := n.copies.Held(name, page); return held })
	}
	if n.archive.Has(name) || len(s.Tape.Assigned) > 0 {
		s.Tape.Has = v.complete(name, s.Tape.Assigned, func(page chunk.Hash) ranges.Set { return n.archive.Taped(name, page) })
	}
}

// complete returns all shards if no file is lacking, those that are pledged if none of theirs is, and else none.
func (v placementView) complete(name catalog.Name, pledged decide.Shards, has func(page chunk.Hash) ranges.Set) decide.Shards {
	if !v.n.catalog.Resolved(name) {
		return nil
	}
	complete := decide.Whole()
	for part, err := range v.n.catalog.Parts(name) {
		part.Chunks = part.Chunks.Subtract(has(part.Page))
		if err != nil || len(part.Chunks) > 0 && len(pledged) == 0 {
			return nil
		}
		for item, err := range v.n.catalog.Within(name, part) {
			complete = pledged
			if err != nil || pledged.Covers(decide.ShardOf(item.Path)) {
				return nil
			}
		}
	}
	return complete
}

func (n *Node) denies(id peer.ID) bool { return id != n.host.ID() && n.links.Denies(id) }
