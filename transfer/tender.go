package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Each hop gives the rest of a route a little less time than it has itself, so that the one next to
// a silent site can name it.
const tenderTimeout, tenderTimeoutEachHop = 2 * time.Second, time.Second

// tender asks for a quote along a route, and adds this site's end of the first link.
func (e *Engine) tender(ctx context.Context, route p2p.Route, h heading, work link.Work) quote {
	ctx, cancel := context.WithTimeout(ctx, tenderTimeout+time.Duration(len(route))*tenderTimeoutEachHop)
	defer cancel()
	h.Ahead = route[1:]
	q, err := p2p.Call[quote](ctx, e.host, route[:1], tenderProtocol, h)
	if ctx.Err() != nil {
		err = errors.New("no answer")
	}
	if err != nil {
		return quote{Obstacle: e.lostContact(route[0], err)}
	}
	q = e.complete(q, route, work)
	if q.Obstacle == nil && q.Holds {
		e.lanes.warm(route[0], link.MaxLanes) // or else each hop would dial only once the one before it had
	}
	return q
}

// complete checks a quote that has come over a route, and adds this site's end of the first link.
func (e *Engine) complete(q quote, route p2p.Route, work link.Work) quote {
	if q.Obstacle != nil {
		q.Obstacle.Reason = clip(q.Obstacle.Reason)
		return q
	}
	if len(q.Legs) != len(route) || slices.ContainsFunc(q.Legs, func(l link.Leg) bool { return !l.Valid() }) {
		return quote{Obstacle: e.lostContact(route[0], wire.ErrMalformed)}
	}
	leg := &q.Legs[len(q.Legs)-1]
	leg.RTT = e.host.Path(route[0]).RTT
	q.Obstacle = obstacleOf(e.link(route[0]).In.Quote(work, leg))
	return q
}

// answerTender quotes as the holder, or as a hop for the rest of the route.
func (e *Engine) answerTender(from peer.ID, h heading) (q quote, err error) {
	work, err := e.vet(from, &h)
	if err != nil {
		return q, err
	}
	var leg link.Leg
	// A neighbour that has yet to hear of the dataset may come to have it, and is asked again for each span.
	q.Obstacle = e.bar(from, h)
	if q.Obstacle != nil && (len(h.Ahead) > 0 || e.catalog.Has(h.Dataset)) {
		q.Holds = len(h.Ahead) == 0 && e.Holds(h.Dataset)
		return q, nil
	} else if q.Obstacle = nil; len(h.Ahead) == 0 {
		// A holder that cannot be dialled may be able to dial, which would spare the hops.
		q.Holds = e.Holds(h.Dataset)
		if q.Holds && len(h.Behind) > 0 && len(e.mesh.Member(h.Behind[0]).Addresses) > 0 {
			e.background(func() { _ = e.host.Reach(e.ctx, h.Behind[0]) })
		}
	} else if q.Obstacle = e.refusalToRelay(); q.Obstacle == nil {
		q = e.tender(e.ctx, h.Ahead, h.onward(from), work)
		q.HopPulls = q.HopPulls || e.board.pulling(h.Dataset)
	}
	if q.Obstacle == nil {
		q.Obstacle = obstacleOf(e.link(from).Out.Quote(work, &leg))
		if len(h.Ahead) == 0 {
			leg.Wait += e.tapeWait(h.Dataset)
		}
		q.Legs = append(q.Legs, leg)
	}
	return q, nil
}

// Holds reports whether this site has had, or is fetching, some of a dataset.
func (e *Engine) Holds(name catalog.Name) bool {
	return e.copies.HasHeld(name) || e.board.pulling(name)
}

// vet checks a heading, and takes from its claim what the sender has no right to.
func (e *Engine) vet(from peer.ID, h *heading) (link.Work, error) {
	c := &h.Claim
	if from != e.host.ID() {
		if err := slices.Concat(p2p.Route{e.host.ID()}, h.Ahead).Check(append(slices.Clip(h.Behind), from)...); err != nil {
			return link.Work{}, err
		}
	}
	if len(h.Dataset) > catalog.MaxName || len(c.Job) > trust.MaxName {
		return link.Work{}, wire.ErrMalformed
	}
	if !e.mesh.Member(from).Holds() { // a guest speaks only for itself, and jumps no queue
		c.By, c.Priority, h.Behind = from, min(c.Priority, 0), nil
	}
	c.By = cmp.Or(c.By, from)
	if !e.mesh.MayCharge(c.By, c.Group, h.Dataset) {
		c.Group = ""
	}
	return link.Work{ID: c.ID, Group: c.Group, Priority: int(c.Priority), Since: time.Now().Add(-c.Age)}, nil
}

func (e *Engine) refusalToRelay() *link.Refusal {
	if e.atlas.Relays() {
		return nil
	}
	return &link.Refusal{Reason: e.name(e.host.ID()) + " does not relay"}
}

func (e *Engine) lostContact(with peer.ID, cause error) *link.Refusal {
	return &link.Refusal{Reason: fmt.Sprintf("%s cannot get through to %s (%v)", e.name(e.host.ID()), e.name(with), plainly(cause))}
}

func obstacleOf(err error) *link.Refusal {
	obstacle, _ := errors.AsType[*link.Refusal](err)
	return obstacle
}

func clip(reason string) string { return fmt.Sprintf("%.*s", maxReason, reason) }

// terms are what a quote comes to for a whole route.
type terms struct {
	rate      float64 // bytes a second
	measured  bool    // and not just hoped for
	limit     float64
	wait      time.Duration
	cost      time.Duration
	rtt       time.Duration
	longest   time.Duration // of the links' round trips
	lanes     int
	hops      int
	rivals    int // at the holder
	preferred bool
}

func (q quote) terms() terms {
	t := terms{hops: len(q.Legs) - 1, measured: true}
	for i, leg := range q.Legs {
		rate := leg.Share * link.Tighter(cmp.Or(leg.Rate, routing.Unmeasured), leg.Limit)
		if i == 0 || rate < t.rate {
			t.rate, t.measured = rate, leg.Rate > 0 || leg.Limit > 0
		}
		t.limit, t.lanes, t.longest = link.Tighter(t.limit, leg.Limit), link.Tighter(t.lanes, leg.Lanes), max(t.longest, leg.RTT)
		t.wait, t.cost, t.rtt = t.wait+leg.Wait, t.cost+leg.Cost, t.rtt+leg.RTT
	}
	if len(q.Legs) > 0 {
		t.rivals = q.Legs[0].Rivals
	}
	return t
}

// hopToll is the part of a transfer's time that each hop adds to its price, for the use of its links.
const hopToll = 0.05

// price returns in seconds what so many bytes cost over the route.
func (t terms) price(bytes int64) float64 {
	return (t.wait + t.cost + t.rtt).Seconds() + float64(bytes)/max(t.rate, 1)*(1+hopToll*float64(t.hops))
}

// compare puts the better terms first.
func (t terms) compare(u terms, bytes int64) int {
	switch {
	case t.preferred == u.preferred:
		return cmp.Compare(t.price(bytes), u.price(bytes))
	case t.preferred:
		return -1
	default:
		return 1
	}
}

// dear reports whether the site's settings ask for something better to be looked for.
func (t terms) dear() bool { return t.cost > 0 || !t.preferred }
