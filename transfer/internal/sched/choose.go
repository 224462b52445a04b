package sched

import (
	"slices"
	"sort"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

const (
	// shortRTT is the longest round trip of a route on which the processor, and not the network, limits the rate.
	shortRTT = 3 * time.Millisecond
	// lateMargin is added to the time after which a span counts as late, so that jitter causes no duplicate requests.
	lateMargin = 100 * time.Millisecond
)

// Next opens a span of about size bytes for a route, or returns nil if the route has nothing to fetch. laneSpans are
// the open spans of the lane that would carry the new span.
func (p *Plan) Next(r *Route, size int64, laneSpans []*Span, now time.Time) *Span {
	s, run := p.chooseUnsharedSection(r, laneSpans)
	if s == nil {
		s, run = p.chooseRarest(r, size)
	}

	duplicate := s == nil
	if duplicate {
		s, run = p.chooseStraggler(r, len(laneSpans) == 0, now)
		if s == nil {
			return nil
		}
	} else {
		run = p.shorten(s, run, size)
		s.unassigned = s.unassigned.Subtract(ranges.Of(run))
	}

	span := &Span{
		Section:     s,
		Chunks:      run,
		Route:       r,
		Outstanding: s.Page.Bytes(run),
		Duplicate:   duplicate,
		start:       now,
		overlaps:    duplicate,
	}
	s.spans = append(s.spans, span)
	r.load += span.Outstanding
	return span
}

// shorten cuts a run down to size bytes and to the limits of a span, but to no less than one chunk. It cuts at a block
// boundary if it can.
func (p *Plan) shorten(s *Section, run ranges.Range, size int64) ranges.Range {
	fitting := sort.Search(int(min(run.Len(), MaxSpan)), func(n int) bool {
		prefix := ranges.New(run.Lo, run.Lo+int64(n)+1)
		return s.Page.Bytes(prefix) > size || s.Page.Files(prefix) > MaxSpanFiles
	})
	end := run.Lo + int64(max(fitting, 1))
	if end >= run.Hi {
		return run
	}
	if aligned := end - end%p.blockChunks(); aligned > run.Lo {
		end = aligned
	}
	return ranges.New(run.Lo, end)
}

// chooseUnsharedSection finds a run in a section on which no other lane is working. It does so only for a pull with a
// single, short route. The processor limits such a pull, and the kernel lets only one thread at a time write to a file.
func (p *Plan) chooseUnsharedSection(r *Route, laneSpans []*Span) (*Section, ranges.Range) {
	if p.Swarm || r.RTT > shortRTT || p.OfferingRoutes() > 1 {
		return nil, ranges.Range{}
	}

	onOtherLane := func(span *Span) bool { return !slices.Contains(laneSpans, span) }
	for _, s := range p.sections[:min(len(p.sections), lookahead)] {
		if slices.ContainsFunc(s.spans, onOtherLane) {
			continue
		}
		if chunks := p.assignable(r, s, s.unassigned); len(chunks) > 0 {
			return s, chunks[0]
		}
	}
	return nil, ranges.Range{}
}

// chooseRarest finds a run that has not been requested. It prefers the chunks that the fewest other routes offer.
// Among equally rare chunks it goes in order, which suits disks, except in a swarm.
func (p *Plan) chooseRarest(r *Route, size int64) (*Section, ranges.Range) {
	var best *Section
	var bestChunks ranges.Set
	var fewestRivals, examined int
	for _, s := range p.sections {
		chunks := p.assignable(r, s, s.unassigned)
		if len(chunks) == 0 {
			continue
		}
		rare, rivals := p.rarest(r, s, chunks)
		if best == nil || rivals < fewestRivals {
			best = s
			bestChunks = rare
			fewestRivals = rivals
		}
		examined++
		if rivals == 0 || examined == lookahead {
			break
		}
	}

	switch {
	case best == nil:
		return nil, ranges.Range{}
	case p.Swarm:
		return best, p.randomRun(best, bestChunks, size)
	default:
		return best, bestChunks[0]
	}
}

// randomRun picks a random run among chunks. It enters a long run at a random point, but only at one where a span of
// size bytes would start anyway, so that the sets of chunks do not fragment.
func (p *Plan) randomRun(s *Section, chunks ranges.Set, size int64) ranges.Range {
	run := chunks[p.random.IntN(len(chunks))]
	spans := min(s.Page.Bytes(run)/max(size, chunk.Size), run.Len())
	if spans > 1 {
		start := run.Lo + p.random.Int64N(spans)*(run.Len()/spans)
		run.Lo = max(run.Lo, start-start%p.blockChunks())
	}
	return run
}

// rarest removes from chunks the ones that each other route has or is fetching. A route that would leave no chunk is
// counted as a rival instead.
func (p *Plan) rarest(r *Route, s *Section, chunks ranges.Set) (rare ranges.Set, rivals int) {
	for _, other := range p.routes {
		offer := other.offers[s.Page.ID]
		if other == r || len(offer.Have)+len(offer.Coming) == 0 {
			continue
		}
		if rest := chunks.Subtract(offer.Have).Subtract(offer.Coming); len(rest) > 0 {
			chunks = rest
		} else {
			rivals++
		}
	}
	return chunks, rivals
}

// chooseStraggler finds a run that has been requested already, and that route r would deliver much sooner. It does so
// only at the end of the work, when every chunk has been requested.
func (p *Plan) chooseStraggler(r *Route, laneIdle bool, now time.Time) (*Section, ranges.Range) {
	if slices.ContainsFunc(p.sections, func(s *Section) bool { return len(s.unassigned) > 0 }) {
		return nil, ranges.Range{}
	}

	for _, s := range p.sections {
		for _, span := range slices.Backward(s.spans) {
			if span.overlaps || !r.wouldOvertake(span, laneIdle, now) {
				continue
			}
			missing := s.Missing.Intersect(ranges.Of(span.Chunks))
			if chunks := p.assignable(r, s, missing); len(chunks) > 0 {
				span.overlaps = true
				return s, chunks[len(chunks)-1]
			}
		}
	}
	return nil, ranges.Range{}
}

// wouldOvertake reports whether a lane of route r would deliver a span's chunks much sooner than the span's own lane.
func (r *Route) wouldOvertake(span *Span, laneIdle bool, now time.Time) bool {
	age := now.Sub(span.start)
	if span.Route == r {
		// After packet loss, one lane can lag behind the route's others. A second request costs nothing once the
		// network path is less than half full.
		pathEmptying := float64(r.load) < r.Rate()*r.RTT.Seconds()/2
		return laneIdle && age > 3*r.RTT+lateMargin && pathEmptying
	}

	theirTime := max(age, span.Route.timeFor(span.Route.load))
	ourTime := r.timeFor(r.load + span.Outstanding)
	return theirTime > 2*ourTime+lateMargin
}
