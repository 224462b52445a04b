package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

const (
	// The timeline starts fine, and is thinned whenever it has maxSamples.
	firstInterval, maxSamples = 50 * time.Millisecond, 400
	// lookEvery is the longest between two looks at the mesh, and sitesPerLook how many sites are
	// asked at each what they wait for.
	lookEvery, sitesPerLook = 10 * time.Second, 8
	// coolDown lets the last lanes close before idle traffic is measured.
	coolDown = time.Minute
)

// watch samples the mesh until it has converged, or clearly will not.
func (e *Engine) watch() *Result {
	b := e.books
	timeline, interval := []Sample{e.sample()}, firstInterval
	base := e.traffic()
	silences := make([]map[string]silence, len(e.sites))
	var quiet, looked time.Duration // since when the script has been over
	var stopped bool
	for turn := 0; ; {
		b.finished.Wait(e.ctx, min(lookEvery, timeline[len(timeline)-1].At+interval-b.now()))
		now := b.now()
		if now >= timeline[len(timeline)-1].At+interval {
			timeline = append(timeline, e.sample())
			if len(timeline) == maxSamples {
				timeline, interval = thin(timeline), 2*interval
			}
		}
		e.report(Progress{"running", now, e.share(timeline[len(timeline)-1].Moved - timeline[0].Moved)})
		due := now-looked >= min(lookEvery, max(now/10, time.Second))
		for i := 0; due && i < min(sitesPerLook, len(e.sites)); i, turn = i+1, (turn+1)%len(e.sites) {
			looked = now
			if silences[turn] == nil {
				silences[turn] = map[string]silence{}
			}
			e.checkExplained(e.sites[turn], silences[turn])
		}
		if e.scripted.Load() > 0 {
			quiet = now
		} else if e.settled(due, quiet) {
			break
		}
		stopped = e.plan.Stop > 0 && now >= e.plan.Stop
		if stopped {
			break
		}
	}
	return e.conclude(append(timeline, e.sample()), base, stopped)
}

func thin(samples []Sample) (kept []Sample) {
	for i := 0; i < len(samples); i += 2 {
		kept = append(kept, samples[i])
	}
	return kept
}

func (e *Engine) traffic() []simnet.Traffic {
	hosts := make([]*simnet.Host, len(e.sites))
	for i, s := range e.sites {
		hosts[i] = s.Host
	}
	return e.world.Net.Traffic(hosts...)
}

func (e *Engine) sample() (s Sample) {
	for i, t := range e.traffic() {
		s.Moved += t.Received
		if e.sites[i].Node() != nil {
			s.Up++
		}
	}
	b := e.books
	defer b.lock()()
	s.At, s.Placed = b.now(), b.placed
	return s
}

// share estimates how much of the run is done: of the events, and of the bytes wanted so far.
func (e *Engine) share(moved int64) float64 {
	b := e.books
	defer b.lock()()
	wanted := int64(1)
	for _, d := range b.datasets {
		wanted += d.bytes * int64(d.subscribers)
	}
	for _, p := range b.pulls {
		wanted += b.datasets[p.dataset].bytes
	}
	return min(1, float64(moved)/float64(max(wanted+b.pulled, 1<<20))) * float64(e.begun.Load()) / float64(len(e.plan.Events))
}

// settled reports whether the run is over, given that the script has been since quiet.
func (e *Engine) settled(look bool, quiet time.Duration) bool {
	b := e.books
	unlock := b.lock()
	done, still := b.owed == 0 && len(b.pulls) == 0, b.now()-max(quiet, b.activity)
	unlock()
	if done && !e.ruled || !look || still < time.Second {
		return done && !e.ruled
	}
	open := slices.DeleteFunc(e.shortfalls(), func(s shortfall) bool { return s.excused })
	for _, rule := range e.rules() {
		// One that is stuck says why, and has had the time to find that it is.
		if rule.State == node.RuleReplicating && still <= e.plan.StallTimeout+rule.Grace || rule.State == node.RuleStuck && still <= e.plan.StallTimeout {
			return false
		} else if rule.State == node.RuleReplicating {
			open = append(open, shortfall{site: e.plan.Founder, reason: "finds a rule unmet: " + rule.Reason})
		}
	}
	if len(open) > 0 && still > e.plan.StallTimeout {
		for _, s := range open {
			b.violate(noMystery, "the faults are over and nothing has moved for %s, yet %s %s", still.Round(time.Second), e.sites[s.site].Name, s.reason)
		}
		return true
	}
	return len(open) == 0
}

