package node

import (
	"cmp"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// Several nodes may serve and fill one storage root on a shared file system. It is still one copy, so only the node
// that its marker names answers for it: the others take no rules, give no leases and delete nothing.

// lodging returns an error if this node's root, or the folder where it has a dataset, is another node's.
func (n *Node) lodging(name catalog.Name) error {
	folder := ""
	if name != "" {
		folder = n.copies.Folder(name)
	}
	if owner := posix.OwnerOf(n.root.Disk, cmp.Or(folder, n.root.Path)); owner != "" && owner != n.root.Owner {
		id, _ := peer.Decode(owner) // a marker that is damaged names no member
		return fmt.Errorf("shares the storage root of %s", cmp.Or(n.ledger.Name(id), owner))
	}
	return nil
}

// inherit takes over a root whose node has been revoked.
func (n *Node) inherit() {
	id, _ := peer.Decode(posix.OwnerOf(n.root.Disk, n.root.Path))
	if owner, _ := n.ledger.Member(id); owner.Revoked && id != n.host.ID() && n.root.Online() == nil {
		if err := n.root.Claim(); err != nil {
			n.options.Logger.Warn("cannot take over the storage root", "from", owner.Name, "reason", err)
		}
	}
}
