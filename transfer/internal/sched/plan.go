// Package sched decides which route fetches which span, and how hard each route is driven. Facts
// go in and decisions come out; the caller does the I/O and tells the time.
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
	// MaxSpanFiles is the most files that a span is given.
	MaxSpanFiles = 256
	// A pull has at least this part of all its bytes asked for, so that the number of spans, and
	// of the offers that follow them, does not grow with its size. A swarm has more routes to fill.
	stakeAlone, stakeInSwarm = 256, 24
	// A swarm trades in about so many blocks, of up to so many chunks each.
	swarmBlocks, maxBlock = 512, 4096
	// lookahead is how many sections are searched for a chunk that no other puller has.
	lookahead = 16
)

// A Standing says how gladly a route is used. It gets only chunks that no better one offers.
type Standing int

// The standings, best first.
const (
	Local Standing = iota
	Sound
	Suspect // has sent bad bytes
)

// An Offer is what a holder has of one page, and what it is fetching itself.
type Offer struct {
	Page   chunk.Hash `cbor:"1,keyasint"`
	Have   ranges.Set `cbor:"2,keyasint,omitempty"`
	Coming ranges.Set `cbor:"3,keyasint,omitempty"`
	// Taped is on its tape, and comes to be had if that is asked for.
	Taped ranges.Set `cbor:"4,keyasint,omitempty"`
}

// A Route is a way to get chunks.
type Route struct {
	Standing Standing
	Pace

	rank    int // within its standing, as awarded; zero is best
	offers  map[chunk.Hash]Offer
	refused map[chunk.Hash]ranges.Set
	load    int64 // bytes asked for and still to come
}

// Offer replaces what the route has of a page.
func (r *Route) Offer(o Offer) {
	o.Have, o.Taped = o.Have.Subtract(r.refused[o.Page]), o.Taped.Subtract(r.refused[o.Page])
	r.offers[o.Page] = o
}

// Refuse withdraws chunks for good, whatever the route offers later.
func (r *Route) Refuse(page chunk.Hash, chunks ranges.Set) {
	r.refused[page] = r.refused[page].Union(chunks)
	o := r.offers[page]
	o.Page = page
	r.Offer(o)
}

// Withdraw forgets all the route's offers.
func (r *Route) Withdraw() { clear(r.offers) }

// Load returns the bytes that the route owes.
func (r *Route) Load() int64 { return r.load }

// A Section is some chunks of one page: the unit in which work enters and leaves a plan.
type Section struct {
	Page *manifest.Page
	// Undone is the chunks that have not arrived.
	Undone ranges.Set

	todo  ranges.Set // undone, and in no span
	spans []*Span
}

// A Span is a run of chunks that one route has been asked for.
type Span struct {
	Section *Section
	Chunks  ranges.Range
	Route   *Route
	// Owed is the bytes still to come.
	Owed int64
	// Again is set if another span had been asked for the same chunks.
	Again bool

	start   time.Time
	doubled bool
}

// A Plan is the window of work that a pull has open.
type Plan struct {
	// Swarm is set when others fetch the same chunks, who then gain from each taking different ones.
	Swarm bool

	random     *rand.Rand
	routes     []*Route
	sections   []*Section
	chunks     int64 // undone
	bytes      int64
	total, got int64 // bytes, of the whole pull
}

// NewPlan returns an empty plan for a pull of about so many bytes.
func NewPlan(total int64, random *rand.Rand) *Plan { return &Plan{total: total, random: random} }

// Left returns how many bytes the whole pull still expects.
func (p *Plan) Left() int64 { return max(p.bytes, p.total-p.got) }

// Rebalance shares out among the routes, by their rates, what the pull should have asked for at
// any time. It returns how long that takes to arrive.
func (p *Plan) Rebalance() (horizon time.Duration) {
	var rate float64
	inUse := 0
	for _, r := range p.routes {
		rate += r.peak
		if r.peak > 0 {
			inUse++
		}
	}
	stake := p.total / stakeAlone
	if p.Swarm {
		stake = p.total / stakeInSwarm
	}
	if rate > 0 {
		horizon = time.Duration(min(float64(min(stake, p.Left()/2))/rate, maxHorizon.Seconds()) * float64(time.Second))
	}
	for _, r := range p.routes {
		r.horizon, r.fellows = horizon, max(inUse-1, 0)
	}
	return horizon
}

