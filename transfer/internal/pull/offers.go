package pull

import (
	"context"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// loadLocalOffer gives the plan this site's own offer for a page. It is for the local source only.
func (s *source) loadLocalOffer(page chunk.Hash) {
	p := s.pull
	offer, _ := p.options.Files.Offer(p.dataset, page, p.past) // If this fails, other sources can still serve.
	s.route.SetOffer(offer)
	if len(offer.Taped) > 0 {
		s.taped = true
		s.holds = true
	}
	s.needsDispatch = true
}

// followOffers subscribes to the holder's offers, and posts each update to the pull until the stream fails or ctx ends.
// It runs in a goroutine of its own.
func (s *source) followOffers(ctx context.Context) error {
	p := s.pull
	stream, err := p.options.Host.OpenRoute(ctx, s.path, protocol.Offers)
	if err != nil {
		return err
	}
	defer stream.Close()

	request := s.offersRequest()
	if err := wire.Send(stream, request); err != nil {
		return err
	}

	expectQuote := request.Requester != nil
	for {
		update, err := wire.Receive[protocol.OffersUpdate](stream)
		if err != nil {
			return err
		}
		hasQuote := update.Quote != nil
		if hasQuote != expectQuote || slices.ContainsFunc(update.Offers, isMalformed) {
			return wire.ErrMalformed
		}
		expectQuote = false

		if !update.More {
			stream.Timeout = 0 // From now on, silence only means that nothing has changed.
		}
		for _, id := range update.Pullers[:min(len(update.Pullers), protocol.MaxPullers)] {
			p.search.Suggest(id)
		}
		p.post(func() {
			if hasQuote && ctx.Err() == nil {
				s.applyQuote(p.options.Finder.CompleteQuote(*update.Quote, s.path, p.work))
			}
			if ctx.Err() == nil && !s.draining { // The quote may have taken the source down.
				s.applyUpdate(update)
			}
		})
	}
}

// offersRequest returns the request that subscribes to the holder's offers. Any goroutine may call it.
func (s *source) offersRequest() protocol.OffersRequest {
	p := s.pull
	request := protocol.OffersRequest{Dataset: p.dataset, Past: p.past}
	if s.path.Direct() { // A route through hops has had its tender already.
		request.Requester = new(p.header().Requester)
		request.Shares = p.offer != nil
	}
	if len(p.pages) <= protocol.MaxIDs {
		request.Pages = p.pages
	}
	return request
}

func isMalformed(o sched.Offer) bool { return !o.Have.Valid() || !o.Coming.Valid() || !o.Taped.Valid() }

// applyQuote sets the source's terms from a quote, or fails the source if the route is refused.
func (s *source) applyQuote(quote protocol.Quote) {
	s.holds = s.holds || quote.Holds
	b := s.pull.bidFor(s.path, quote)
	if b.refusal != nil {
		s.fail(s.ctx, b.refusal)
		return
	}

	if protocol.RefusalOf(s.trouble) != nil {
		s.trouble = nil // The earlier refusal has been lifted.
	}
	s.setTerms(b.terms)
}

func (s *source) setTerms(t route.Terms) {
	s.terms = t
	s.quoted = true
	if !s.path.Direct() {
		s.route.Pace = sched.Pace{RTT: t.RTT, Hops: t.Hops, Lanes: lanes.InitialCount(t.LongestRTT)}
	}
	s.applyLimits()
}

// applyUpdate gives the plan the holder's new offers.
func (s *source) applyUpdate(update protocol.OffersUpdate) {
	p := s.pull
	for _, offer := range update.Offers {
		if p.wantedPages[offer.Page] {
			s.route.SetOffer(offer)
			s.holds = s.holds || len(offer.Have)+len(offer.Taped) > 0
			s.taped = s.taped || len(offer.Taped) > 0
		}
	}
	s.needsDispatch = true
	s.rivals = max(s.rivals, len(update.Pullers))
	if p.offer != nil && s.path.Direct() && (update.Pulling || len(update.Pullers) > 0) {
		p.plan.Swarm = true
	}
	if update.More {
		return
	}

	s.pulling = update.Pulling
	s.busy = update.Busy
	if !s.answered {
		s.answered = true
		now := time.Now()
		p.rankSources(now)
		p.reroute(now)
	}
}
