package dht

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
)

// placeholderAddress stands in for the address of a site that only dials out. No transport dials it.
var placeholderAddress = multiaddr.StringCast("/p2p-circuit")

// An addressedHost is a host that always has an address to announce. The library silently drops the announcements of
// a peer that has no address, although a ferry site without one can be reached through the sites that it has dialled.
type addressedHost struct{ host.Host }

func (h addressedHost) Addrs() []multiaddr.Multiaddr {
	if addresses := h.Host.Addrs(); len(addresses) > 0 {
		return addresses
	}
	return []multiaddr.Multiaddr{placeholderAddress}
}