// block returns the chunks of which spans are made. All who pull the same data arrive at the same
// number, so that what they offer each other does not crumble into ever smaller runs.
func (p *Plan) block() int64 {
	if !p.Swarm {
		return 1
	}
	return min(int64(1)<<bits.Len64(uint64(p.total/chunk.Size/swarmBlocks/2)), maxBlock)
}

// Budget returns how many bytes a route should owe.
func (p *Plan) Budget(r *Route) int64 { return max(r.budget(), 2*p.block()*chunk.Size) }

// SpanBytes returns the size of a route's next span. Spans shrink towards the end, so that all
// lanes finish together.
func (p *Plan) SpanBytes(r *Route) int64 {
	size := max(min(r.budget(), p.Left()/2)/int64(2*(1+r.Hops)*r.Lanes), minSpanBytes)
	if block := p.block(); block > 1 {
		return max(size, block*chunk.Size)
	}
	return size
}

// Offering counts the routes that offer anything.
func (p *Plan) Offering() (n int) {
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
func (p *Plan) AddRoute(standing Standing) *Route {
	r := &Route{Standing: standing, offers: map[chunk.Hash]Offer{}, refused: map[chunk.Hash]ranges.Set{}}
	p.routes = append(p.routes, r)
	return r
}

// RemoveRoute removes a route that owes nothing.
func (p *Plan) RemoveRoute(r *Route) {
	p.routes = slices.DeleteFunc(p.routes, func(other *Route) bool { return other == r })
}

// Add adds work.
func (p *Plan) Add(page *manifest.Page, chunks ranges.Set) *Section {
	s := &Section{Page: page, Undone: chunks, todo: chunks}
	p.sections = append(p.sections, s)
	p.count(s, chunks, 1)
	return s
}

func (p *Plan) count(s *Section, chunks ranges.Set, sign int64) {
	for _, r := range chunks {
		p.chunks += sign * r.Len()
		p.bytes += sign * s.Page.Bytes(r)
	}
}

// Size returns how much has not arrived.
func (p *Plan) Size() (sections int, chunks, bytes int64) { return len(p.sections), p.chunks, p.bytes }

// Got records chunks that came in a span, and reports whether that finished their section.
func (p *Plan) Got(span *Span, chunks ranges.Set) bool {
	s := span.Section
	chunks = chunks.Intersect(s.Undone)
	before := p.bytes
	p.count(s, chunks, -1)
	p.got += before - p.bytes
	span.Owed -= before - p.bytes
	span.Route.load -= before - p.bytes
	s.Undone, s.todo = s.Undone.Subtract(chunks), s.todo.Subtract(chunks)
	if len(chunks) == 0 || len(s.Undone) > 0 {
		return false
	}
	p.sections = slices.DeleteFunc(p.sections, func(other *Section) bool { return other == s })
	return true
}

// End closes a span, and puts back what it did not bring.
func (p *Plan) End(span *Span) {
	s := span.Section
	span.Route.load -= span.Owed
	s.spans = slices.DeleteFunc(s.spans, func(other *Span) bool { return other == span })
	back := s.Undone.Intersect(ranges.Of(span.Chunks))
	for _, other := range s.spans {
		if left := back.Subtract(ranges.Of(other.Chunks)); left.Len() < back.Len() {
			back, other.doubled = left, false
		}
	}
	s.todo = s.todo.Union(back)
}

// Abandon gives up on all sections, none of which may have a span open, and returns them.
func (p *Plan) Abandon() []*Section {
	sections := p.sections
	p.sections, p.chunks, p.bytes = nil, 0, 0
	return sections
}

// Coming returns the chunks of a page that have been asked for.
func (p *Plan) Coming(page chunk.Hash) (coming ranges.Set) {
	for _, s := range p.sections {
		if s.Page.ID == page && len(s.spans) > 0 {
			coming = coming.Union(s.Undone.Subtract(s.todo))
		}
	}
	return coming
}

// Useful reports whether a route could be given some chunk that has not arrived.
func (p *Plan) Useful(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool { return len(p.usable(r, s, s.Undone)) > 0 })
}

// Promises reports whether a route's holder is itself fetching some chunk that has not arrived.
func (p *Plan) Promises(r *Route) bool {
	return slices.ContainsFunc(p.sections, func(s *Section) bool { return len(s.Undone.Intersect(r.offers[s.Page.ID].Coming)) > 0 })
}

// usable returns those of the chunks that a route offers, and no better one does.
func (p *Plan) usable(r *Route, s *Section, chunks ranges.Set) ranges.Set {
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
