package engine

import (
	"slices"
	"time"

	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

const (
	// firstSampleInterval is the time between a timeline's samples at the start of a run.
	firstSampleInterval = 50 * time.Millisecond
	// maxSamples is the length at which a timeline is thinned.
	maxSamples = 400
	// maxInspectionInterval is the longest time between two inspections of the mesh.
	maxInspectionInterval = 10 * time.Second
	// sitesPerInspection is how many sites one inspection asks about their stalled transfers.
	sitesPerInspection = 8
)

// A timeline is a series of samples of bounded length. When it is full, it drops every second sample and doubles its
// interval, so it suits a run of any length.
type timeline struct {
	samples  []Sample
	interval time.Duration
}

func (t *timeline) last() Sample { return t.samples[len(t.samples)-1] }

// nextDue returns when the next sample should be taken.
func (t *timeline) nextDue() time.Duration { return t.last().At + t.interval }

func (t *timeline) add(sample Sample) {
	t.samples = append(t.samples, sample)
	if len(t.samples) < maxSamples {
		return
	}

	var kept []Sample
	for i := 0; i < len(t.samples); i += 2 {
		kept = append(kept, t.samples[i])
	}
	t.samples = kept
	t.interval *= 2
}

// awaitConvergence samples and inspects the mesh until it has converged, until it clearly will not, or until the plan's
// stop time. It returns the samples, and whether the stop time ended the run.
func (e *Engine) awaitConvergence() (samples []Sample, stopped bool) {
	m := e.model
	line := timeline{samples: []Sample{e.sample()}, interval: firstSampleInterval}
	var eventsEnded time.Duration // the last time at which an event was seen to be pending
	var lastInspection time.Duration

	for !stopped {
		m.maybeDone.Wait(e.ctx, min(maxInspectionInterval, line.nextDue()-m.now()))
		now := m.now()
		if now >= line.nextDue() {
			line.add(e.sample())
		}
		moved := line.last().Moved - line.samples[0].Moved
		e.report(Progress{Phase: "running", Virtual: now, Share: e.estimateShareDone(moved)})

		// Inspections are costly, so they become rarer as the run grows longer.
		inspect := now-lastInspection >= min(maxInspectionInterval, max(now/10, time.Second))
		if inspect {
			lastInspection = now
			e.inspectNextSites()
		}

		if e.pendingEvents.Load() > 0 {
			eventsEnded = now
		} else if e.isOver(inspect, eventsEnded) {
			break
		}
		stopped = e.plan.Stop > 0 && now >= e.plan.Stop
	}
	return append(line.samples, e.sample()), stopped
}

// inspectNextSites checks the stalled transfers of the next few sites, so that all sites are checked in rotation.
func (e *Engine) inspectNextSites() {
	for range min(sitesPerInspection, len(e.sites)) {
		e.checkStallsAreExplained(e.sites[e.nextInspected])
		e.nextInspected = (e.nextInspected + 1) % len(e.sites)
	}
}

// traffic returns what each site has sent and received since its machine was built.
func (e *Engine) traffic() []simnet.Traffic {
	hosts := make([]*simnet.Host, len(e.sites))
	for i, s := range e.sites {
		hosts[i] = s.Host
	}
	return e.world.Net.Traffic(hosts...)
}

// sample measures the mesh now. The sample's Moved includes the traffic of forming the mesh.
func (e *Engine) sample() Sample {
	var sample Sample
	for i, t := range e.traffic() {
		sample.Moved += t.Received
		if e.sites[i].Node() != nil {
			sample.Up++
		}
	}

	m := e.model
	m.mu.Lock()
	defer m.mu.Unlock()
	sample.At = m.now()
	sample.Placed = m.placedBytes
	return sample
}

// estimateShareDone estimates how much of the run is done, from 0 to 1. The estimate is the share of the events that
// have started, multiplied by the share of the bytes wanted so far that have moved.
func (e *Engine) estimateShareDone(moved int64) float64 {
	m := e.model
	m.mu.Lock()
	defer m.mu.Unlock()

	wanted := m.pulledBytes
	for _, d := range m.datasets {
		wanted += d.publishedBytes * int64(d.subscribers)
	}
	for _, p := range m.openPulls {
		wanted += m.datasets[p.dataset].publishedBytes
	}

	shareOfBytes := min(1, float64(moved)/float64(max(wanted, 1<<20)))
	shareOfEvents := float64(e.startedEvents.Load()) / float64(len(e.plan.Events))
	return shareOfBytes * shareOfEvents
}

// isOver reports whether the run can end, given that the last event ended at eventsEnded. If sites could still make
// progress, but have made none for the plan's stall timeout, isOver records violations and ends the run. It asks the
// nodes only if inspect is set.
func (e *Engine) isOver(inspect bool, eventsEnded time.Duration) bool {
	m := e.model
	m.mu.Lock()
	allArrived := m.missingFiles == 0 && len(m.openPulls) == 0
	quietFor := m.now() - max(eventsEnded, m.lastActivity)
	m.mu.Unlock()

	if allArrived && !e.hasRules {
		return true
	}
	if !inspect || quietFor < time.Second {
		return false
	}

	unexcused := slices.DeleteFunc(e.shortfalls(), func(s shortfall) bool { return s.excused })
	for _, rule := range e.rules() {
		switch rule.State {
		case node.RuleReplicating:
			if quietFor <= e.plan.StallTimeout+rule.Grace {
				return false
			}
			unexcused = append(unexcused, shortfall{site: e.plan.Founder, reason: "finds a rule unmet: " + rule.Reason})
		case node.RuleStuck:
			// A stuck rule says why it is stuck, so it breaks no promise. It gets the stall timeout to recover.
			if quietFor <= e.plan.StallTimeout {
				return false
			}
		default:
		}
	}

	if len(unexcused) > 0 && quietFor <= e.plan.StallTimeout {
		return false
	}
	for _, s := range unexcused {
		const format = "the faults are over and nothing has moved for %s, yet %s %s"
		m.violate(noMystery, format, quietFor.Round(time.Second), e.sites[s.site].Name, s.reason)
	}
	return true
}
