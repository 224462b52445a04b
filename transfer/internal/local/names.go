package local

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// Names names members and routes in messages.
type Names struct {
	Self peer.ID
	Mesh Mesh
}

// Of returns a member's name, or its ID if it has no name.
func (n Names) Of(id peer.ID) string { return cmp.Or(n.Mesh.Member(id).Name, id.String()) }

// Own returns this site's name.
func (n Names) Own() string { return n.Of(n.Self) }

// Sites returns the names on a route in the order in which data flows: the holder first, and this site last.
func (n Names) Sites(path p2p.Route) (names []string) {
	for _, id := range slices.Backward(path) {
		names = append(names, n.Of(id))
	}
	return append(names, n.Own())
}

// Route describes a route as "holder", or as "holder via hop and hop".
func (n Names) Route(path p2p.Route) string {
	names := n.Sites(path)
	if path.Direct() {
		return names[0]
	}
	return names[0] + " via " + strings.Join(names[1:len(path)], " and ")
}

// Refusal returns a refusal whose reason is this site's name followed by the formatted text. Refusals travel to other
// sites, so they must name the site that they are about.
func (n Names) Refusal(format string, args ...any) *link.Refusal {
	return &link.Refusal{Reason: n.Own() + " " + fmt.Sprintf(format, args...)}
}

// Unreachable returns the refusal that says that this site has failed to talk to a neighbour.
func (n Names) Unreachable(neighbour peer.ID, cause error) *link.Refusal {
	return n.Refusal("cannot get through to %s (%v)", n.Of(neighbour), protocol.Simplify(cause))
}
