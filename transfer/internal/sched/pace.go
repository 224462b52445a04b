package sched

import (
	"cmp"
	"math"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// maxAutoLanes is the most lanes that tuning opens for a pull, over all its routes. Without this bound, routes
	// that share a bottleneck would keep adding lanes to take bandwidth from each other.
	maxAutoLanes = 48
	// Tuning can multiply a route's budget by depthFactor up to maxDepth times.
	maxDepth    = 5
	depthFactor = 1.25
	// A larger budget is kept if it multiplies the rate by at least depthGain, and more lanes are kept at lanesGain.
	depthGain = 1.04
	lanesGain = 1.1
	// coreRate is about how many bytes a second one lane carries before its processor core is the limit.
	coreRate = 200e6

	minSpanBytes = 256 << 10

	// A route is given at most maxHorizon's worth of work at a time. See [Pace.ApplyLimits] for the routes that are
	// held to shortHorizon.
	maxHorizon   = time.Minute
	shortHorizon = time.Second

	// rateSmoothing is the time constant of the average rate, and peakDecay is the time constant of the peak rate.
	rateSmoothing = 400 * time.Millisecond
	peakDecay     = 3 * time.Second

	// retryEpochs is how many epochs a tuner waits after its first failed trial. Each further failure doubles the wait.
	retryEpochs = 30
)

// FirstLanes returns how many lanes a route starts with. Linux lets one connection keep about 3 MiB in flight, so a
// long path needs several lanes to carry a gigabit. On a short path, several lanes spread the encryption over cores.
func FirstLanes(rtt time.Duration, cores int) int {
	forCores := min(cores, 4)
	forDistance := int(rtt / (6 * time.Millisecond))
	return min(max(2, forCores, forDistance), 16)
}

// A Pace measures a route's rate, and uses the rate to tune the route's number of lanes and its budget.
//
// Tuning goes by epochs. An epoch is a period of at least a second in which the route had all the work that its budget
// allows, so that its rate shows what the route can do.
type Pace struct {
	RTT time.Duration
	// Lanes is how many lanes to use. Observe tunes the number unless Fixed is set.
	Lanes int
	Fixed bool
	// Hops counts the sites that relay on the route. Each may delay a span until the whole span has reached it.
	Hops int

	// ApplyLimits sets these fields.
	maxLanes    int // zero if no rate limit bounds the lanes
	shortQueue  bool
	linkLimited bool

	// Plan.Rebalance sets these fields.
	horizon     time.Duration
	otherRoutes int // the pull's other routes that are in use

	rate     float64       // a moving average, in bytes a second
	peak     float64       // like rate but slow to fall, so that packet loss does not shrink the budget
	busyTime time.Duration // the total time for which the route has had work
	depth    int           // how many times the budget has been multiplied by depthFactor

	epochBytes int64
	epochTime  time.Duration
	lanesTuner tuner
	depthTuner tuner
}

// A tuner raises one setting as a trial, and restores the old value unless the rate rises too.
type tuner struct {
	previous int     // the setting before the trial
	baseline float64 // the rate before the trial; zero if no trial is running
	wait     int     // epochs to skip before the next step
	failures int
}

func (t *tuner) running() bool { return t.baseline > 0 }

// step is called with the rate of each epoch. It undoes a trial that did not multiply the rate by gain. Otherwise it
// starts a trial of the value next, which it judges after skipping settleEpochs epochs.
func (t *tuner) step(setting *int, next int, rate, gain float64, settleEpochs int) {
	switch {
	case t.wait > 0:
		t.wait--
	case t.running() && rate < t.baseline*gain:
		*setting = t.previous
		t.baseline = 0
		t.wait = retryEpochs << min(t.failures, 6)
		t.failures++
	case next > *setting:
		t.previous = *setting
		t.baseline = rate
		t.wait = settleEpochs
		*setting = next
	default:
		t.baseline = 0
	}
}

// ShareLanes divides the route's starting lanes by the number of routes that share one of its ends, rounding up.
func (p *Pace) ShareLanes(routes int) {
	if !p.Fixed && routes > 1 {
		p.Lanes = (p.Lanes + routes - 1) / routes
	}
}

// ApplyLimits applies the link settings of a route: a fixed number of lanes and a rate limit, each zero if unset.
// linkLimited says that this site's own link is rationing bytes, because of a limit or competing transfers.
//
// A route that is limited in any way, or that passes through hops, is given little work at a time.
func (p *Pace) ApplyLimits(lanes int, rateLimit float64, linkLimited bool) {
	p.Fixed = lanes > 0
	p.linkLimited = linkLimited
	p.shortQueue = linkLimited || rateLimit > 0 || p.Hops > 0
	p.maxLanes = 0

	switch {
	case p.Fixed:
		p.Lanes = lanes
		p.lanesTuner = tuner{}
	case rateLimit > 0:
		// To reach the limit, allow a lane for each chunk in flight and a lane for each core that is needed.
		needed := rateLimit * (p.RTT.Seconds()/chunk.Size + 1/coreRate)
		p.maxLanes = 2 + int(min(needed, maxAutoLanes))
		p.Lanes = min(p.Lanes, p.maxLanes)
	}
}

