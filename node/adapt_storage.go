package node

import (
	"context"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/health"
	"github.com/ferrymesh/ferry/transfer"
)

// The adapters in this file serve the services that store files. An adapter implements the interface through which one
// service sees the others. It looks up the other services at the time of each call, because two services that need each
// other cannot both be built first.

func (s *services) newReplicaStore(root posix.Root) *replica.Store {
	return replica.New(replica.Options{
		DB:         s.db,
		Catalog:    s.catalog,
		Pool:       root,
		Disk:       root.Disk,
		Content:    s.options.Machine.Content,
		Site:       replicaSite{s},
		Log:        s.options.Logger,
		Owner:      root.Owner,
		Restricted: func(name catalog.Name) (bool, error) { return s.access.CheckRestricted(name) },
		Recovering: s.recoveringDatasets,
	})
}

// recoveringDatasets returns the datasets whose files the site has yet to count after the loss of its database.
func (s *services) recoveringDatasets() ([]replica.Recovering, error) {
	uncounted, err := s.description.Uncounted()
	if err != nil {
		return nil, err
	}
	return convertEach(uncounted, func(each description.Recovered) replica.Recovering {
		return replica.Recovering{Dataset: each.Dataset, Folders: each.Places}
	}), nil
}

// replicaSite implements [replica.Site].
type replicaSite struct{ *services }

func (s replicaSite) Fetch(name catalog.Name) catalogdb.Fetch { return s.transfer.Fetch(name) }
func (s replicaSite) CopiesGained(name catalog.Name)          { s.on.copiesGained.fire(name) }
func (s replicaSite) CopiesOffline(name catalog.Name)         { s.on.copiesLost.fire(name) }
func (s replicaSite) NeedsRecovery()                          { s.deletion.NeedsRecovery() }

func (s replicaSite) Reserve(ctx context.Context, name catalog.Name, bytes int64) (func(), error) {
	_, release, err := s.quota.Reserve(ctx, name, bytes, false)
	return release, err
}

// Arrived lets the site's hooks object to new files, and stores receipts for the files that pass.
func (s replicaSite) Arrived(ctx context.Context, name catalog.Name, items []manifest.Item) []error {
	objections := s.hooks.GateAll(ctx, name, items)
	var passed []manifest.Item
	for i, item := range items {
		if objections == nil || objections[i] == nil {
			passed = append(passed, item)
		}
	}

	if err := s.receipts.Add(name, passed); err != nil {
		return slices.Repeat([]error{err}, len(items))
	}
	return objections
}

func (s replicaSite) Changed(name catalog.Name, pages ...chunk.Hash) {
	s.transfer.Touch(name, pages...)
	s.description.HoldingsChanged(name)
}

func (s replicaSite) Lost(bad replica.BadCopy) {
	s.alarms.Raise(health.DamageAlarm(bad))
	s.on.copiesLost.fire(bad.Dataset)
}

func (s *services) newDescriber() *description.Describer {
	return description.New(description.Options{
		Mesh:    s.mesh,
		Self:    s.ledger.SelfID(),
		Site:    descriptionSite{s},
		Pool:    s.root.Root,
		DB:      s.db,
		Catalog: s.catalog,
		Records: s.ledger.Log,
		Log:     s.options.Logger,
	})
}

// descriptionSite implements [description.Site].
type descriptionSite struct{ *services }

func (s descriptionSite) HeldNames() iter.Seq2[catalog.Name, error] { return s.copies.HeldNames() }
func (s descriptionSite) Recovered()                                { s.on.datasetsRecovered.fire() }

// Holds reports whether the site has any files of a dataset. Unless the dataset has been destroyed, damaged copies and
// copies on tape count too.
func (s descriptionSite) Holds(name catalog.Name) (bool, error) {
	held, err := s.copies.HoldsAnything(name)
	if held || err != nil {
		return held, err
	}
	order, err := s.catalog.DestroyOrder(name)
	if order.Done || err != nil {
		return false, err
	}
	damaged, err := kv.Any(s.copies.BadCopies(name))
	if damaged || err != nil {
		return damaged, err
	}
	return s.archive.Has(name), nil
}

