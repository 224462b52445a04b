package sched

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

var (
	start = time.Unix(0, 0)
	page  = check.Must(manifest.Decode(manifest.Encode([]manifest.Entry{{Path: "a", Size: 64 * chunk.Size}})))
	whole = ranges.Of(page.All())
)

func newPlan() *Plan {
	p := NewPlan(64*chunk.Size, rand.New(rand.NewPCG(1, 2)))
	p.Add(page, whole)
	return p
}

func offering(p *Plan, standing Standing, have ranges.Set) *Route {
	r := p.AddRoute(standing)
	r.Offer(Offer{Page: page.ID, Have: have})
	return r
}

func TestEveryChunkArrivesWhateverFails(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		p, now := newPlan(), start
		p.Swarm = rapid.Bool().Draw(t, "swarm")
		cut := rapid.Int64Range(1, 63).Draw(t, "cut")
		routes := []*Route{offering(p, Sound, ranges.Of(ranges.New(0, cut))), offering(p, Sound, ranges.Of(ranges.New(cut/2, 64)))}
		var open []*Span
		var got ranges.Set
		for step := 0; len(p.sections) > 0 || len(open) > 0; step++ {
			check.That(t, step < 10_000, "it never ends")
			now = now.Add(time.Second)
			r := routes[step%2]
			if span := p.Next(r, rapid.Int64Range(1, 9).Draw(t, "size")*chunk.Size, nil, now); span != nil {
				check.That(t, r.offers[page.ID].Have.Covers(span.Chunks), "asked for what was not offered")
				open = append(open, span)
			}
			if len(open) > 0 && (step > 200 || rapid.Bool().Draw(t, "end one")) {
				span, came := open[0], open[0].Chunks
				if step <= 200 {
					came.Hi = rapid.Int64Range(came.Lo, came.Hi).Draw(t, "up to")
				}
				p.Got(span, ranges.Of(came))
				p.End(span)
				open, got = slices.Delete(open, 0, 1), got.Union(ranges.Of(came))
			}
		}
		check.Equal(t, got, whole)
		check.Equal(t, [3]int64{routes[0].Load(), routes[1].Load(), p.Left()}, [3]int64{})
	})
}

func TestTheSeedIsAskedForWhatNoPeerHasOrAwaits(t *testing.T) {
	p := newPlan()
	seed := offering(p, Sound, whole)
	p.AddRoute(Sound).Offer(Offer{page.ID, ranges.Of(ranges.New(0, 40)), ranges.Of(ranges.New(44, 64)), nil})
	check.Equal(t, p.Next(seed, 8*chunk.Size, nil, start).Chunks, ranges.New(40, 44))
}

func TestASuspectGetsOnlyWhatNobodyElseHas(t *testing.T) {
	p := newPlan()
	suspect := offering(p, Suspect, whole)
	offering(p, Sound, ranges.Of(ranges.New(0, 60)))
	suspect.Refuse(page.ID, ranges.Of(ranges.New(62, 64)))
	suspect.Offer(Offer{Page: page.ID, Have: whole})
	check.Equal(t, p.Next(suspect, 64*chunk.Size, nil, start).Chunks, ranges.New(60, 62))
	check.Equal(t, p.Next(suspect, 64*chunk.Size, nil, start), nil)
}

func TestTheLastSpanIsAskedForTwiceOnlyIfItIsLate(t *testing.T) {
	p := newPlan()
	slow, fast := offering(p, Sound, whole), offering(p, Sound, whole)
	slow.Observe(1e9, time.Second, true)
	fast.Observe(1e9, time.Second, true)
	first := p.Next(slow, 64*chunk.Size, nil, start)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start), nil)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start.Add(time.Second)).Chunks, first.Chunks)
	check.Equal(t, p.Next(fast, chunk.Size, nil, start.Add(time.Hour)), nil)
}

func TestLanesGrowUntilThePathIsFull(t *testing.T) {
	for _, c := range []struct {
		perLane, path float64
		want          int
	}{{30e6, 125e6, 4}, {30e6, 450e6, 16}, {30e6, 1e12, maxProbed}, {2e6, 15e6, 8}, {30e6, 100e3, 2}} {
		p := Pace{RTT: 100 * time.Millisecond, Lanes: 2}
		for range 1200 {
			p.Observe(int64(min(c.perLane*float64(p.Lanes), c.path)/10), 100*time.Millisecond, true)
		}
		check.That(t, p.Proven() == c.want, "%+v: %d lanes", c, p.Proven())
	}
}

func TestARouteWinsIfItSavesMoreThanItCosts(t *testing.T) {
	const rate = 64 * chunk.Size / 100.0 // so that one route takes 100 seconds, and two take 50
	for _, c := range []struct {
		second Bid
		won    bool
	}{
		{Bid{Preferred: true, Cost: 49 * time.Second}, true}, {Bid{Preferred: true, Cost: 51 * time.Second}, false},
		{Bid{}, false}, {Bid{Preferred: true, Stalled: true}, false},
	} {
		p := newPlan()
		first := offering(p, Sound, ranges.Of(ranges.New(0, 60)))
		c.second.Route, c.second.Rate = offering(p, Sound, whole), rate
		p.Award([]Bid{c.second, {Route: first, Rate: rate, Preferred: true}})
		check.That(t, first.Won() && c.second.Route.Won() == c.won, "%+v", c)
		if !c.won { // it still brings what the winner lacks
			check.Equal(t, p.Next(c.second.Route, 64*chunk.Size, nil, start).Chunks, ranges.New(60, 64))
		}
	}
}
