package route

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// A tender may take tenderTimeout, plus tenderTimeoutPerLink for each link. Each hop therefore gives up on the rest of
// the route a little sooner than the site before it does, and so the site next to a silent site can report its name.
const (
	tenderTimeout        = 2 * time.Second
	tenderTimeoutPerLink = time.Second
)

// Tender asks the sites on a route for a quote, and adds this site's end of the first link. Any failure is returned as
// a quote with a refusal.
func (f *Finder) Tender(
	ctx context.Context, path p2p.Route, header protocol.RouteHeader, work link.Work,
) protocol.Quote {
	ctx, cancel := context.WithTimeout(ctx, tenderTimeout+time.Duration(len(path))*tenderTimeoutPerLink)
	defer cancel()

	neighbour := path[0]
	header.Ahead = path[1:]
	quote, err := p2p.Call[protocol.Quote](ctx, f.options.Host, p2p.Route{neighbour}, protocol.Tender, header)
	if ctx.Err() != nil {
		err = errors.New("no answer")
	}
	if err != nil {
		return protocol.Quote{Refusal: f.options.Names.Unreachable(neighbour, err)}
	}

	quote = f.CompleteQuote(quote, path, work)
	if quote.Refusal == nil && quote.Holds {
		// Every site on the route dials now. Otherwise each would start only when the first span request reached it.
		f.options.Lanes.Warm(neighbour, link.MaxLanes)
	}
	return quote
}

// CompleteQuote validates a quote that has arrived over a route, and adds this site's end of the first link.
func (f *Finder) CompleteQuote(quote protocol.Quote, path p2p.Route, work link.Work) protocol.Quote {
	if quote.Refusal != nil {
		quote.Refusal.Reason = protocol.ClipReason(quote.Refusal.Reason)
		return quote
	}

	neighbour := path[0]
	invalid := func(leg link.Leg) bool { return !leg.Valid() }
	if len(quote.Legs) != len(path) || slices.ContainsFunc(quote.Legs, invalid) {
		return protocol.Quote{Refusal: f.options.Names.Unreachable(neighbour, wire.ErrMalformed)}
	}

	nearest := &quote.Legs[len(quote.Legs)-1]
	nearest.RTT = f.options.Host.Path(neighbour).RTT
	quote.Refusal = protocol.RefusalOf(f.options.Lanes.Link(neighbour).In.Quote(work, nearest))
	return quote
}
