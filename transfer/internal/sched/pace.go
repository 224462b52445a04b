package sched

import (
	"cmp"
	"math"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// maxProbed is the most that a pull opens unasked, on all its routes together. Without such a
	// bound, routes that share a bottleneck would outbid each other for ever.
	maxProbed = 48
	// A route's budget can be deepened so many times, by this factor each.
	maxDepth, deeper = 5, 1.25

	minSpanBytes = 256 << 10
	// maxHorizon is the most time's worth of bytes that a route may owe, and briefHorizon the same for
	// one that must be asked for little at a time.
	maxHorizon, briefHorizon = time.Minute, time.Second
	// smoothing is the time over which a rate is averaged, and peakMemory that in which a peak fades.
	smoothing, peakMemory = 400 * time.Millisecond, 3 * time.Second
	// restEpochs is how long a trial that did not pay is not repeated, at first.
	restEpochs = 30
)

// FirstLanes returns how many lanes to start with. Linux lets one connection keep about 3 MiB in
// flight, so a long path needs several to carry a gigabit; on a short one they spread the cipher
// over cores.
func FirstLanes(rtt time.Duration, cores int) int {
	return min(max(min(cores, 4), 2, int(rtt/(6*time.Millisecond))), 16)
}

// A Pace measures a route, and from that sets how many lanes it gets and how much it may owe.
type Pace struct {
	RTT time.Duration
	// Lanes is how many to use. Observe tunes it unless Fixed is set.
	Lanes int
	Fixed bool
	// Hops counts the sites on the way, each of which may hold a span until it has all of it.
	Hops int

	ceiling       int // on the lanes, or zero
	brief, shared bool
	rate          float64       // bytes a second
	peak          float64       // the same, but slow to fall, so that a loss does not shrink the budget
	busy          time.Duration // in all
	depth         int
	horizon       time.Duration // as the whole pull wants it
	fellows       int           // other routes of the pull that are in use

	epochBytes    int64
	epochTime     time.Duration
	widen, deepen trial
}

// A trial raises one setting, and undoes that unless the rate follows.
type trial struct {
	before   int
	baseline float64 // the rate then; zero if no trial is under way
	wait     int     // epochs
	failures int
}

// step takes an epoch's rate, and moves the setting to next or back. A gain counts only after
// settling for so many epochs.
func (t *trial) step(setting *int, next int, rate, gain float64, settling int) {
	switch {
	case t.wait > 0:
		t.wait--
	case t.baseline > 0 && rate < t.baseline*gain:
		*setting, t.baseline, t.wait = t.before, 0, restEpochs<<min(t.failures, 6)
		t.failures++
	case next > *setting:
		t.before, t.baseline, t.wait, *setting = *setting, rate, settling, next
	default:
		t.baseline = 0
	}
}

// Divide starts a route with its part of the lanes, when so many share one end of it.
func (p *Pace) Divide(among int) {
	if !p.Fixed && among > 1 {
		p.Lanes = (p.Lanes + among - 1) / among
	}
}

// Govern applies a route's settings, in which zero is none. A route that is shared out as it goes, or
// passes hops, must not be asked for much at a time.
func (p *Pace) Govern(lanes int, limit float64, shared bool) {
	p.Fixed, p.shared, p.brief, p.ceiling = lanes > 0, shared, shared || limit > 0 || p.Hops > 0, 0
	if p.Fixed {
		p.Lanes, p.widen = lanes, trial{}
	} else if limit > 0 {
		p.ceiling = 2 + int(min(limit*(p.RTT.Seconds()/chunk.Size+1/200e6), maxProbed))
		p.Lanes = min(p.Lanes, p.ceiling)
	}
}

// BackOff halves the lanes after a failure.
func (p *Pace) BackOff() {
	if !p.Fixed {
		p.Lanes, p.widen = max(p.Lanes/2, min(p.Lanes, 2)), trial{}
	}
}

// Measured reports whether the route has been busy for long enough to go by its Rate.
func (p *Pace) Measured() bool { return p.busy > 10*p.RTT+smoothing }

// Rate returns the recent bytes a second, while the route had something to do.
func (p *Pace) Rate() float64 { return p.rate }

