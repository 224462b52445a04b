// Package sched decides which route fetches which chunks, and how much work each route is given at a time. Facts go in
// and decisions come out: the caller does all the I/O, and passes in the time.
//
// A pull has one [Plan]. The pull adds work to the plan in [Section]s, and adds a [Route] for each way to a holder.
// Each route carries the holder's [Offer]s, which say what the holder can send. [Plan.Next] cuts a [Span], a run of
// chunks for one request, out of a section. [Plan.Received] records the chunks that arrive, and [Plan.EndSpan] puts the
// others back to be requested again.
//
// Two more decisions shape the plan. [Plan.Award] ranks the routes by price, so that a costly route fetches only the
// chunks that no better route offers. Each route's [Pace] measures its rate, and tunes its number of lanes and its
// budget, which is the number of bytes that may be requested from the route at one time.
package sched

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

const (
	// MaxSpan is the most chunks in a span.
	MaxSpan = 32768
	// MaxSpanFiles is the most files that the scheduler puts into a span.
	MaxSpanFiles = 256

	// A pull keeps at least 1/outstandingDivisor of its total bytes requested. Larger pulls then use larger spans, so
	// the number of spans, and of the offer updates that follow them, does not grow with the size of the pull. A swarm
	// has more routes to keep busy, and requests a larger fraction.
	outstandingDivisor      = 256
	swarmOutstandingDivisor = 24

	// A swarm divides the data into about swarmBlocks blocks of at most maxBlockChunks chunks. See [Plan.blockChunks].
	swarmBlocks    = 512
	maxBlockChunks = 4096

	// lookahead is how many sections the scheduler examines when it chooses a span.
	lookahead = 16
)

// A Tier is a coarse ranking of routes. A route is given only the chunks that no route of a better tier offers.
type Tier int

// The tiers, best first.
const (
	// Local is the tier of this site's own copies.
	Local Tier = iota
	// Remote is the tier of an ordinary route to another site.
	Remote
	// Suspect is the tier of a route that has sent damaged chunks.
	Suspect
)

// An Offer says which chunks of one page a holder can send.
type Offer struct {
	Page chunk.Hash `cbor:"1,keyasint"`
	// Have is the chunks that the holder can send now.
	Have ranges.Set `cbor:"2,keyasint,omitempty"`
	// Coming is the chunks that the holder is fetching itself, and so will soon have.
	Coming ranges.Set `cbor:"3,keyasint,omitempty"`
	// Taped is the chunks that the holder has on tape, and will recall on request.
	Taped ranges.Set `cbor:"4,keyasint,omitempty"`
}

// A Route is the scheduler's view of one way to one holder.
type Route struct {
	Tier Tier
	Pace

	rank     int                       // within the tier, as set by Award; zero is best
	offers   map[chunk.Hash]Offer      // by page
	excluded map[chunk.Hash]ranges.Set // by page; see Exclude
	load     int64                     // bytes that were requested and have not arrived
}

// SetOffer replaces the route's offer for one page.
func (r *Route) SetOffer(o Offer) {
	o.Have = o.Have.Subtract(r.excluded[o.Page])
	o.Taped = o.Taped.Subtract(r.excluded[o.Page])
	r.offers[o.Page] = o
}

// Exclude stops some chunks from ever being requested from this route, even if it offers them again.
func (r *Route) Exclude(page chunk.Hash, chunks ranges.Set) {
	r.excluded[page] = r.excluded[page].Union(chunks)

	offer := r.offers[page]
	offer.Page = page
	r.SetOffer(offer)
}

// ClearOffers forgets all the route's offers.
func (r *Route) ClearOffers() { clear(r.offers) }

// Load returns the bytes that were requested from the route and have not arrived.
func (r *Route) Load() int64 { return r.load }

// A Section is some chunks of one page. It is the unit in which work enters and leaves a plan.
type Section struct {
	Page *manifest.Page
	// Missing is the chunks that have not arrived.
	Missing ranges.Set

	unassigned ranges.Set // the missing chunks that are in no span
	spans      []*Span    // the spans that have not ended
}

// A Span is a run of consecutive chunks that has been requested from one route.
type Span struct {
	Section *Section
	Chunks  ranges.Range
	Route   *Route
	// Outstanding is the bytes of the span that have not arrived.
	Outstanding int64
	// Duplicate is set if the span repeats chunks of an earlier span that is late.
	Duplicate bool

	start    time.Time
	overlaps bool // another span has the same chunks, so this span must not be duplicated
}

