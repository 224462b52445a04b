package link

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

const capacity = 25e6

// A testLink is one way, in front of a wire that its lanes share evenly as TCP would.
type testLink struct {
	direction *Direction
	wire      chan struct{}
	ctx       context.Context
	work      sync.WaitGroup
}

func withTestLink(t *testing.T, rules Rules, test func(*testLink)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		r := &testLink{direction: newLink(newLink(Link{}, nil), func() (string, string) { return "here", "there" }).Out, wire: make(chan struct{}, 1), ctx: ctx}
		rules.State = Active
		r.direction.setRules(rules)
		defer time.Sleep(time.Second)
		defer r.work.Wait()
		defer stop()
		test(r)
	})
}

// send starts a transfer that has so many lanes, and that something else holds to a rate unless that is zero.
func (r *testLink) send(work Work, lanes int, elsewhere float64) *atomic.Int64 {
	sent := new(atomic.Int64)
	for range lanes {
		r.work.Go(func() {
			ticket := check.Must(r.direction.Enter(work, 1<<40))
			defer ticket.Leave()
			for r.ctx.Err() == nil {
				n, _ := ticket.Admit(r.ctx, 256<<10, func() {})
				r.wire <- struct{}{}
				time.Sleep(time.Duration(float64(n) / capacity * 1e9))
				<-r.wire
				sent.Add(n)
				if elsewhere > 0 {
					time.Sleep(time.Duration(float64(n) * float64(lanes) / elsewhere * 1e9))
				}
			}
		})
	}
	return sent
}

// measureShares waits, and returns what part of the wire each transfer has had meanwhile.
func measureShares(over time.Duration, sent ...*atomic.Int64) []float64 {
	before, got := make([]int64, len(sent)), make([]float64, len(sent))
	for i := range sent {
		before[i] = sent[i].Load()
	}
	time.Sleep(over)
	for i := range sent {
		got[i] = float64(sent[i].Load()-before[i]) / over.Seconds() / capacity
	}
	return got
}

func near(got, want, within float64) bool { return math.Abs(got-want) <= within }

var (
	atlas, cms = Work{ID: 1, Group: "atlas"}, Work{ID: 2, Group: "cms"}
	shares     = map[string]int{"atlas": 70, "cms": 30}
)

func TestSharesHoldWhoeverHasMoreLanes(t *testing.T) {
	withTestLink(t, Rules{Shares: shares}, func(r *testLink) {
		got := measureShares(30*time.Second, r.send(atlas, 2, 0), r.send(cms, 16, 0))
		check.That(t, near(got[0], 0.7, 0.02) && near(got[1], 0.3, 0.02), "parts: %v", got)
	})
}

func TestAShareThatCannotBeUsedGoesToTheOthers(t *testing.T) {
	for _, head := range []time.Duration{0, 5 * time.Second} {
		withTestLink(t, Rules{Shares: shares}, func(r *testLink) {
			free := r.send(cms, 4, 0)
			time.Sleep(head)
			slowed := r.send(atlas, 2, capacity/10)
			time.Sleep(15 * time.Second)
			got := measureShares(time.Minute, slowed, free)
			check.That(t, got[0] > 0.08 && got[0]+got[1] > 0.92, "parts: %v", got)

			second := r.send(Work{ID: 3, Group: "atlas"}, 4, 0)
			time.Sleep(15 * time.Second)
			got = measureShares(30*time.Second, slowed, second, free)
			check.That(t, near(got[2], 0.3, 0.03), "parts once the share can be used: %v", got)
		})
	}
}

func TestUrgentWorkGoesAheadAndStarvesNobody(t *testing.T) {
	withTestLink(t, Rules{}, func(r *testLink) {
		long := r.send(cms, 16, 0)
		time.Sleep(5 * time.Second)
		urgent := r.send(Work{ID: 3, Group: "cms", Priority: 1}, 2, 0)
		time.Sleep(500 * time.Millisecond)
		for range 20 {
			got := measureShares(time.Second, urgent)
			check.That(t, got[0] > 0.8, "the urgent part: %v", got)
		}
		check.That(t, measureShares(20*time.Second, long)[0] > 0.02, "the long one starves")
	})
}

