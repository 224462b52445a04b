package link

import (
	"cmp"
	"time"
)

const (
	// The probe measures the link in epochs. An epoch ends after shortEpoch if it has had epochGrants admissions, which
	// is enough for a meaningful rate, and otherwise after longEpoch.
	shortEpoch  = time.Second
	longEpoch   = 8 * time.Second
	epochGrants = 32
	// floorFraction is the fraction of one epoch's throughput that the shares must let through in the next epoch.
	floorFraction = 0.6
	// firstStep is the extra rate with which a trial starts, as a fraction of the throughput.
	firstStep = 0.1
	// epochsBetweenTrials is the pause after a trial. It is up to four times as long if trials keep finding nothing.
	epochsBetweenTrials = 8
)

// A capacityProbe keeps the shares from leaving a link partly idle.
//
// The limiter holds back work that is ahead of its share. That is right if the other work uses the freed capacity, and
// wasteful if the other work is slow for some other reason, such as its disk. The link's capacity is unknown, so the
// probe finds out by trial. It allows the work that is ahead an extra rate, and keeps raising the extra while the total
// throughput rises with it. If a raise gains nothing, it lowers the extra for as long as the total does not fall.
//
// All rates are in bytes a second.
type capacityProbe struct {
	// Work that is ahead may go while either bucket has tokens.
	floor bucket // all admitted bytes draw on it, so it has tokens only if the throughput has collapsed
	extra bucket // only the bytes of work that is ahead draw on it

	throughput  float64 // the total rate in the last epoch
	provenExtra float64 // the extra rate that earlier trials have shown to use only spare capacity
	baseline    float64 // the throughput with only provenExtra allowed; zero until it has been measured
	// step is the change to the extra rate that is being tried, as a fraction of baseline. It is negative while the
	// probe tries less, and zero between trials.
	step          float64
	epochsToTrial int
	failedTrials  int // how many trials in a row have found no spare capacity

	// These fields describe the current epoch.
	epochStart time.Time
	starting   bool    // it is the first epoch with the present classes
	grants     int     // the number of admissions
	total      float64 // the bytes that have moved
	floorBytes float64 // the bytes that were admitted only because of the floor
	heldBack   bool    // some work has had to wait because it was ahead

	lastFloorRate float64 // floorBytes of the previous epoch, as a rate
}

// restart forgets the results of earlier trials, because a new kind of work has begun to share the link.
func (p *capacityProbe) restart(now time.Time) {
	if elapsed := now.Sub(p.epochStart); elapsed > shortEpoch/2 {
		p.throughput = p.total / elapsed.Seconds()
	}

	*p = capacityProbe{floor: p.floor, throughput: p.throughput, epochStart: now, starting: true}
	p.floor.rate = p.throughput * floorFraction
	if p.throughput > 0 {
		p.epochsToTrial = epochsBetweenTrials / 2
	}
}

// open reports whether work that is ahead of its share may go now.
func (p *capacityProbe) open() bool { return p.extra.tokens > 0 || p.floor.tokens > 0 }

// timeToOpen returns about how long it takes until open is true.
func (p *capacityProbe) timeToOpen() time.Duration {
	return min(p.extra.timeFor(1), p.floor.timeFor(1))
}

// count accounts for one admission. Ahead says whether the work was ahead of its share.
func (p *capacityProbe) count(bytes float64, ahead bool) {
	if ahead && p.extra.tokens > 0 {
		p.extra.tokens -= bytes
	} else if ahead {
		p.floorBytes += bytes
	}
	p.grants++

	// The floor's debt is capped, so that the floor opens soon after the throughput collapses.
	maxDebt := max(8*bytes, p.floor.rate)
	p.floor.tokens = max(p.floor.tokens-bytes, -maxDebt)
}

// update refills the buckets. If the epoch is over, it evaluates the epoch and starts the next.
func (p *capacityProbe) update(now time.Time) {
	p.floor.fill(now, 0)
	p.extra.fill(now, 0)
	elapsed := now.Sub(p.epochStart)
	if elapsed < shortEpoch || (p.grants < epochGrants && elapsed < longEpoch) {
		return
	}

	floorRate := p.floorBytes / elapsed.Seconds()
	p.throughput = p.total / elapsed.Seconds()
	p.evaluate(min(floorRate, p.lastFloorRate))
	p.floor.rate = p.throughput * floorFraction
	p.extra.rate = max(0, p.provenExtra+p.step*p.baseline)

	p.epochStart = now
	p.grants = 0
	p.total = 0
	p.floorBytes = 0
	p.heldBack = false
	p.lastFloorRate = floorRate
}

// evaluate decides, at the end of an epoch, how to continue the trial or whether to start one.
// FloorRate is the rate that only the floor let through in both of the last two epochs.
func (p *capacityProbe) evaluate(floorRate float64) {
	tried := p.extra.rate - p.provenExtra // the change to the extra rate in this epoch
	gained := p.throughput - p.baseline   // the change to the throughput that followed

	switch {
	case p.starting:
		p.starting = false // The first epoch is not typical, so nothing is compared with it.
	case p.step > 0:
		p.evaluateRaise(tried, gained)
	case p.step < 0:
		p.evaluateCut(tried, gained)
	case floorRate > p.throughput/20:
		// The other work has left capacity unused for two epochs, so it is not merely starting up.
		// Keep what the floor let through, and try a large raise.
		p.provenExtra += floorRate
		p.baseline = p.throughput
		p.step = 5 * firstStep
	default:
		// Averaging over epochs reduces the noise in the baseline.
		p.baseline = (p.throughput + cmp.Or(p.baseline, p.throughput)) / 2
		p.epochsToTrial--
		if p.epochsToTrial <= 0 && (p.heldBack || p.provenExtra > 0) {
			p.step = firstStep
		}
	}
}

// evaluateRaise continues a trial that has raised the extra rate.
func (p *capacityProbe) evaluateRaise(tried, gained float64) {
	switch {
	case gained > tried/2:
		// The throughput followed, so raise further. The second step is small, in case the first gain was luck.
		p.step *= 1.5 + 5*min(p.step-firstStep, 0.2)
	case gained > max(tried/4, firstStep*p.baseline):
		// The previous raise was followed and this raise overshot, so the gain is all the spare capacity.
		p.endTrial(p.provenExtra + gained)
	case p.provenExtra > 0:
		p.step = -firstStep // Raising gained nothing. Find out whether the present extra is too much.
	default:
		p.endTrial(0)
	}
}

// evaluateCut continues a trial that has lowered the extra rate. Tried is negative, and so is gained if the throughput
// has fallen.
func (p *capacityProbe) evaluateCut(tried, gained float64) {
	if gained > tried/2 && p.extra.rate > 0 {
		p.step *= 2 // The other work took up most of the cut, so cut further.
		return
	}
	p.endTrial(min(p.extra.rate-gained, p.provenExtra))
}

// endTrial ends a trial, and keeps the given extra rate. A rate that is too small to measure reliably counts as zero.
func (p *capacityProbe) endTrial(extra float64) {
	p.provenExtra = extra
	if extra < firstStep*p.baseline {
		p.provenExtra = 0
	}

	p.failedTrials++
	if p.provenExtra > 0 {
		p.failedTrials = 0
	}

	p.baseline = 0
	p.step = 0
	p.epochsToTrial = epochsBetweenTrials * min(max(p.failedTrials, 1), 4)
}
