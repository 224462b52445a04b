package local

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// Access checks members against the readers of a dataset.
type Access struct {
	Self peer.ID
	Site Site
}

// Check returns nil if all the given members may read a dataset.
func (a Access) Check(name catalog.Name, members ...peer.ID) error {
	for _, id := range members {
		if err := a.Site.MayRead(id, name); err != nil {
			return err
		}
	}
	return nil
}

// CheckSelf returns nil if this site may read a dataset.
func (a Access) CheckSelf(name catalog.Name) error { return a.Site.MayRead(a.Self, name) }

// CheckRoute returns nil if every site that would receive the data of a request may read the dataset. Those sites are
// the sender, the sites behind the sender and, if it is asked to relay, this site.
func (a Access) CheckRoute(sender peer.ID, header protocol.RouteHeader) error {
	if err := a.Check(header.Dataset, sender); err != nil {
		return err
	}
	if err := a.Check(header.Dataset, header.Behind...); err != nil {
		return err
	}
	if len(header.Ahead) > 0 {
		return a.CheckSelf(header.Dataset)
	}
	return nil
}

// CheckForward is a [p2p.ForwardCheck]. It lets this site forward a request only if both the sender and this site may
// read the dataset that the request is about.
func (a Access) CheckForward(sender peer.ID, encoded []byte) error {
	request, err := wire.Decode[protocol.ForwardedRequest](encoded)
	if err != nil {
		return err
	}
	return a.Check(request.Dataset, sender, a.Self)
}
