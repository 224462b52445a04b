package link

import (
	"cmp"
	"time"
)

const (
	// An epoch is long enough, and has enough grants, for its rate to mean something.
	shortEpoch, longEpoch, epochGrants = time.Second, 8 * time.Second, 32
	// From one epoch to the next, shares never take a link below this part of what it carried.
	floorPart = 0.6
	// A trial starts at this part of it, and is repeated after so many epochs.
	firstStep, trialRest = 0.1, 8
)

// A valve keeps shares from wasting a link.
//
// Work that is ahead of its share is held back. That is right if the other work takes its place, and
// wrong if something else slows that. Nobody knows what the link could carry, so the valve finds out: it
// allows work that is ahead a little more, and keeps that if the total follows; then a little less, and
// keeps that if the total does not.
type valve struct {
	floor bucket // which all bytes draw on
	extra bucket // for those that are ahead

	carried           float64 // bytes a second in the last epoch
	settled, baseline float64 // the extra that is known to pay, and what is carried with just that
	step              float64 // of the trial under way, as a part of the baseline
	rest, failures    int     // epochs until the next

	since          time.Time
	grants         int
	total, eased   float64 // bytes in this epoch: all, and those that only the floor let through
	easedBefore    float64 // bytes a second
	held, starting bool
}

// restart forgets what paid, because other work now shares the link.
func (v *valve) restart(now time.Time) {
	if elapsed := now.Sub(v.since); elapsed > shortEpoch/2 {
		v.carried = v.total / elapsed.Seconds()
	}
	*v = valve{floor: v.floor, carried: v.carried, since: now, starting: true}
	v.floor.rate = v.carried * floorPart
	if v.carried > 0 {
		v.rest = trialRest / 2
	}
}

func (v *valve) open() bool { return v.extra.tokens > 0 || v.floor.tokens > 0 }

func (v *valve) timeToOpen() time.Duration { return min(v.extra.timeFor(1), v.floor.timeFor(1)) }

func (v *valve) count(bytes float64, ahead bool) {
	if ahead && v.extra.tokens > 0 {
		v.extra.tokens -= bytes
	} else if ahead {
		v.eased += bytes
	}
	v.grants++
	v.floor.tokens = max(v.floor.tokens-bytes, min(-8*bytes, -v.floor.rate))
}

// update ends an epoch, if it is time.
func (v *valve) update(now time.Time) {
	v.floor.fill(now, 0)
	v.extra.fill(now, 0)
	elapsed := now.Sub(v.since)
	if elapsed < shortEpoch || v.grants < epochGrants && elapsed < longEpoch {
		return
	}
	eased := v.eased / elapsed.Seconds()
	v.carried = v.total / elapsed.Seconds()
	v.judge(min(eased, v.easedBefore))
	v.floor.rate, v.extra.rate = v.carried*floorPart, max(0, v.settled+v.step*v.baseline)
	v.since, v.grants, v.total, v.eased, v.easedBefore, v.held = now, 0, 0, 0, eased, false
}

func (v *valve) judge(eased float64) {
	tried, gained := v.extra.rate-v.settled, v.carried-v.baseline
	switch {
	case v.starting: // and so is nothing to compare with
		v.starting = false
	case v.step > 0 && gained > tried/2:
		v.step *= 1.5 + 5*min(v.step-firstStep, 0.2) // a small second step weeds out luck
	case v.step < 0 && gained > tried/2 && v.extra.rate > 0:
		v.step *= 2
	case v.step > 0 && gained > max(tried/4, firstStep*v.baseline): // the step before was followed, and this one about doubled it
		v.settle(v.settled + gained)
	case v.step > 0 && v.settled > 0:
		v.step = -firstStep
	case v.step > 0:
		v.settle(0)
	case v.step < 0:
		v.settle(min(v.extra.rate-gained, v.settled))
	case eased > v.carried/20: // twice in a row, so the other work is not just starting
		v.settled, v.baseline, v.step = v.settled+eased, v.carried, 5*firstStep
	default:
		// Two epochs halve the noise in what a trial is compared with.
		v.baseline, v.rest = (v.carried+cmp.Or(v.baseline, v.carried))/2, v.rest-1
		if v.rest <= 0 && (v.held || v.settled > 0) {
			v.step = firstStep
		}
	}
}

// settle ends a trial. An extra too small to have been measured is none.
func (v *valve) settle(extra float64) {
	v.settled = extra
	if extra < firstStep*v.baseline {
		v.settled = 0
	}
	v.failures++
	if v.settled > 0 {
		v.failures = 0
	}
	v.baseline, v.step, v.rest = 0, 0, trialRest*min(max(v.failures, 1), 4)
}

// A bucket fills with bytes at a rate.
type bucket struct {
	rate, tokens float64
	filled       time.Time
}

// burst is how much of a pause can be made up for.
const burst = 100 * time.Millisecond

// fill brings the bucket up to date. It holds a burst, and as much more as someone waits for.
func (b *bucket) fill(now time.Time, awaited float64) {
	b.tokens, b.filled = min(b.tokens+b.rate*now.Sub(b.filled).Seconds(), b.rate*burst.Seconds()+awaited), now
}

func (b *bucket) timeFor(bytes float64) time.Duration {
	return time.Duration(min((bytes-b.tokens)/max(b.rate, 1), 1) * float64(time.Second))
}
