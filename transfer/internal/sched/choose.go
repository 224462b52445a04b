package sched

import (
	"slices"
	"sort"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

const shortRTT = 3 * time.Millisecond

// Next returns a span of about the given size for a route to fetch, or nil. Owed is what the lane which
// would fetch it has yet to bring.
func (p *Plan) Next(r *Route, size int64, owed []*Span, now time.Time) *Span {
	s, run := p.apart(r, owed)
	if s == nil {
		s, run = p.choose(r, size)
	}
	doubled := s == nil
	if doubled {
		s, run = p.straggler(r, len(owed) == 0, now)
		if s == nil {
			return nil
		}
	} else {
		longer := sort.Search(int(min(run.Len(), MaxSpan)), func(n int) bool {
			trial := ranges.New(run.Lo, run.Lo+int64(n)+1)
			return s.Page.Bytes(trial) > size || s.Page.Files(trial) > MaxSpanFiles
		})
		if end := run.Lo + int64(max(longer, 1)); end < run.Hi {
			run.Hi = end - end%p.block()
			if run.Hi <= run.Lo {
				run.Hi = end
			}
		}
		s.todo = s.todo.Subtract(ranges.Of(run))
	}
	span := &Span{s, run, r, s.Page.Bytes(run), doubled, now, doubled}
	s.spans = append(s.spans, span)
	r.load += span.Owed
	return span
}

// apart keeps the lanes of a lone, short route in different sections. There the processor is the limit, and the
// kernel lets one thread at a time write to a file.
func (p *Plan) apart(r *Route, owed []*Span) (*Section, ranges.Range) {
	if p.Swarm || r.RTT > shortRTT || p.Offering() > 1 {
		return nil, ranges.Range{}
	}
	for _, s := range p.sections[:min(len(p.sections), lookahead)] {
		if !slices.ContainsFunc(s.spans, func(span *Span) bool { return !slices.Contains(owed, span) }) {
			if chunks := p.usable(r, s, s.todo); len(chunks) > 0 {
				return s, chunks[0]
			}
		}
	}
	return nil, ranges.Range{}
}

// choose finds a run that nobody has been asked for: in order, which disks like, unless there is
// something rarer.
func (p *Plan) choose(r *Route, size int64) (best *Section, run ranges.Range) {
	var pick ranges.Set
	fewest, looked := 0, 0
	for _, s := range p.sections {
		chunks := p.usable(r, s, s.todo)
		if len(chunks) == 0 {
			continue
		}
		rare, rivals := p.rarest(r, s, chunks)
		if best == nil || rivals < fewest {
			best, pick, fewest = s, rare, rivals
		}
		looked++
		if rivals == 0 || looked == lookahead {
			break
		}
	}
	if best == nil {
		return nil, run
	}
	if !p.Swarm {
		return best, pick[0]
	}
	// A long run is entered at a random one of the places where a span would start anyway, which
	// keeps the sets from crumbling.
	run = pick[p.random.IntN(len(pick))]
	if spans := min(best.Page.Bytes(run)/max(size, chunk.Size), run.Len()); spans > 1 {
		start := run.Lo + p.random.Int64N(spans)*(run.Len()/spans)
		run.Lo = max(run.Lo, start-start%p.block())
	}
	return best, run
}

// rarest narrows chunks to those that other routes lack, as far as that leaves any, and counts
// the routes for which it did not.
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

// straggler finds, once all has been asked for, a run that r would bring much sooner.
func (p *Plan) straggler(r *Route, idle bool, now time.Time) (*Section, ranges.Range) {
	if slices.ContainsFunc(p.sections, func(s *Section) bool { return len(s.todo) > 0 }) {
		return nil, ranges.Range{}
	}
	for _, s := range p.sections {
		for _, span := range slices.Backward(s.spans) {
			if span.doubled || !r.overtakes(span, idle, now) {
				continue
			}
			if chunks := p.usable(r, s, s.Undone.Intersect(ranges.Of(span.Chunks))); len(chunks) > 0 {
				span.doubled = true
				return s, chunks[len(chunks)-1]
			}
		}
	}
	return nil, ranges.Range{}
}

func (r *Route) overtakes(span *Span, idle bool, now time.Time) bool {
	age := now.Sub(span.start)
	if span.Route == r {
		// One lane can lag the rest after a loss. Asking twice is free once the path has emptied.
		return idle && age > 3*r.RTT+100*time.Millisecond && float64(r.load) < r.Rate()*r.RTT.Seconds()/2
	}
	return max(age, span.Route.TimeFor(span.Route.load)) > 2*r.TimeFor(r.load+span.Owed)+100*time.Millisecond
}