// BackOff halves the lanes after a failure, but not to fewer than two.
func (p *Pace) BackOff() {
	if !p.Fixed {
		p.Lanes = max(p.Lanes/2, min(p.Lanes, 2))
		p.lanesTuner = tuner{}
	}
}

// Measured reports whether the route has been busy for long enough that [Pace.Rate] can be trusted.
func (p *Pace) Measured() bool { return p.busyTime > 10*p.RTT+rateSmoothing }

// Rate returns the route's recent bytes a second. Time in which the route had no work does not count.
func (p *Pace) Rate() float64 { return p.rate }

// Observe records the bytes that arrived during a period in which the route had work. saturated says that the route's
// budget or lanes, and not a lack of work, kept it from being given more.
func (p *Pace) Observe(bytes int64, elapsed time.Duration, saturated bool) {
	if elapsed <= 0 {
		return
	}
	p.busyTime += elapsed
	p.updateRate(bytes, elapsed)

	p.epochBytes += bytes
	p.epochTime += elapsed
	if saturated && p.epochTime < p.epochLength() {
		return
	}
	pastSlowStart := p.busyTime > p.epochLength()*3/2
	if saturated && pastSlowStart {
		p.tune(float64(p.epochBytes) / p.epochTime.Seconds())
	}
	p.epochBytes = 0
	p.epochTime = 0
}

func (p *Pace) updateRate(bytes int64, elapsed time.Duration) {
	sample := float64(bytes) / elapsed.Seconds()
	weight := 1 - math.Exp(-elapsed.Seconds()/rateSmoothing.Seconds())
	if sample > p.rate {
		weight = max(weight, 0.5) // The average rises quickly, to keep the budget ahead of TCP's slow start.
	}
	p.rate += weight * (sample - p.rate)
	p.peak = max(p.rate, p.peak*math.Exp(-elapsed.Seconds()/peakDecay.Seconds()))
}

func (p *Pace) epochLength() time.Duration { return max(time.Second, 10*p.RTT) }

// tune runs one trial at a time. It first tries a larger budget, which helps when a lane is slow to send a chunk, and
// then tries twice as many lanes.
func (p *Pace) tune(rate float64) {
	if !p.lanesTuner.running() {
		p.depthTuner.step(&p.depth, min(p.depth+1, maxDepth), rate, depthGain, 0)
	}
	if p.depthTuner.running() || p.Fixed {
		return
	}

	next := p.Lanes
	if p.lanesMayLimit(rate) {
		next = min(2*p.Lanes, maxAutoLanes/(1+p.otherRoutes), cmp.Or(p.maxLanes, maxAutoLanes))
	}
	p.lanesTuner.step(&p.Lanes, next, rate, lanesGain, 1)
}

// lanesMayLimit reports whether more lanes might raise the rate. That is likely if each lane is near TCP's window or
// uses a whole core. Packet loss is only a guess, and new lanes disturb a full path, so only a long transfer tests it.
func (p *Pace) lanesMayLimit(rate float64) bool {
	laneRate := rate / float64(p.Lanes)
	inFlight := laneRate * p.RTT.Seconds()

	nearWindow := inFlight > 1.5*chunk.Size
	nearCore := laneRate > coreRate
	perhapsLoss := inFlight > 32<<10
	longTransfer := p.busyTime > retryEpochs/2*p.epochLength()
	return nearWindow || nearCore || perhapsLoss && longTransfer
}

// ProvenLanes returns the number of lanes that tuning has settled on, ignoring a trial that is still running. It
// returns zero if the number is fixed.
func (p *Pace) ProvenLanes() int {
	switch {
	case p.Fixed:
		return 0
	case p.lanesTuner.running():
		return p.lanesTuner.previous
	default:
		return p.Lanes
	}
}

// budget returns how many bytes may be requested from the route at one time. That is enough to keep the network path
// full and no more, because no other route can fetch the chunks that this route has been asked for.
func (p *Pace) budget() int64 {
	// Every lane needs a chunk to send. A route that has just started gets more, since its rate is not known.
	floor := max(2, int64(p.Lanes)) * chunk.Size
	if p.busyTime < 10*p.RTT+100*time.Millisecond {
		floor = max(4*chunk.Size, floor*3/2)
	}
	flightSeconds := (p.RTT*3/2 + 50*time.Millisecond).Seconds() * math.Pow(depthFactor, float64(p.depth))
	if p.linkLimited { // No other route's spans fill the gaps between this route's spans.
		floor *= 2
		flightSeconds *= 2
	}

	horizon := p.horizon
	if p.shortQueue {
		horizon = min(horizon, shortHorizon)
	}
	direct := max(floor, int64(p.peak*max(flightSeconds, horizon.Seconds())))

	// Each hop may hold as many bytes again as are in flight.
	perHop := floor + int64(p.peak*flightSeconds)
	return direct + int64(p.Hops)*perHop
}

// timeFor estimates how long the route takes to deliver some bytes. A route that has only just started is assumed to
// carry at least 10 MB a second.
func (p *Pace) timeFor(bytes int64) time.Duration {
	rate := max(p.rate, 1e3)
	if p.busyTime < 3*p.RTT+100*time.Millisecond {
		rate = max(rate, 10e6)
	}
	return p.RTT + time.Duration(float64(bytes)/rate*float64(time.Second))
}
