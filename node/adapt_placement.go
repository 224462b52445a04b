package node

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// The adapters in this file serve the services that count copies across the mesh. adapt_storage.go explains adapters.

// placementSite implements [placement.Site].
type placementSite struct{ *services }

func (s placementSite) Dropping(name catalog.Name) bool { return s.leases.Deleting(name) }
func (s placementSite) Readers(name catalog.Name) func(peer.ID) bool {
	return s.access.ReaderTest(name)
}
func (s placementSite) Storage(name catalog.Name) replica.Storage { return s.copies.Storage(name) }

func (s placementSite) Report(name catalog.Name, assigned decide.SiteReport) decide.SiteReport {
	return s.reports.Complete(name, assigned)
}

func (s placementSite) AssignmentChanged(name catalog.Name, lacking int64) {
	s.quota.Expect(name, lacking)
	s.on.assignmentChanged.fire(name)
}

func (s placementSite) Offline() error {
	if s.ledger.Self().IsSite() && s.root.Online() != nil {
		return errors.New("has its storage root offline")
	}
	return nil
}

func (s placementSite) Resolve(ctx context.Context, name catalog.Name) error {
	return s.transfer.Resolve(ctx, name)
}

func (s placementSite) Compare(ctx context.Context, site peer.ID, q sharing.Question) decide.Comparison {
	return s.sharing.Compare(ctx, site, q)
}

func (s placementSite) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	return s.peers.Open(ctx, id, proto)
}

// riskSite implements [risk.Site].
type riskSite struct{ *services }

func (s riskSite) HasHeld(name catalog.Name) bool      { return s.copies.HasHeld(name) }
func (s riskSite) RootOwner(name catalog.Name) peer.ID { return s.root.OtherOwner(name) }

func (s riskSite) Held(name catalog.Name) func(catalogdb.Part) (onDisk, onTape ranges.Set) {
	return s.reports.HeldChunks(name)
}

func (s riskSite) Sites() (sites []peer.ID) {
	for _, member := range s.ledger.ActiveMembers() {
		if member.IsSite() {
			sites = append(sites, member.Subject)
		}
	}
	return sites
}

func (s riskSite) Announced(ctx context.Context, name catalog.Name, limit int) iter.Seq[peer.ID] {
	return s.dht.Holders(ctx, name, limit)
}

func (s riskSite) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	return s.peers.Open(ctx, id, proto)
}

// concerns reports whether the site has published a dataset, is meant to hold it, holds it, or has lost files of it.
func (s riskSite) concerns(name catalog.Name) bool {
	if slices.Contains(s.catalog.Authors(name), s.host.ID()) || len(s.placement.Assignments(name)) > 0 {
		return true
	}
	if s.scheduler.NeedsOnDisk(name) || s.archive.Has(name) {
		return true
	}
	if !s.copies.HasHeld(name) {
		return false
	}

	// A database that cannot be read has its own alarm.
	holds, _ := kv.Any(s.copies.Holdings(name))
	lost, _ := kv.Any(s.copies.BadCopies(name))
	return holds || lost
}
