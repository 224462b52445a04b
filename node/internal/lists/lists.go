// Package lists puts each publication's list of files on several sites, so that the list outlives its author.
//
// Every member can work out a dataset's keepers: the sites that may read it, in an order that follows from the hash of
// the dataset's name and the site's key. A list gets to the first few keepers in two ways:
//
//   - The author offers it, over connections that the author opens. This works for an author that has no daemon or
//     that only dials out.
//   - A keeper that hears of a publication and has not been offered its list fetches it. This works for an author that
//     runs the first release, and for a keeper that was away or has only just joined.
//
// Both kinds of work are noted in the transaction that logs the publication, and so survive a crash. A keeper stores
// the list's pages and serves them like any holder. It does not fold them, and does not count as a copy.
package lists

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
)

// Copies is how many sites keep a list, beside its author.
const Copies = 3

// Mesh is what a Spreader needs to know of the other members.
type Mesh interface {
	// Members returns all present and past members.
	Members() []trust.Member
	// Member returns one of them.
	Member(id peer.ID) trust.Member
	// Readers returns a test of whether this site lets a member, or itself, have a dataset's lists.
	Readers(name catalog.Name) func(peer.ID) bool
	// MayDial reports whether this site's settings allow a connection to a member.
	MayDial(id peer.ID) bool
	// CatchUp exchanges a dataset's records with a member.
	CatchUp(ctx context.Context, id peer.ID, name catalog.Name) error
	// FetchLists fetches lists from any site that has them, and returns the publications whose lists are then here.
	FetchLists(ctx context.Context, name catalog.Name, publications []chunk.Hash) ([]chunk.Hash, error)
}

// Options configure a Spreader.
type Options struct {
	Host    *p2p.Host
	Mesh    Mesh
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Records *record.Log
	Log     *slog.Logger
}

// A Spreader is one node's part in spreading lists. It is safe for concurrent use.
type Spreader struct {
	Options
	wake wake.Signal

	mu sync.Mutex
	// sites caches the members that can keep lists. It is nil after the members have changed.
	sites []site
	// schedule has the datasets with work to do.
	schedule map[catalog.Name]attempt
	// absent has the sites that a dataset on the schedule waits for.
	absent map[peer.ID]bool
	// skipUntil has the sites that are not worth dialling for now, because they did not answer or are too old.
	skipUntil map[peer.ID]time.Time
	// rescanDue is set when keepers may have left the mesh.
	rescanDue bool
}

// New returns a Spreader, which does nothing by itself until [Spreader.Run].
func New(o Options) *Spreader {
	return &Spreader{
		Options:   o,
		wake:      wake.New(),
		schedule:  map[catalog.Name]attempt{},
		absent:    map[peer.ID]bool{},
		skipUntil: map[peer.ID]time.Time{},
		rescanDue: true,
	}
}