func (e *Engine) conclude(timeline []Sample, base []simnet.Traffic, stopped bool) *Result {
	b := e.books
	shortfalls, traffic, loads, connections := e.shortfalls(), e.traffic(), e.world.Net.Loads(), e.world.Net.Connections()
	time.Sleep(time.Second) // for the nodes to record their last files
	e.checkDisks()
	rules, routes, idleRate := e.rules(), e.routes(), e.measureIdle()

	defer b.lock()()
	r := b.result
	r.Stopped, r.Loads, r.Connections, r.IdleRate, r.Routes = stopped, loads, connections, idleRate, routes
	r.Rules, r.Lost = rules, b.lost()
	for _, s := range e.sites {
		if s.tape != nil {
			r.Mounts += s.tape.Mounts()
		}
	}
	r.Sites = make([]SiteResult, len(e.sites))
	for i, t := range traffic {
		r.Sites[i].Traffic = simnet.Traffic{Sent: t.Sent - base[i].Sent, Received: t.Received - base[i].Received, Dials: t.Dials}
		if !e.sites[i].joined {
			r.Sites[i].Shortfall, r.Sites[i].Unreachable = noPath, true
		}
	}
	for _, s := range shortfalls {
		r.Sites[s.site].Shortfall, r.Sites[s.site].Unreachable = s.reason, r.Sites[s.site].Unreachable || s.unreachable
	}
	r.Transfers = b.transfers()
	for _, t := range r.Transfers {
		r.End = max(r.End, t.End)
	}
	if e.ruled {
		r.End = max(r.End, b.activity)
	}
	if stopped || len(r.Transfers) == 0 && !e.ruled {
		r.End = timeline[len(timeline)-1].At
	}
	for _, sample := range timeline {
		sample.Moved -= timeline[0].Moved
		r.Timeline = append(r.Timeline, sample)
	}
	return &r
}

func (e *Engine) measureIdle() float64 {
	if e.plan.Idle == 0 {
		return 0
	}
	e.report(Progress{Phase: "idling"})
	time.Sleep(coolDown)
	before := e.sample()
	for left := e.plan.Idle; left > 0; left -= lookEvery {
		time.Sleep(min(left, lookEvery))
		e.report(Progress{Phase: "idling", Virtual: e.books.now()})
	}
	after := e.sample()
	return float64(after.Moved-before.Moved) / e.plan.Idle.Seconds() / float64(max(after.Up, 1))
}

// transfers is called with the lock held.
func (b *books) transfers() []Transfer {
	all := slices.Clone(b.result.Transfers)
	for _, p := range b.pulls {
		all = append(all, Transfer{Site: p.site, Dataset: b.plan.Datasets[p.dataset].Name, Kind: p.kind, Start: p.start})
	}
	for i, d := range b.datasets {
		for site, h := range d.holdings {
			t := Transfer{site, b.plan.Datasets[i].Name, scenario.Subscribe, h.fetched, max(h.since, d.first), h.latest, len(d.lacking(h)) == 0}
			if !t.Done {
				t.End = 0
			}
			if h.subscribed && (h.latest > 0 || !t.Done) { // a publisher that wants its own files has no transfer
				all = append(all, t)
			}
		}
	}
	slices.SortFunc(all, func(a, b Transfer) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), a.Site-b.Site, cmp.Compare(a.Dataset, b.Dataset))
	})
	return all
}
