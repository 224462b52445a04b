package sched

import (
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// The tests fetch one file of 64 chunks.
var (
	start = time.Unix(0, 0)
	page  = check.Must(manifest.Decode(manifest.Encode([]manifest.Entry{{Path: "a", Size: 64 * chunk.Size}})))
	whole = ranges.Of(page.All())
)

func between(lo, hi int64) ranges.Set { return ranges.Of(ranges.New(lo, hi)) }

func newPlan() *Plan {
	p := NewPlan(64*chunk.Size, rand.New(rand.NewPCG(1, 2)))
	p.AddSection(page, whole)
	return p
}

func addRoute(p *Plan, tier Tier, have ranges.Set) *Route {
	r := p.AddRoute(tier)
	r.SetOffer(Offer{Page: page.ID, Have: have})
	return r
}

func TestEveryChunkArrivesWhateverFails(t *testing.T) {
	const faultySteps = 200 // Until then, a span may end before all its chunks have arrived.

	check.Property(t, func(t *rapid.T) {
		p := newPlan()
		p.Swarm = rapid.Bool().Draw(t, "swarm")
		cut := rapid.Int64Range(1, 63).Draw(t, "cut")
		routes := []*Route{addRoute(p, Remote, between(0, cut)), addRoute(p, Remote, between(cut/2, 64))}

		var open []*Span
		var received ranges.Set
		now := start
		for step := 0; len(p.sections) > 0 || len(open) > 0; step++ {
			check.That(t, step < 10_000, "the plan never finishes")
			now = now.Add(time.Second)

			r := routes[step%2]
			size := rapid.Int64Range(1, 9).Draw(t, "size") * chunk.Size
			if span := p.Next(r, size, nil, now); span != nil {
				check.That(t, r.offers[page.ID].Have.Covers(span.Chunks), "a span has chunks that were not offered")
				open = append(open, span)
			}

			if len(open) > 0 && (step > faultySteps || rapid.Bool().Draw(t, "end a span")) {
				span := open[0]
				open = open[1:]
				arrived := span.Chunks
				if step <= faultySteps {
					arrived.Hi = rapid.Int64Range(arrived.Lo, arrived.Hi).Draw(t, "up to")
				}
				p.Received(span, ranges.Of(arrived))
				p.EndSpan(span)
				received = received.Union(ranges.Of(arrived))
			}
		}

		check.Equal(t, received, whole)
		check.Equal(t, [3]int64{routes[0].Load(), routes[1].Load(), p.Left()}, [3]int64{})
	})
}

func TestTheSeedIsAskedForWhatNoPeerHasOrAwaits(t *testing.T) {
	p := newPlan()
	seed := addRoute(p, Remote, whole)
	p.AddRoute(Remote).SetOffer(Offer{Page: page.ID, Have: between(0, 40), Coming: between(44, 64)})

	check.Equal(t, p.Next(seed, 8*chunk.Size, nil, start).Chunks, ranges.New(40, 44))
}

func TestASuspectGetsOnlyWhatNobodyElseHas(t *testing.T) {
	p := newPlan()
	suspect := addRoute(p, Suspect, whole)
	addRoute(p, Remote, between(0, 60))
	suspect.Exclude(page.ID, between(62, 64))
	suspect.SetOffer(Offer{Page: page.ID, Have: whole})

	check.Equal(t, p.Next(suspect, 64*chunk.Size, nil, start).Chunks, ranges.New(60, 62))
	check.Equal(t, p.Next(suspect, 64*chunk.Size, nil, start), nil)
}

func TestTheLastSpanIsAskedForTwiceOnlyIfItIsLate(t *testing.T) {
	p := newPlan()
	slow := addRoute(p, Remote, whole)
	fast := addRoute(p, Remote, whole)
	slow.Observe(1e9, time.Second, true)
	fast.Observe(1e9, time.Second, true)

	first := p.Next(slow, 64*chunk.Size, nil, start)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start), nil)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start.Add(time.Second)).Chunks, first.Chunks)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start.Add(time.Hour)), nil)
}

func TestLanesGrowUntilThePathIsFull(t *testing.T) {
	for _, c := range []struct {
		laneRate, pathRate float64
		wantLanes          int
	}{
		{30e6, 125e6, 4},
		{30e6, 450e6, 16},
		{30e6, 1e12, maxAutoLanes},
		{2e6, 15e6, 8},
		{30e6, 100e3, 2},
	} {
		p := Pace{RTT: 100 * time.Millisecond, Lanes: 2}
		for range 1200 {
			rate := min(c.laneRate*float64(p.Lanes), c.pathRate)
			p.Observe(int64(rate/10), 100*time.Millisecond, true)
		}
		check.That(t, p.ProvenLanes() == c.wantLanes, "%+v: %d lanes", c, p.ProvenLanes())
	}
}

func TestARouteWinsIfItSavesMoreThanItCosts(t *testing.T) {
	const rate = 64 * chunk.Size / 100.0 // One route takes 100 seconds, and two take 50.

	for _, c := range []struct {
		second Bid
		wins   bool
	}{
		{Bid{Preferred: true, Cost: 49 * time.Second}, true},
		{Bid{Preferred: true, Cost: 51 * time.Second}, false},
		{Bid{}, false},
		{Bid{Preferred: true, Stalled: true}, false},
	} {
		p := newPlan()
		first := addRoute(p, Remote, between(0, 60))
		c.second.Route = addRoute(p, Remote, whole)
		c.second.Rate = rate

		p.Award([]Bid{c.second, {Route: first, Rate: rate, Preferred: true}})
		check.That(t, first.Won() && c.second.Route.Won() == c.wins, "%+v", c)
		if !c.wins { // A loser still fetches the chunks that the winner lacks.
			check.Equal(t, p.Next(c.second.Route, 64*chunk.Size, nil, start).Chunks, ranges.New(60, 64))
		}
	}
}