// A Plan holds the sections that a pull is working on, and the routes that can fetch them. It is not safe for
// concurrent use.
type Plan struct {
	// Swarm is set when other sites are fetching the same chunks. Each site then picks chunks at random, so that the
	// sites have different chunks to offer each other.
	Swarm bool

	random   *rand.Rand
	routes   []*Route
	sections []*Section

	missingChunks int64 // in the sections
	missingBytes  int64
	totalBytes    int64 // in the whole pull, including sections that have not been added yet
	receivedBytes int64
}

// NewPlan returns an empty plan for a pull of about totalBytes.
func NewPlan(totalBytes int64, random *rand.Rand) *Plan {
	return &Plan{totalBytes: totalBytes, random: random}
}

// Left returns how many bytes the whole pull still expects.
func (p *Plan) Left() int64 { return max(p.missingBytes, p.totalBytes-p.receivedBytes) }

// Rebalance decides how many bytes the pull should keep requested, and returns the horizon: the time that the routes
// together take to deliver those bytes. Every route is then given a horizon's worth of work at its own rate.
func (p *Plan) Rebalance() (horizon time.Duration) {
	var rate float64
	inUse := 0
	for _, r := range p.routes {
		rate += r.peak
		if r.peak > 0 {
			inUse++
		}
	}

	outstanding := p.totalBytes / outstandingDivisor
	if p.Swarm {
		outstanding = p.totalBytes / swarmOutstandingDivisor
	}
	outstanding = min(outstanding, p.Left()/2)
	if rate > 0 {
		seconds := min(float64(outstanding)/rate, maxHorizon.Seconds())
		horizon = time.Duration(seconds * float64(time.Second))
	}

	for _, r := range p.routes {
		r.horizon = horizon
		r.otherRoutes = max(inUse-1, 0)
	}
	return horizon
}

// blockChunks returns the number of chunks to which spans are aligned. All sites that pull the same data compute the
// same number, which keeps their offers from fragmenting into ever smaller ranges.
func (p *Plan) blockChunks() int64 {
	if !p.Swarm {
		return 1
	}
	powerOfTwo := int64(1) << bits.Len64(uint64(p.totalBytes/chunk.Size/swarmBlocks/2))
	return min(powerOfTwo, maxBlockChunks)
}

// Budget returns how many bytes may be requested from a route at one time.
func (p *Plan) Budget(r *Route) int64 { return max(r.budget(), 2*p.blockChunks()*chunk.Size) }

// SpanBytes returns the size of a route's next span. Spans shrink towards the end of the pull, so that all lanes finish
// together.
func (p *Plan) SpanBytes(r *Route) int64 {
	spansAtOnce := int64(2 * (1 + r.Hops) * r.Lanes)
	size := max(min(r.budget(), p.Left()/2)/spansAtOnce, minSpanBytes)
	if block := p.blockChunks(); block > 1 {
		return max(size, block*chunk.Size)
	}
	return size
}

// OfferingRoutes counts the routes whose holders have, or are fetching, any chunk.
func (p *Plan) OfferingRoutes() (n int) {
	for _, r := range p.routes {
		for _, offer := range r.offers {
			if len(offer.Have)+len(offer.Coming) > 0 {
				n++
				break
			}
		}
	}
	return n
}

// AddRoute adds a route that offers nothing yet.
func (p *Plan) AddRoute(tier Tier) *Route {
	r := &Route{Tier: tier, offers: map[chunk.Hash]Offer{}, excluded: map[chunk.Hash]ranges.Set{}}
	p.routes = append(p.routes, r)
	return r
}

// RemoveRoute removes a route, which must have no open span.
func (p *Plan) RemoveRoute(r *Route) {
	p.routes = slices.DeleteFunc(p.routes, func(other *Route) bool { return other == r })
}

// AddSection adds some chunks of a page to the work.
func (p *Plan) AddSection(page *manifest.Page, chunks ranges.Set) *Section {
	s := &Section{Page: page, Missing: chunks, unassigned: chunks}
	p.sections = append(p.sections, s)
	p.missingChunks += chunks.Len()
	p.missingBytes += s.bytes(chunks)
	return s
}

