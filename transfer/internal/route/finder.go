// Package route finds the holders of a dataset and the routes to them, and asks the holders everything but the contents
// of files. Nothing here knows about a running pull.
//
// A route is a [p2p.Route]: the sites from a neighbour of this site to a holder. A direct route has only the holder.
//
// The [Finder] is shared by all of a site's transfers. Each transfer starts a [Search], which collects routes to likely
// holders, and fetches blobs from them. A blob is a page of a manifest, or a branch of a file's tree of chunk hashes.
// [Finder.Tender] asks the sites on a route for a quote, and [TermsOf] sums a quote up as [Terms], by which routes are
// compared. [Finder.Locate] asks all holders what they have.
package route

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
)

// ErrNoHolder is the error for data that no reachable site has. It goes away by itself when a holder, or a route to
// one, comes back.
var ErrNoHolder = errors.New("no site that is online has it")

// Options configure a Finder.
type Options struct {
	Host    *p2p.Host
	Mesh    local.Mesh
	Names   local.Names
	Access  local.Access
	Files   *local.Files
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Routing *routing.Map
	Lanes   *lanes.Pool
	Log     *slog.Logger
}

// A Finder looks for holders and routes. It is safe for concurrent use.
type Finder struct {
	options Options
}

// NewFinder returns a finder.
func NewFinder(o Options) *Finder { return &Finder{options: o} }

// A Key stands for a route as the key of a map.
type Key string

// KeyOf returns the key of a route.
func KeyOf(path p2p.Route) (key Key) {
	for _, id := range path {
		key += Key(id)
	}
	return key
}

// IsPrefix reports whether the route long passes all the sites of the route short in order, and then goes further.
func IsPrefix(short, long p2p.Route) bool {
	return len(short) < len(long) && slices.Equal(short, long[:len(short)])
}
