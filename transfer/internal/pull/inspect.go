package pull

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// A Quote describes one route that a transfer has used or considered. It is stored with jobs. It must have the same
// fields as node.Quote, to which it is converted.
type Quote struct {
	// Route names the sites from the holder to this site.
	Route []string `cbor:"1,keyasint"`
	// Seconds is the price of the remaining work over this route. It includes WaitSeconds, the time in queues and for
	// tape, and CostSeconds, the penalty that operators have set.
	Seconds     float64 `cbor:"2,keyasint,omitempty"`
	WaitSeconds float64 `cbor:"3,keyasint,omitempty"`
	CostSeconds float64 `cbor:"4,keyasint,omitempty"`
	// Rate is in bytes a second. Unless Measured is set, it is a guess.
	Rate     float64 `cbor:"5,keyasint,omitempty"`
	Measured bool    `cbor:"6,keyasint,omitempty"`
	// Won is set if the route is in use, and Bytes is how much it has delivered.
	Won   bool  `cbor:"7,keyasint,omitempty"`
	Bytes int64 `cbor:"8,keyasint,omitempty"`
	// Note says why the route is not in use.
	Note string `cbor:"9,keyasint,omitempty"`
}

// An Inspection has the details of a transfer that are too costly to keep up to date in its [Progress].
type Inspection struct {
	// Quotes has the routes in use first.
	Quotes []Quote
	// Moving has, by page, the chunks that have been requested and have not arrived.
	Moving map[chunk.Hash]ranges.Set
}

// requestInspection has the pull's goroutine inspect the pull. Other goroutines call it. ok is false if the pull has
// ended.
func (p *pull) requestInspection() (_ Inspection, ok bool) {
	result := make(chan Inspection, 1)
	p.post(func() { result <- p.inspect() })
	return receiveFrom(p.ctx, result)
}

func (p *pull) inspect() Inspection {
	inspection := Inspection{Quotes: p.quotes(), Moving: map[chunk.Hash]ranges.Set{}}
	for _, s := range p.sections {
		inspection.Moving[s.page.ID] = p.plan.Requested(s.page.ID)
	}
	return inspection
}

// quotes describes the pull's sources, and the routes that were quoted recently and not used.
func (p *pull) quotes() (quotes []Quote) {
	now := time.Now()
	for _, s := range p.sources {
		if s.holds && !s.local {
			quotes = append(quotes, s.describe(now))
		}
	}
	for _, b := range p.router.bids {
		if p.sourceAt(b.path) == nil {
			quotes = append(quotes, p.describeUnusedBid(b))
		}
	}

	slices.SortStableFunc(quotes, func(a, b Quote) int {
		return cmp.Or(sched.TrueFirst(a.Won, b.Won), cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Seconds, b.Seconds))
	})
	return quotes
}

func (s *source) describe(now time.Time) Quote {
	terms := s.terms
	if s.route.Measured() {
		terms.Rate = s.route.Rate()
		terms.Measured = true
	}

	quote := s.pull.describeTerms(s.path, terms)
	quote.Bytes = s.fetched
	quote.Note = s.whyUnused(now)
	quote.Won = quote.Note == ""
	return quote
}

func (p *pull) describeUnusedBid(b bid) Quote {
	if b.refusal != nil {
		return Quote{Route: p.options.Names.Sites(b.path), Note: b.refusal.Reason}
	}

	quote := p.describeTerms(b.path, b.terms)
	if b.hopPulls {
		quote.Note = "a site on the way is fetching the dataset itself"
	} else {
		quote.Note = cmp.Or(p.router.extraRoutes[route.KeyOf(b.path)], "another route is better")
	}
	return quote
}

func (p *pull) describeTerms(path p2p.Route, t route.Terms) Quote {
	quote := Quote{
		Route:       p.options.Names.Sites(path),
		WaitSeconds: t.Wait.Seconds(),
		CostSeconds: t.Cost.Seconds(),
		Rate:        t.Rate,
		Measured:    t.Measured,
	}
	if t.Rate > 0 {
		quote.Seconds = t.Price(cmp.Or(p.plan.Left(), p.bytes)) // For a finished pull, give the price of all its work.
	}
	return quote
}

// whyUnused says why a source is not in use, or returns "" if it is. The text is shown beside the route's name.
func (s *source) whyUnused(now time.Time) string {
	switch {
	case !s.up() && s.trouble != nil:
		return s.trouble.Error()
	case s.draining:
		return cmp.Or(s.pull.router.extraRoutes[route.KeyOf(s.path)], "a shorter route is in use")
	case s.busy:
		return "it is busy with others"
	case s.stalled(now):
		return "it has stalled"
	case s.recalling():
		return ""
	case len(s.badChunks) > 0:
		return "it has sent damaged bytes"
	case !s.route.Won() && !s.terms.Preferred:
		return "other sources are preferred"
	case !s.route.Won():
		return "it costs more than it would save"
	case s.fetched == 0 && s.openSpans() == 0 && !s.pull.plan.OffersMissing(s.route):
		return "it was not needed, or has none of the missing files"
	default:
		return ""
	}
}
