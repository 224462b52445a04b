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

// capacity is the speed of a testLink's wire, in bytes a second.
const capacity = 25e6

// A testLink is one direction of a link, in front of a simulated wire that its lanes share evenly, as TCP would.
type testLink struct {
	direction *Direction
	wire      chan struct{} // held by the lane that is sending
	ctx       context.Context
	work      sync.WaitGroup
}

// withTestLink runs a test in virtual time, on an active link with the given rules.
func withTestLink(t *testing.T, rules Rules, test func(*testLink)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		link := newLink(newLink(Link{}, nil), func() (string, string) { return "here", "there" })
		r := &testLink{direction: link.Out, wire: make(chan struct{}, 1), ctx: ctx}
		rules.State = Active
		r.direction.setRules(rules)

		defer time.Sleep(time.Second) // Let the limiter's timer fire.
		defer r.work.Wait()
		defer stop()
		test(r)
	})
}

// send starts an endless transfer on some lanes, and returns its count of bytes. If slowedTo is not zero, something
// other than the link holds the transfer to that rate.
func (r *testLink) send(work Work, lanes int, slowedTo float64) *atomic.Int64 {
	sent := new(atomic.Int64)
	for range lanes {
		r.work.Go(func() {
			reservation := check.Must(r.direction.Reserve(work, 1<<40))
			defer reservation.Release()
			for r.ctx.Err() == nil {
				n, _ := reservation.Admit(r.ctx, 256<<10, func() {})
				r.wire <- struct{}{}
				time.Sleep(time.Duration(float64(n) / capacity * 1e9))
				<-r.wire
				sent.Add(n)
				if slowedTo > 0 {
					time.Sleep(time.Duration(float64(n) * float64(lanes) / slowedTo * 1e9))
				}
			}
		})
	}
	return sent
}

// measureShares waits for a period, and returns the fraction of the wire's capacity that each transfer got in it.
func measureShares(period time.Duration, sent ...*atomic.Int64) []float64 {
	before := make([]int64, len(sent))
	for i := range sent {
		before[i] = sent[i].Load()
	}
	time.Sleep(period)

	shares := make([]float64, len(sent))
	for i := range sent {
		shares[i] = float64(sent[i].Load()-before[i]) / period.Seconds() / capacity
	}
	return shares
}

func near(got, want, within float64) bool { return math.Abs(got-want) <= within }

var (
	atlas  = Work{ID: 1, Group: "atlas"}
	cms    = Work{ID: 2, Group: "cms"}
	shares = map[string]int{"atlas": 70, "cms": 30}
)

func TestSharesHoldWhoeverHasMoreLanes(t *testing.T) {
	withTestLink(t, Rules{Shares: shares}, func(r *testLink) {
		got := measureShares(30*time.Second, r.send(atlas, 2, 0), r.send(cms, 16, 0))
		check.That(t, near(got[0], 0.7, 0.02) && near(got[1], 0.3, 0.02), "shares: %v", got)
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
			check.That(t, got[0] > 0.08 && got[0]+got[1] > 0.92, "shares: %v", got)

			second := r.send(Work{ID: 3, Group: "atlas"}, 4, 0)
			time.Sleep(15 * time.Second)
			got = measureShares(30*time.Second, slowed, second, free)
			check.That(t, near(got[2], 0.3, 0.03), "shares once the share can be used: %v", got)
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
			check.That(t, got[0] > 0.8, "the urgent share: %v", got)
		}
		check.That(t, measureShares(20*time.Second, long)[0] > 0.02, "the long transfer starves")
	})
}

func TestOwnPullsCanRankAboveRelayedOnes(t *testing.T) {
	withTestLink(t, Rules{OwnFirst: true}, func(r *testLink) {
		own := r.send(Work{ID: 1, Group: "a", Own: true}, 2, 0)
		relayed := r.send(Work{ID: 2, Group: "b", Priority: 9}, 8, 0)
		got := measureShares(20*time.Second, own, relayed)
		check.That(t, got[0] > 0.9 && got[1] > 0.02, "shares: %v", got)
	})
}

func TestALimitHoldsAndIsSharedOut(t *testing.T) {
	for _, limit := range []float64{MinLimit, 1e6, 20e6} {
		withTestLink(t, Rules{Limit: limit, Shares: shares}, func(r *testLink) {
			got := measureShares(time.Minute, r.send(atlas, 2, 0), r.send(cms, 4, 0))
			total := got[0] + got[1]
			check.That(t, near(total*capacity/limit, 1, 0.01), "the total under %v is wrong: %v", limit, got)
			check.That(t, near(got[0]/total, 0.7, 0.02), "shares under %v: %v", limit, got)
		})
	}
}

func TestStatesAndSlots(t *testing.T) {
	withTestLink(t, Rules{}, func(r *testLink) {
		enter := func(work Work) (*Reservation, error) { return r.direction.Reserve(work, 1) }
		queued := func(work Work, words string) bool {
			_, err := enter(work)
			check.Fails(t, err, "here's link to there "+words)
			refusal, _ := errors.AsType[*Refusal](err)
			return refusal.Queued
		}
		old := Work{ID: 1, Since: time.Now().Add(-time.Hour)}
		late := Work{ID: 2, Since: time.Now().Add(time.Second)}
		r.direction.setRules(Rules{State: Drain, Since: time.Now()})
		check.Must(enter(old)).Release()
		check.That(t, !queued(late, "is draining"), "new work queues for a draining link")
		r.direction.setRules(Rules{State: Inactive})
		check.That(t, queued(old, "is inactive"), "nothing queues for an inactive link")
		r.direction.setRules(Rules{State: Stopped})
		check.That(t, !queued(old, "is stopped"), "work queues for a stopped link")

		r.direction.setRules(Rules{State: Active, Concurrency: 1})
		running := check.Must(enter(old))
		check.That(t, queued(late, "is busy"), "nothing queues for a slot")
		urgent := check.Must(enter(Work{ID: 3, Priority: 1}))
		running.Release()
		for start := time.Now(); time.Since(start) <= StarvationTimeout; time.Sleep(30 * time.Second) {
			queued(old, "is busy")
		}
		time.Sleep(20 * time.Second)
		check.Must(enter(old)).Release()
		urgent.Release()
	})
}

func TestRepeatedFailuresHaltADirection(t *testing.T) {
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
		reservation := check.Must(r.direction.Reserve(cms, 1))
		reservation.Moved(1)
		reservation.Release()
		check.That(t, !fail(maxFailures-1), "moving a byte did not clear the count")
		check.That(t, fail(1), "it does not halt at the limit")
		check.Equal(t, r.direction.Rules().State, Halted)
		check.Fails(t, r.direction.Alarm(), "is halted after 5 failures (it stalled)")
		r.direction.Reopen()
		check.That(t, r.direction.Alarm() == nil && fail(1), "a probe alone must not clear the count")
	})
}

func TestWeightsSumToOne(t *testing.T) {
	kinds := []kind{{group: "a", priority: 1}, {group: "a"}, {group: "b"}, {group: "unnamed"}}
	got := sharesOf(Rules{Shares: map[string]int{"a": 6, "b": 2}}, kinds)
	for i, want := range []float64{0.6 * 32 / 33, 0.6 / 33, 0.2, 0.2} {
		check.That(t, near(got[i], want, 1e-9), "weights: %v", got)
	}
}