// FolderOf returns the folder in which the site has a file in place. If the path is empty, it uses the dataset's first
// copy.
func (s descriptionSite) FolderOf(name catalog.Name, path string) string {
	if path == "" {
		return s.copies.Folder(name)
	}
	held, _, _ := s.copies.Copy(name, path) // The folder is only a hint, so a failure does no harm.
	return held.Folder
}

// Accept stores recovered records. A record that the ledger does not accept is kept as a voided record.
func (s descriptionSite) Accept(records []record.Record) error {
	if _, _, err := s.ledger.Accept(records); err != nil {
		return err
	}
	for _, r := range records {
		if s.ledger.Log.Has(r.Position()) {
			continue
		}
		if err := s.ledger.AcceptVoided(r); err != nil {
			return err
		}
	}
	return nil
}

func (s descriptionSite) Revoked() (revoked []peer.ID) {
	for _, member := range s.ledger.Members() {
		if member.Revoked {
			revoked = append(revoked, member.Subject)
		}
	}
	return revoked
}

// tapeSite implements [tape.Site].
type tapeSite struct{ *services }

func (s tapeSite) OfferChanged(name catalog.Name, pages ...chunk.Hash) {
	s.transfer.Touch(name, pages...)
}
func (s tapeSite) GiveBack(group string, bytes int64) { s.quota.GiveBack(group, bytes) }

func (s tapeSite) Borrow(ctx context.Context, group string, bytes int64) (int64, error) {
	return s.quota.Borrow(ctx, group, bytes)
}

// Assigned returns the shards of a dataset that tape rules have assigned to this site.
func (s tapeSite) Assigned(name catalog.Name) (shards decide.Shards) {
	for _, assignment := range s.placement.Assignments(name) {
		if assignment.Tape {
			shards = shards.Union(assignment.Shards)
		}
	}
	return shards
}

func (s tapeSite) Location(name catalog.Name, item manifest.Item) (string, bool) {
	return s.copies.Location(name, item)
}

func (s tapeSite) CheckFile(ctx context.Context, name catalog.Name, item manifest.Item) error {
	return s.copies.CheckFile(ctx, name, item)
}

func (s tapeSite) Changed(name catalog.Name) {
	s.on.tapeChanged.fire(name)
	if _, trouble := s.archive.Trouble(name); trouble != nil {
		s.on.reportChanged.fire(name)
	}
}

// deletionSite implements [deletion.Site], [deletion.Mesh] and [sharing.Mesh].
type deletionSite struct{ *services }

func (s deletionSite) CheckRootOwner(name catalog.Name) error   { return s.root.CheckOwner(name) }
func (s deletionSite) Retiring() bool                           { return s.quota.Settings().Retiring }
func (s deletionSite) Pulling(name catalog.Name) bool           { return s.transfer.Pulling(name) }
func (s deletionSite) CopiesDeleted(name catalog.Name)          { s.on.copiesDeleted.fire(name) }
func (s deletionSite) Reads(id peer.ID, name catalog.Name) bool { return s.access.IsReader(id, name) }

func (s deletionSite) DeletedElsewhere(name catalog.Name) {
	if s.copies.HasHeld(name) {
		s.on.deletedElsewhere.fire(name)
	}
}

func (s deletionSite) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	return s.peers.Open(ctx, id, proto)
}

func (s deletionSite) Serves(id peer.ID) bool {
	member, _ := s.ledger.Member(id)
	return member.IsSite() && !s.access.Denies(id)
}

func (s deletionSite) CatchUpOnRules(ctx context.Context, id peer.ID) {
	if s.host.Connected(id) {
		_ = s.gossip.CatchUp(ctx, id, record.Members, record.Rules) // If this fails, the rule stays unknown.
	}
}

func (s deletionSite) RuleHolders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) []peer.ID {
	return s.placement.Holders(ctx, dataset, rules)
}

func (s deletionSite) SearchHolders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID] {
	return s.transfer.Holders(ctx, name)
}

func (s deletionSite) ReadBack(
	ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part,
) (replica.Proof, error) {
	return s.transfer.ReadBack(ctx, name, site, parts, transfer.Requester{Group: s.access.DefaultGroup(name)})
}
