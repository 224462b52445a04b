package transfer

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Quote is how node.Quote is stored, and has its fields.
type Quote struct {
	Route       []string `cbor:"1,keyasint"`
	Seconds     float64  `cbor:"2,keyasint,omitempty"`
	WaitSeconds float64  `cbor:"3,keyasint,omitempty"`
	CostSeconds float64  `cbor:"4,keyasint,omitempty"`
	Rate        float64  `cbor:"5,keyasint,omitempty"`
	Measured    bool     `cbor:"6,keyasint,omitempty"`
	Won         bool     `cbor:"7,keyasint,omitempty"`
	Bytes       int64    `cbor:"8,keyasint,omitempty"`
	Note        string   `cbor:"9,keyasint,omitempty"`
}

// An Inspection is what a transfer is doing, in more detail than it keeps up to date.
type Inspection struct {
	// Quotes has the winners first.
	Quotes []Quote
	// Moving is the chunks of each page that have been asked for.
	Moving map[chunk.Hash]ranges.Set
}

// describe names a route as it is shown in progress.
func (e *Engine) describe(path p2p.Route) string {
	names := e.names(path)
	if path.Direct() {
		return names[0]
	}
	return names[0] + " via " + strings.Join(names[1:len(path)], " and ")
}

// names returns those of the sites from the holder to this one.
func (e *Engine) names(path p2p.Route) (names []string) {
	for _, id := range slices.Backward(path) {
		names = append(names, e.name(id))
	}
	return append(names, e.name(e.host.ID()))
}

func (p *pull) inspect() Inspection {
	in := Inspection{Quotes: p.quotes(), Moving: map[chunk.Hash]ranges.Set{}}
	for _, s := range p.sections {
		in.Moving[s.page.ID] = p.plan.Coming(s.page.ID)
	}
	return in
}

func (p *pull) quotes() (quotes []Quote) {
	now := time.Now()
	for _, s := range p.sources {
		if !s.holds || s.local() {
			continue
		}
		t := s.terms
		if s.route.Measured() {
			t.rate, t.measured = s.route.Rate(), true
		}
		q := p.quote(s.path, t)
		q.Bytes, q.Note = s.fetched, s.note(now)
		q.Won = q.Note == ""
		quotes = append(quotes, q)
	}
	for _, b := range p.router.bids {
		if p.sourceAt(b.path) != nil {
			continue
		}
		q := p.quote(b.path, b.terms)
		q.Note = cmp.Or(p.router.verdicts[keyOf(b.path)], "another route is better")
		switch {
		case b.obstacle != nil:
			q = Quote{Route: q.Route, Note: b.obstacle.Reason}
		case b.hopPulls:
			q.Note = "a site on the way is fetching the dataset itself"
		}
		quotes = append(quotes, q)
	}
	slices.SortStableFunc(quotes, func(a, b Quote) int {
		return cmp.Or(cmp.Compare(min(len(a.Note), 1), min(len(b.Note), 1)), cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Seconds, b.Seconds))
	})
	return quotes
}

func (p *pull) quote(path p2p.Route, t terms) Quote {
	q := Quote{Route: p.engine.names(path), WaitSeconds: t.wait.Seconds(), CostSeconds: t.cost.Seconds(), Rate: t.rate, Measured: t.measured}
	if t.rate > 0 {
		q.Seconds = t.price(cmp.Or(p.plan.Left(), p.bytes))
	}
	return q
}

// note says why a source is not in use, if it is not.
func (s *source) note(now time.Time) string {
	switch {
	case s.ctx == nil && s.trouble != nil:
		return s.trouble.Error()
	case s.leaving:
		return cmp.Or(s.pull.router.verdicts[keyOf(s.path)], "a shorter route serves")
	case s.busy:
		return "it is busy with others"
	case s.stalled(now):
		return "it has stalled"
	case s.recalling():
		return ""
	case len(s.bad) > 0:
		return "it has sent damaged bytes"
	case !s.route.Won() && !s.terms.preferred:
		return "other sources are preferred"
	case !s.route.Won():
		return "it costs more than it would save"
	case s.fetched == 0 && s.spans() == 0 && !s.pull.plan.Offers(s.route):
		return "it was not needed, or has none of what is missing"
	default:
		return ""
	}
}

// troubles lists what has gone wrong with sources, to follow a sentence, and says whose fault that is.
func (p *pull) troubles() (string, Fault) {
	var notes []string
	fault := SourceFault
	add := func(note string, err error) {
		if len(notes) < 3 && !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
		if faultOf(err) == PathFault {
			fault = PathFault
		}
	}
	for _, s := range p.sources {
		switch obstacle := obstacleOf(s.trouble); {
		case s.busy:
			add(s.name+" is busy with others", nil)
		case obstacle != nil && s.holds:
			add(obstacle.Reason, obstacle)
		case obstacle == nil && s.trouble != nil && (s.holds || s.strained()):
			add(s.name+": "+s.trouble.Error(), s.trouble)
		}
	}
	for _, b := range p.router.bids {
		if b.obstacle != nil && p.router.asked[keyOf(b.path)] {
			add(b.obstacle.Reason, b.obstacle)
		}
	}
	if len(notes) == 0 {
		return "", fault
	}
	return " (" + strings.Join(notes, "; ") + ")", fault
}