// Observe takes the bytes that came in a stretch of time during which the route owed some. It was
// saturated if it could have been given more.
func (p *Pace) Observe(bytes int64, elapsed time.Duration, saturated bool) {
	if elapsed <= 0 {
		return
	}
	p.busy += elapsed
	sample := float64(bytes) / elapsed.Seconds()
	// Rising at once keeps the budget ahead of TCP's slow start.
	weight := 1 - math.Exp(-elapsed.Seconds()/smoothing.Seconds())
	if sample > p.rate {
		weight = max(weight, 0.5)
	}
	p.rate += weight * (sample - p.rate)
	p.peak = max(p.rate, p.peak*math.Exp(-elapsed.Seconds()/peakMemory.Seconds()))

	p.epochBytes, p.epochTime = p.epochBytes+bytes, p.epochTime+elapsed
	if saturated && p.epochTime < p.epoch() {
		return
	}
	if saturated && p.busy > p.epoch()*3/2 { // past the first ramp
		p.tune(float64(p.epochBytes) / p.epochTime.Seconds())
	}
	p.epochBytes, p.epochTime = 0, 0
}

func (p *Pace) epoch() time.Duration { return max(time.Second, 10*p.RTT) }

// tune tries one thing at a time: owing more, which helps where a lane is slow to send a chunk,
// and then doubling the lanes.
func (p *Pace) tune(rate float64) {
	if p.widen.baseline == 0 {
		p.deepen.step(&p.depth, min(p.depth+1, maxDepth), rate, 1.04, 0)
	}
	if p.deepen.baseline > 0 || p.Fixed {
		return
	}
	next := p.Lanes
	if p.laneBound(rate) {
		next = min(2*p.Lanes, maxProbed/(1+p.fellows), cmp.Or(p.ceiling, maxProbed))
	}
	p.widen.step(&p.Lanes, next, rate, 1.1, 1)
}

// laneBound reports whether the lanes might be what limits the rate. New lanes disturb a full path,
// so where that is merely possible, only a long transfer tries.
func (p *Pace) laneBound(rate float64) bool {
	each := rate / float64(p.Lanes)
	inFlight := each * p.RTT.Seconds()
	nearWindow, nearCore, perhapsLoss := inFlight > 1.5*chunk.Size, each > 200e6, inFlight > 32<<10
	return nearWindow || nearCore || perhapsLoss && p.busy > restEpochs/2*p.epoch()
}

// Proven returns the lanes that are known to pay, leaving out a trial under way.
func (p *Pace) Proven() int {
	switch {
	case p.Fixed:
		return 0
	case p.widen.baseline > 0:
		return p.widen.before
	default:
		return p.Lanes
	}
}

// budget returns how many bytes the route should owe: enough to keep the path full, and no more,
// because what one route owes no other can bring. A lane with no chunk to send is no use, so on a
// path long enough to need many, each has one.
func (p *Pace) budget() int64 {
	floor := max(2, int64(p.Lanes)) * chunk.Size
	if p.busy < 10*p.RTT+100*time.Millisecond {
		floor = max(4*chunk.Size, floor*3/2)
	}
	flight := (p.RTT*3/2 + 50*time.Millisecond).Seconds() * math.Pow(deeper, float64(p.depth))
	horizon := p.horizon
	if p.brief {
		horizon = min(horizon, briefHorizon)
	}
	if p.shared { // no other route's spans fill the gaps in this one's
		floor, flight = 2*floor, 2*flight
	}
	// Each hop may hold as much again as a lane has in flight.
	return max(floor, int64(p.peak*max(flight, horizon.Seconds()))) + int64(p.Hops)*(floor+int64(p.peak*flight))
}

// TimeFor estimates how long the route takes to bring so many bytes. One that has not been
// measured is taken to be modest.
func (p *Pace) TimeFor(bytes int64) time.Duration {
	rate := max(p.rate, 1e3)
	if p.busy < 3*p.RTT+100*time.Millisecond {
		rate = max(rate, 10e6)
	}
	return p.RTT + time.Duration(float64(bytes)/rate*float64(time.Second))
}
