package serve

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// AnswerTender is the handler of [protocol.Tender]. A holder quotes for its own link. A hop gets the quote for the rest
// of the route, and adds its link to the sender.
func (s *Server) AnswerTender(sender peer.ID, header protocol.RouteHeader) (protocol.Quote, error) {
	work, err := s.checkHeader(sender, &header)
	if err != nil {
		return protocol.Quote{}, err
	}
	return s.quote(sender, header, work), nil
}

// quote answers a tender whose header has been checked.
func (s *Server) quote(sender peer.ID, header protocol.RouteHeader, work link.Work) protocol.Quote {
	isHolder := len(header.Ahead) == 0
	var quote protocol.Quote
	if isHolder {
		quote = s.quoteAsHolder(sender, header)
	} else {
		quote = s.quoteAsHop(sender, header, work)
	}
	if quote.Refusal != nil {
		return quote
	}

	var leg link.Leg
	quote.Refusal = protocol.RefusalOf(s.options.Lanes.Link(sender).Out.Quote(work, &leg))
	if isHolder {
		leg.Wait += s.options.Files.TapeWait(header.Dataset)
	}
	quote.Legs = append(quote.Legs, leg)
	return quote
}

// quoteAsHolder starts the quote for a route that ends at this site.
func (s *Server) quoteAsHolder(sender peer.ID, header protocol.RouteHeader) protocol.Quote {
	quote := protocol.Quote{Holds: s.Holds(header.Dataset)}

	// A site that has not heard of the dataset cannot know its readers, but may soon have both. So it does not refuse
	// the tender. That gives nothing away, because access is checked again for every offer and every span.
	refusal := s.accessRefusal(sender, header)
	if refusal != nil && s.options.Catalog.Has(header.Dataset) {
		quote.Refusal = refusal
		return quote
	}

	// The tender came through hops, perhaps because the destination cannot dial this site. If this site can dial the
	// destination, the hops are not needed.
	if quote.Holds && len(header.Behind) > 0 {
		destination := header.Behind[0]
		if len(s.options.Mesh.Member(destination).Addresses) > 0 {
			s.options.Tasks.Go(func(ctx context.Context) { _ = s.options.Host.Reach(ctx, destination) })
		}
	}
	return quote
}

// quoteAsHop passes a tender on, and returns the quote for the part of the route that lies ahead of this site.
func (s *Server) quoteAsHop(sender peer.ID, header protocol.RouteHeader, work link.Work) protocol.Quote {
	if refusal := s.accessRefusal(sender, header); refusal != nil {
		return protocol.Quote{Refusal: refusal}
	}
	if refusal := s.options.Relay.Refusal(); refusal != nil {
		return protocol.Quote{Refusal: refusal}
	}

	quote := s.options.Tenderer.Tender(s.options.Tasks.Context(), header.Ahead, header.Forwarded(sender), work)
	quote.HopPulls = quote.HopPulls || s.options.Availability.Pulling(header.Dataset)
	return quote
}
