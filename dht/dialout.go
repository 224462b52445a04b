package dht

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
)

// throughOthers stands in for the address of a site that only dials out. No transport dials it.
var throughOthers = multiaddr.StringCast("/p2p-circuit")

// An addressedHost always has an address to announce. The library silently drops a provider that
// has none, at the sender and again at the receiver, although such a site can be reached through
// the sites that it has dialled.
type addressedHost struct{ host.Host }

func (h addressedHost) Addrs() []multiaddr.Multiaddr {
	if addresses := h.Host.Addrs(); len(addresses) > 0 {
		return addresses
	}
	return []multiaddr.Multiaddr{throughOthers}
}
