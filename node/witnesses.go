package node

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/witness"
)

// holderLookupTimeout bounds a search of the DHT for sites that may be down, whose dials it would otherwise wait for.
const holderLookupTimeout = 5 * time.Second

func newWitnesses(n *Node) *witness.Panel {
	// Sites that are down are still named by their announcements, and by this site's memory of the rules.
	holders := func(ctx context.Context, name catalog.Name) []peer.ID {
		ctx, cancel := context.WithTimeout(ctx, holderLookupTimeout)
		defer cancel()
		return slices.AppendSeq(n.placement.Keepers(name), n.dht.Holders(ctx, name, 0))
	}
	return &witness.Panel{
		Host: n.host, Routing: n.routing, Gossip: n.gossip, Roster: n.ledger.Roster, Catalog: n.catalog, Rules: n.rules,
		Readers: n.readers, Holders: holders,
	}
}
