// Package lists puts each publication's list of files on several sites, so that the list outlives its author.
//
// Every member can work out a dataset's list holders: the sites that may read the dataset, ordered by a hash of the
// dataset's name and the site's key. A [Spreader] gets a list to the first few list holders in two ways:
//
//   - The author offers the list, over connections that the author opens. This works for an author that has no daemon
//     or that only dials out.
//   - A list holder that hears of a publication, and has not been offered its list, fetches the list. This works for an
//     author that runs the first release, and for a list holder that was offline or has only just joined.
//
// Both kinds of work are stored as tasks in the transaction that logs the publication, and so survive a crash. A list
// holder stores the list's pages and serves them as a holder would. It does not fold them, and has no copy of the
// files.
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

// Copies is how many sites keep a list, in addition to the list's author.
const Copies = 3

// Mesh is how a Spreader learns about the other members, and talks to them.
type Mesh interface {
	// Members returns all present and past members.
	Members() []trust.Member
	// Member returns the member with the given ID.
	Member(id peer.ID) trust.Member
	// Readers returns a function that reports whether a member, which may be this site, may have a dataset's lists.
	Readers(name catalog.Name) func(peer.ID) bool
	// MayDial reports whether this site's settings allow a connection to a member.
	MayDial(id peer.ID) bool
	// CatchUp exchanges a dataset's records with a member.
	CatchUp(ctx context.Context, id peer.ID, name catalog.Name) error
	// FetchLists fetches lists from any site that has them. It returns the publications whose lists are now stored.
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

// A Spreader offers, fetches and stores lists of files for one node. It is safe for concurrent use.
type Spreader struct {
	Options
	wake wake.Signal

	mu sync.Mutex
	// sites caches the members that can keep lists. It is nil after the members have changed.
	sites []site
	// schedule has the next attempt for each dataset that has tasks.
	schedule map[catalog.Name]attempt
	// absent has the offline sites that some task is waiting for.
	absent map[peer.ID]bool
	// skipUntil says until when each site gets no offers, because it did not answer or runs too old a release.
	skipUntil map[peer.ID]time.Time
	// rescanDue is set at the start and after a revocation, when this site may have become a list holder of more lists.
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
