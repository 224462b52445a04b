package serve

import (
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// checkHeader validates the header of a request from sender, and removes from the header whatever the sender has no
// right to claim. It returns the transfer as this site's links are to see it.
func (s *Server) checkHeader(sender peer.ID, header *protocol.RouteHeader) (link.Work, error) {
	if self := s.options.Host.ID(); sender != self {
		ahead := slices.Concat(p2p.Route{self}, header.Ahead)
		behind := append(slices.Clip(header.Behind), sender)
		if err := ahead.Check(behind...); err != nil {
			return link.Work{}, err
		}
	}
	requester := &header.Requester
	if len(header.Dataset) > catalog.MaxName || len(requester.Job) > trust.MaxName {
		return link.Work{}, wire.ErrMalformed
	}

	if !s.options.Mesh.Member(sender).IsSite() {
		// A guest may ask only for itself, and may not raise its priority.
		requester.By = sender
		requester.Priority = min(requester.Priority, 0)
		header.Behind = nil
	}
	requester.By = cmp.Or(requester.By, sender)
	if !s.options.Mesh.MayCharge(requester.By, requester.Group, header.Dataset) {
		requester.Group = ""
	}

	return link.Work{
		ID:       requester.ID,
		Group:    requester.Group,
		Priority: int(requester.Priority),
		Since:    time.Now().Add(-requester.Age),
	}, nil
}

// accessRefusal returns nil if every site that would receive the data of a request may read the dataset.
func (s *Server) accessRefusal(sender peer.ID, header protocol.RouteHeader) *link.Refusal {
	if err := s.options.Access.CheckRoute(sender, header); err != nil {
		return s.options.Names.Refusal("refuses: %v", err)
	}
	return nil
}
