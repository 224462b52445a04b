package jobs

import (
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

// A trial runs the search for a limit at a site where each task receives 1000 bytes a second until the link is full.
type trial struct {
	concurrency
	now      time.Time
	received int64
}

func newTrial() *trial {
	start := time.Unix(0, 0)
	return &trial{concurrency: concurrency{limit: firstConcurrency, measuringSince: start}, now: start}
}

// measure returns the limit after each of some measurements, on a link that the given number of tasks would fill.
func (tr *trial) measure(times, tasksToFillLink int) (limits []int) {
	for range times {
		tr.now = tr.now.Add(measureEvery)
		tr.received += int64(min(tr.limit, tasksToFillLink)) * 1000 * int64(measureEvery/time.Second)
		tr.adjust(tr.now, tr.received)
		limits = append(limits, tr.limit)
	}
	return limits
}

func TestConcurrencyDoublesUntilTheLinkIsFull(t *testing.T) {
	tr := newTrial()
	check.Equal(t, tr.measure(5, 8), []int{8, 16, 8, 8, 8})

	// After a pause, the search finds that the link has become faster.
	limits := tr.measure(int(pauseAfterNoGain/measureEvery)+5, 1000)
	check.Equal(t, slices.Compact(limits), []int{8, 16, maxConcurrency})
}

func TestConcurrencyDoesNotGrowWhileNothingArrives(t *testing.T) {
	check.Equal(t, newTrial().measure(2, 0), []int{firstConcurrency, firstConcurrency})
}

func TestFailingRoutesHalveConcurrencyForAWhile(t *testing.T) {
	tr := newTrial()
	tr.measure(1, 1000)
	for _, limit := range []int{4, minConcurrency, minConcurrency} {
		tr.halve(tr.now)
		check.Equal(t, tr.limit, limit)
	}
	check.Equal(t, tr.measure(3, 1000), []int{2, 2, 4})
}
