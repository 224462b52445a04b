package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

// coolDown is how long the last lanes get to close before idle traffic is measured.
const coolDown = time.Minute

// conclude makes the final checks and measurements, and returns the run's result. The traffic of forming the mesh,
// setupTraffic, is left out of the result.
func (e *Engine) conclude(samples []Sample, setupTraffic []simnet.Traffic, stopped bool) *Result {
	// These are measured first, since the steps after them let virtual time pass.
	sites := e.siteResults(setupTraffic)
	loads := e.world.Net.Loads()
	connections := e.world.Net.Connections()

	time.Sleep(time.Second) // Let the nodes record their last files.
	e.checkReplicasAreDurable()
	rules := e.rules()
	routes := e.routes()
	idleRate := e.measureIdleRate()

	m := e.model
	m.mu.Lock()
	defer m.mu.Unlock()

	r := m.result
	r.Stopped = stopped
	r.Sites = sites
	r.Loads = loads
	r.Connections = connections
	r.Rules = rules
	r.Routes = routes
	r.IdleRate = idleRate
	r.Lost = m.lostFiles()
	r.Transfers = m.transfers()
	for _, s := range e.sites {
		if s.tape != nil {
			r.Mounts += s.tape.Mounts()
		}
	}
	for _, sample := range samples {
		sample.Moved -= samples[0].Moved
		r.Timeline = append(r.Timeline, sample)
	}

	for _, t := range r.Transfers {
		r.End = max(r.End, t.End)
	}
	if e.hasRules { // The copying that rules cause is not among the transfers.
		r.End = max(r.End, m.lastActivity)
	}
	if stopped || (len(r.Transfers) == 0 && !e.hasRules) {
		r.End = samples[len(samples)-1].At
	}
	return &r
}

// siteResults returns each site's traffic, and the reason why the site is incomplete, if it is.
func (e *Engine) siteResults(setupTraffic []simnet.Traffic) []SiteResult {
	shortfalls := e.shortfalls()

	results := make([]SiteResult, len(e.sites))
	for i, traffic := range e.traffic() {
		traffic.Sent -= setupTraffic[i].Sent
		traffic.Received -= setupTraffic[i].Received
		results[i].Traffic = traffic
		if !e.sites[i].joined {
			results[i].Shortfall = reasonNoPath
			results[i].Unreachable = true
		}
	}
	for _, s := range shortfalls {
		results[s.site].Shortfall = s.reason
		if s.unreachable {
			results[s.site].Unreachable = true
		}
	}
	return results
}

// routes collects the received transfers from the transfer logs of the sites that are up, in order of time.
func (e *Engine) routes() []Route {
	var routes []Route
	for _, s := range e.sites {
		n := s.Node()
		if n == nil {
			continue
		}
		for t, err := range n.Transfers(e.ctx, node.TransferQuery{}) {
			if err == nil && t.Part == "received" && len(routes) < maxObservations {
				routes = append(routes, Route{Transfer: t, At: t.Start.Sub(e.model.formedAt)})
			}
		}
	}
	slices.SortStableFunc(routes, func(a, b Route) int { return a.Start.Compare(b.Start) })
	return routes
}

// measureIdleRate leaves the mesh idle for the plan's idle time, and returns the mean bytes a second that a node sent.
func (e *Engine) measureIdleRate() float64 {
	if e.plan.Idle == 0 {
		return 0
	}
	e.report(Progress{Phase: "idling"})
	time.Sleep(coolDown)

	before := e.sample()
	for left := e.plan.Idle; left > 0; left -= maxInspectionInterval {
		time.Sleep(min(left, maxInspectionInterval))
		e.report(Progress{Phase: "idling", Virtual: e.model.now()})
	}
	after := e.sample()
	return float64(after.Moved-before.Moved) / e.plan.Idle.Seconds() / float64(max(after.Up, 1))
}

// transfers returns all pulls and subscriptions, finished or not, in order of their start. The caller holds the lock.
func (m *model) transfers() []Transfer {
	all := slices.Clone(m.result.Transfers)
	for _, p := range m.openPulls {
		all = append(all, Transfer{Site: p.site, Dataset: m.datasets[p.dataset].Name, Kind: p.kind, Start: p.start})
	}

	for _, d := range m.datasets {
		for site, h := range d.holdings {
			if !h.subscribed {
				continue
			}
			done := len(d.missingFrom(h)) == 0
			if done && h.lastArrival == 0 { // A publisher that subscribes to its own files has fetched nothing.
				continue
			}

			t := Transfer{
				Site:    site,
				Dataset: d.Name,
				Kind:    scenario.Subscribe,
				Bytes:   h.fetchedBytes,
				Start:   max(h.subscribedAt, d.firstPublished),
				Done:    done,
			}
			if done {
				t.End = h.lastArrival
			}
			all = append(all, t)
		}
	}

	slices.SortFunc(all, func(a, b Transfer) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), a.Site-b.Site, cmp.Compare(a.Dataset, b.Dataset))
	})
	return all
}
