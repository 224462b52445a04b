package sitetest

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
)

// ErrDenied is the error of [Site.MayRead] for a member that has been denied.
var ErrDenied = errors.New("not a reader")

// Deny stops this site from letting another site read any dataset.
func (s *Site) Deny(other *Site) { s.denied.Store(other.ID, true) }

// MayRead lets every member read, unless it has been denied.
func (s *Site) MayRead(id peer.ID, _ catalog.Name) error {
	if _, denied := s.denied.Load(id); denied {
		return ErrDenied
	}
	return nil
}

// Restricted reports that no dataset is restricted.
func (*Site) Restricted(catalog.Name) bool { return false }

// Reserve grants all the room that is asked for.
func (*Site) Reserve(_ context.Context, _ catalog.Name, bytes int64, _ bool) (int64, func(), error) {
	return bytes, func() {}, nil
}

// Used does nothing.
func (*Site) Used(catalog.Name) {}

// Coming lets every file in.
func (*Site) Coming(context.Context, catalog.Name, manifest.Item) error { return nil }

// Candidates suggests every site of the mesh.
func (s *Site) Candidates(_ context.Context, _ catalog.Name, _ int, found func(peer.ID)) {
	for _, site := range s.mesh.sites {
		found(site.ID)
	}
}

// ListHolders returns no site.
func (*Site) ListHolders(catalog.Name) []peer.ID { return nil }

// Member returns a site of the mesh, or else a guest with no name.
func (s *Site) Member(id peer.ID) trust.Member {
	member, known := s.mesh.roster.Member(id)
	if !known {
		member.Role = trust.Guest
	}
	return member
}

// MayCharge lets no member use a group's share.
func (*Site) MayCharge(peer.ID, string, catalog.Name) bool { return false }

// Reopened does nothing.
func (*Site) Reopened() {}

// NoTape is the archive of a site that has no tape.
type NoTape struct{}

// Has returns false.
func (NoTape) Has(catalog.Name) bool { return false }

// Taped returns no chunks.
func (NoTape) Taped(catalog.Name, chunk.Hash) ranges.Set { return nil }

// Offer returns no chunks.
func (NoTape) Offer(catalog.Name, chunk.Hash) (taped, ready ranges.Set) { return nil, nil }

// Open fails.
func (NoTape) Open(catalog.Name, chunk.Hash) (disk.File, error) { return nil, os.ErrNotExist }

// Recall fails for all the parts.
func (NoTape) Recall(_ catalog.Name, parts []catalogdb.Part) ([]catalogdb.Part, error) {
	return parts, os.ErrNotExist
}

// Wait returns zero.
func (NoTape) Wait() time.Duration { return 0 }

// rosterMembers is a [p2p.Members] for hosts that share one roster, and so need show no certificates.
type rosterMembers struct{ *trust.Roster }

func (rosterMembers) Credentials() [][]byte                { return [][]byte{[]byte("see the roster")} }
func (m rosterMembers) Admit(id peer.ID, _ [][]byte) error { return m.CheckMember(id) }

// quietSite is a [replica.Site] that allows everything, and ignores every event.
type quietSite struct{}

func (quietSite) Reserve(context.Context, catalog.Name, int64) (func(), error) { return func() {}, nil }

func (quietSite) Fetch(catalog.Name) catalogdb.Fetch {
	return func(context.Context, []manifest.Blob, func(chunk.Hash, []byte) error) error {
		return errors.New("this site fetches no blobs")
	}
}

func (quietSite) Arrived(context.Context, catalog.Name, []manifest.Item) []error { return nil }

func (quietSite) Changed(catalog.Name, ...chunk.Hash) {}
func (quietSite) CopiesGained(catalog.Name)           {}
func (quietSite) Lost(replica.BadCopy)                {}
func (quietSite) CopiesOffline(catalog.Name)          {}
func (quietSite) NeedsRecovery()                      {}
