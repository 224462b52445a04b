package sched

import (
	"math"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// MaxLanes is the most lanes on one route.
	MaxLanes = 64
	// maxProbed is the most that a pull opens unasked, on all its routes together. Without such a
	// bound, routes that share a bottleneck would outbid each other for ever.
	maxProbed = 48

	minSpanBytes = 256 << 10
	// maxHorizon is the most time's worth of bytes that a route may owe.
	maxHorizon = time.Minute
	// smoothing is the time over which a rate is averaged.
	smoothing, peakMemory = 400 * time.Millisecond, 3 * time.Second
	// A probe must raise the rate by this factor to be kept, or else rests for so many epochs.
	probeGain, restEpochs = 1.1, 30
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

	rate    float64 // bytes a second
	peak    float64 // the same, but slow to fall, so that a loss does not shrink the budget
	horizon time.Duration
	fellows int           // other routes of the pull that are in use
	busy    time.Duration // in all

	epochBytes int64
	epochTime  time.Duration
	skip       int     // epochs to let pass
	failed     int     // probes
	before     int     // lanes before the probe under way, or zero
	baseline   float64 // and their rate
}

// Divide starts a route with its part of the lanes, when so many share one end of it.
func (p *Pace) Divide(among int) {
	if !p.Fixed && among > 1 {
		p.Lanes = (p.Lanes + among - 1) / among
	}
}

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

	if !saturated || p.Fixed {
		p.epochBytes, p.epochTime = 0, 0
		return
	}
	p.epochBytes, p.epochTime = p.epochBytes+bytes, p.epochTime+elapsed
	if p.epochTime >= p.epoch() {
		if p.busy > p.epoch()*3/2 { // past the first ramp
			p.tune(float64(p.epochBytes) / p.epochTime.Seconds())
		}
		p.epochBytes, p.epochTime = 0, 0
	}
}

func (p *Pace) epoch() time.Duration { return max(time.Second, 10*p.RTT) }

// tune doubles the lanes for as long as that pays.
func (p *Pace) tune(rate float64) {
	switch {
	case p.skip > 0:
		p.skip--
	case p.before > 0 && rate < p.baseline*probeGain:
		p.Lanes, p.before, p.skip = p.before, 0, restEpochs<<min(p.failed, 6)
		p.failed++
	case p.Lanes >= p.most() || !p.laneBound(rate):
		p.before = 0
	default:
		p.before, p.baseline, p.skip = p.Lanes, rate, 1
		p.Lanes = min(2*p.Lanes, p.most())
	}
}

func (p *Pace) most() int { return maxProbed / (1 + p.fellows) }

// laneBound reports whether the lanes might be what limits the rate. A probe disturbs a full path,
// so where that is merely possible, only a long transfer tries.
func (p *Pace) laneBound(rate float64) bool {
	each := rate / float64(p.Lanes)
	inFlight := each * p.RTT.Seconds()
	nearWindow, nearCore, perhapsLoss := inFlight > 1.5*chunk.Size, each > 200e6, inFlight > 32<<10
	return nearWindow || nearCore || perhapsLoss && p.busy > restEpochs/2*p.epoch()
}

// Proven returns the lanes that are known to pay, leaving out a probe under way.
func (p *Pace) Proven() int {
	if p.Fixed {
		return 0
	}
	if p.before > 0 {
		return p.before
	}
	return p.Lanes
}

// budget returns how many bytes the route should owe: enough to keep the path full, and no more,
// because what one route owes no other can bring.
func (p *Pace) budget() int64 {
	floor := int64(2 * chunk.Size)
	if p.busy < 10*p.RTT+100*time.Millisecond {
		floor = max(2*floor, int64(p.Lanes)*chunk.Size*3/2)
	}
	return max(floor, int64(p.peak*max(p.RTT*3/2+50*time.Millisecond, p.horizon).Seconds()))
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