// bytes returns the size of some chunks of the section's page.
func (s *Section) bytes(chunks ranges.Set) (total int64) {
	for _, run := range chunks {
		total += s.Page.Bytes(run)
	}
	return total
}

// Size returns the number of unfinished sections, and the chunks and bytes that they still lack.
func (p *Plan) Size() (sections int, chunks, bytes int64) {
	return len(p.sections), p.missingChunks, p.missingBytes
}

// Received records that some chunks of a span have arrived, and reports whether they completed the span's section.
func (p *Plan) Received(span *Span, chunks ranges.Set) bool {
	s := span.Section
	chunks = chunks.Intersect(s.Missing)
	bytes := s.bytes(chunks)

	p.missingChunks -= chunks.Len()
	p.missingBytes -= bytes
	p.receivedBytes += bytes
	span.Outstanding -= bytes
	span.Route.load -= bytes
	s.Missing = s.Missing.Subtract(chunks)
	s.unassigned = s.unassigned.Subtract(chunks)

	if len(chunks) == 0 || len(s.Missing) > 0 {
		return false
	}
	p.sections = slices.DeleteFunc(p.sections, func(other *Section) bool { return other == s })
	return true
}

// EndSpan closes a span. The chunks that did not arrive can be requested again, unless another span has them too.
func (p *Plan) EndSpan(span *Span) {
	s := span.Section
	span.Route.load -= span.Outstanding
	s.spans = slices.DeleteFunc(s.spans, func(other *Span) bool { return other == span })

	undelivered := s.Missing.Intersect(ranges.Of(span.Chunks))
	for _, other := range s.spans {
		rest := undelivered.Subtract(ranges.Of(other.Chunks))
		if rest.Len() < undelivered.Len() {
			undelivered = rest
			other.overlaps = false
		}
	}
	s.unassigned = s.unassigned.Union(undelivered)
}

// Abandon removes all sections from the plan, and returns them. No span may be open.
func (p *Plan) Abandon() []*Section {
	sections := p.sections
	p.sections = nil
	p.missingChunks = 0
	p.missingBytes = 0
	return sections
}

// Requested returns the chunks of a page that have been requested and have not arrived.
func (p *Plan) Requested(page chunk.Hash) (requested ranges.Set) {
	for _, s := range p.sections {
		if s.Page.ID == page && len(s.spans) > 0 {
			requested = requested.Union(s.Missing.Subtract(s.unassigned))
		}
	}
	return requested
}

// OffersMissing reports whether a route offers some missing chunk.
func (p *Plan) OffersMissing(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool {
		return len(s.Missing.Intersect(r.offers[s.Page.ID].Have)) > 0
	})
}

// WillOfferMissing reports whether a route's holder is itself fetching some missing chunk.
func (p *Plan) WillOfferMissing(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool {
		return len(s.Missing.Intersect(r.offers[s.Page.ID].Coming)) > 0
	})
}

// Useful reports whether a route offers some missing chunk that no better route offers.
func (p *Plan) Useful(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool { return len(p.assignable(r, s, s.Missing)) > 0 })
}

// assignable narrows chunks to the ones that route r offers and no better route offers.
func (p *Plan) assignable(r *Route, s *Section, chunks ranges.Set) ranges.Set {
	if len(chunks) == 0 {
		return nil
	}
	chunks = chunks.Intersect(r.offers[s.Page.ID].Have)
	for _, other := range p.routes {
		if other.outranks(r) && len(chunks) > 0 {
			chunks = chunks.Subtract(other.offers[s.Page.ID].Have)
		}
	}
	return chunks
}

// ToRecall returns, by page, the missing chunks that route r should recall from tape. These are the chunks that r has
// on tape or is recalling already, and that no other route offers from disk. Suspect routes do not count.
func (p *Plan) ToRecall(r *Route, recalling map[chunk.Hash]ranges.Set) map[chunk.Hash]ranges.Set {
	wanted := map[chunk.Hash]ranges.Set{}
	for _, s := range p.sections {
		page := s.Page.ID
		taped := r.offers[page].Taped.Union(recalling[page])
		chunks := s.Missing.Intersect(taped).Subtract(r.excluded[page])
		for _, other := range p.routes {
			if other != r && other.Tier != Suspect {
				chunks = chunks.Subtract(other.offers[page].Have)
			}
		}
		if len(chunks) > 0 {
			wanted[page] = wanted[page].Union(chunks)
		}
	}
	return wanted
}