func TestOwnPullsCanRankAboveRelayedOnes(t *testing.T) {
	withTestLink(t, Rules{OwnFirst: true}, func(r *testLink) {
		got := measureShares(20*time.Second, r.send(Work{ID: 1, Group: "a", Own: true}, 2, 0), r.send(Work{ID: 2, Group: "b", Priority: 9}, 8, 0))
		check.That(t, got[0] > 0.9 && got[1] > 0.02, "parts: %v", got)
	})
}

func TestALimitHoldsAndIsSharedOut(t *testing.T) {
	for _, limit := range []float64{MinLimit, 1e6, 20e6} {
		withTestLink(t, Rules{Limit: limit, Shares: shares}, func(r *testLink) {
			got := measureShares(time.Minute, r.send(atlas, 2, 0), r.send(cms, 4, 0))
			total := got[0] + got[1]
			check.That(t, near(total*capacity/limit, 1, 0.01) && near(got[0]/total, 0.7, 0.02), "parts under %v: %v", limit, got)
		})
	}
}

func TestStatesAndSeats(t *testing.T) {
	withTestLink(t, Rules{}, func(r *testLink) {
		enter := func(work Work) (*Ticket, error) { return r.direction.Enter(work, 1) }
		queued := func(work Work, words string) bool {
			_, err := enter(work)
			check.Fails(t, err, "here's link to there "+words)
			refusal, _ := errors.AsType[*Refusal](err)
			return refusal.Queued
		}
		old, late := Work{ID: 1, Since: time.Now().Add(-time.Hour)}, Work{ID: 2, Since: time.Now().Add(time.Second)}
		r.direction.setRules(Rules{State: Drain, Since: time.Now()})
		check.Must(enter(old)).Leave()
		check.That(t, !queued(late, "is draining"), "new work queues for a draining link")
		r.direction.setRules(Rules{State: Inactive})
		check.That(t, queued(old, "is inactive"), "nothing queues for an inactive link")
		r.direction.setRules(Rules{State: Stopped})
		check.That(t, !queued(old, "is stopped"), "work queues for a stopped link")

		r.direction.setRules(Rules{State: Active, Concurrency: 1})
		seated := check.Must(enter(old))
		check.That(t, queued(late, "is busy"), "nothing queues for a seat")
		urgent := check.Must(enter(Work{ID: 3, Priority: 1}))
		seated.Leave()
		for start := time.Now(); time.Since(start) <= Starving; time.Sleep(30 * time.Second) {
			queued(old, "is busy")
		}
		time.Sleep(20 * time.Second)
		check.Must(enter(old)).Leave()
		urgent.Leave()
	})
}

func TestRepeatedFailuresHaltAWay(t *testing.T) {
	withTestLink(t, Rules{}, func(r *testLink) {
		fail := func(times int) (halted bool) {
			for range times {
				time.Sleep(time.Second)
				halted = r.direction.Fail(errors.New("it stalled"))
				r.direction.Fail(errors.New("another lane, at the same moment"))
			}
			return halted
		}
		fail(maxFailures - 1)
		ticket := check.Must(r.direction.Enter(cms, 1))
		ticket.Moved(1)
		ticket.Leave()
		check.That(t, !fail(maxFailures-1) && fail(1) && r.direction.Rules().State == Halted, "it halts at the wrong count")
		check.Fails(t, r.direction.Alarm(), "is halted after 5 failures (it stalled)")
		r.direction.Reopen()
		check.That(t, r.direction.Alarm() == nil && fail(1), "a probe alone must not clear the count")
	})
}

func TestWeightsSumToOne(t *testing.T) {
	got := sharesOf(Rules{Shares: map[string]int{"a": 6, "b": 2}}, []kind{{group: "a", priority: 1}, {group: "a"}, {group: "b"}, {group: "unnamed"}})
	for i, want := range []float64{0.6 * 32 / 33, 0.6 / 33, 0.2, 0.2} {
		check.That(t, near(got[i], want, 1e-9), "weights: %v", got)
	}
}
