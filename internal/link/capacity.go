package link

import (
	"cmp"
	"time"
)

const (
	// An epoch is long enough, and has enough grants, for its rate to mean something.
	shortEpoch, longEpoch, epochGrants = time.Second, 8 * time.Second, 32
	// From one epoch to the next, shares never take a link below this part of what it carried.
	floorFraction = 0.6
	// A trial starts at this part of it, and is repeated after so many epochs.
	firstStep, epochsBetweenTrials = 0.1, 8
)

// A capacityProbe keeps shares from wasting a link.
//
// Work that is ahead of its share is held back. That is right if the other work takes its place, and
// wrong if something else slows that. Nobody knows what the link could carry, so the valve finds out: it
// allows work that is ahead a little more, and keeps that if the total follows; then a little less, and
// keeps that if the total does not.
type capacityProbe struct {
	floor bucket // which all bytes draw on
	extra bucket // for those that are ahead

	throughput                  float64 // bytes a second in the last epoch
	provenExtra, baseline       float64 // the extra that is known to pay, and what is carried with just that
	step                        float64 // of the trial under way, as a part of the baseline
	epochsToTrial, failedTrials int     // epochs until the next

	epochStart         time.Time
	grants             int
	total, floorBytes  float64 // bytes in this epoch: all, and those that only the floor let through
	lastFloorRate      float64 // bytes a second
	heldBack, starting bool
}

// restart forgets what paid, because other work now shares the link.
func (v *capacityProbe) restart(now time.Time) {
	if elapsed := now.Sub(v.epochStart); elapsed > shortEpoch/2 {
		v.throughput = v.total / elapsed.Seconds()
	}
	*v = capacityProbe{floor: v.floor, throughput: v.throughput, epochStart: now, starting: true}
	v.floor.rate = v.throughput * floorFraction
	if v.throughput > 0 {
		v.epochsToTrial = epochsBetweenTrials / 2
	}
}

func (v *capacityProbe) open() bool { return v.extra.tokens > 0 || v.floor.tokens > 0 }

func (v *capacityProbe) timeToOpen() time.Duration {
	return min(v.extra.timeFor(1), v.floor.timeFor(1))
}

func (v *capacityProbe) count(bytes float64, ahead bool) {
	if ahead && v.extra.tokens > 0 {
		v.extra.tokens -= bytes
	} else if ahead {
		v.floorBytes += bytes
	}
	v.grants++
	v.floor.tokens = max(v.floor.tokens-bytes, min(-8*bytes, -v.floor.rate))
}

// update ends an epoch, if it is time.
func (v *capacityProbe) update(now time.Time) {
	v.floor.fill(now, 0)
	v.extra.fill(now, 0)
	elapsed := now.Sub(v.epochStart)
	if elapsed < shortEpoch || v.grants < epochGrants && elapsed < longEpoch {
		return
	}
	eased := v.floorBytes / elapsed.Seconds()
	v.throughput = v.total / elapsed.Seconds()
	v.evaluate(min(eased, v.lastFloorRate))
	v.floor.rate, v.extra.rate = v.throughput*floorFraction, max(0, v.provenExtra+v.step*v.baseline)
	v.epochStart, v.grants, v.total, v.floorBytes, v.lastFloorRate, v.heldBack = now, 0, 0, 0, eased, false
}

func (v *capacityProbe) evaluate(eased float64) {
	tried, gained := v.extra.rate-v.provenExtra, v.throughput-v.baseline
	switch {
	case v.starting: // and so is nothing to compare with
		v.starting = false
	case v.step > 0 && gained > tried/2:
		v.step *= 1.5 + 5*min(v.step-firstStep, 0.2) // a small second step weeds out luck
	case v.step < 0 && gained > tried/2 && v.extra.rate > 0:
		v.step *= 2
	case v.step > 0 && gained > max(tried/4, firstStep*v.baseline): // the step before was followed, and this one about doubled it
		v.endTrial(v.provenExtra + gained)
	case v.step > 0 && v.provenExtra > 0:
		v.step = -firstStep
	case v.step > 0:
		v.endTrial(0)
	case v.step < 0:
		v.endTrial(min(v.extra.rate-gained, v.provenExtra))
	case eased > v.throughput/20: // twice in a row, so the other work is not just starting
		v.provenExtra, v.baseline, v.step = v.provenExtra+eased, v.throughput, 5*firstStep
	default:
		// Two epochs halve the noise in what a trial is compared with.
		v.baseline, v.epochsToTrial = (v.throughput+cmp.Or(v.baseline, v.throughput))/2, v.epochsToTrial-1
		if v.epochsToTrial <= 0 && (v.heldBack || v.provenExtra > 0) {
			v.step = firstStep
		}
	}
}

// endTrial ends a trial. An extra too small to have been measured is none.
func (v *capacityProbe) endTrial(extra float64) {
	v.provenExtra = extra
	if extra < firstStep*v.baseline {
		v.provenExtra = 0
	}
	v.failedTrials++
	if v.provenExtra > 0 {
		v.failedTrials = 0
	}
	v.baseline, v.step, v.epochsToTrial = 0, 0, epochsBetweenTrials*min(max(v.failedTrials, 1), 4)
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
