// Package engine carries out a scenario's plan on production nodes, and checks ferry's promises as it goes. It must be
// used inside a testing/synctest bubble.
//
// [New] builds a simulated machine for each site. [Engine.Run] then works in four phases:
//
//  1. It forms the mesh: one site founds it, and the other sites join (form.go).
//  2. It starts each event at its time. Work goes through the nodes' public API (work.go, settings.go, rules.go), and
//     faults act on the machines (faults.go).
//  3. Meanwhile it samples the mesh, until every site has all that it wants and can get (converge.go, shortfall.go).
//  4. It collects the [Result] (conclude.go).
//
// Throughout, a model follows what the nodes do to their disks (model.go, copies.go). The checker compares the nodes'
// behaviour with that model, and records each broken promise as a violation (checker.go).
package engine

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// In a mesh of more than largeMesh sites, arrival times are rounded up to largeMeshGrain. More nodes then have work at
// the same instant, so the simulation runs in parallel.
const (
	largeMesh      = 50
	largeMeshGrain = 500 * time.Microsecond
)

// Options adjust a run.
type Options struct {
	// Progress, if set, is called often. It must not block.
	Progress func(Progress)
	// Log, if set, receives the log of every node.
	Log slog.Handler
	// Tamper, if set, may replace parts of each site's machine. Tests use it to show that the checker notices faults.
	Tamper func(*machine.Machine)
}

// An Engine carries out one run.
type Engine struct {
	plan      *scenario.Plan
	options   Options
	hasRules  bool // whether the plan adds any rule
	world     *world.World
	sites     []*site
	model     *model
	slowdowns slowdowns
	// nextInspected is the site at which the next inspection starts.
	nextInspected int

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
	// pendingEvents is above zero while any event is still to come or under way. Pulls and cleaning count only until
	// they have started: the model tracks pulls, and cleaning never ends.
	pendingEvents atomic.Int64
	startedEvents atomic.Int64
}

// A site is a simulated machine, with the engine's own state for it.
type site struct {
	*world.Site
	index int // in the plan's sites
	// joined is false for a site that had no path to the founder, and so never became a member.
	joined bool
	// tape is nil if the site has no tape library.
	tape *simtape.Library
	// stalls are the site's stalled transfers at its last inspection.
	stalls map[catalog.Name]stall

	// lifecycle is a lock that is held while the site's node starts or stops. It guards the fields below. It is a
	// channel because virtual time stands still while a goroutine waits for a mutex.
	lifecycle chan struct{}
	// outages counts the faults that keep the site down now.
	outages int
	// subscriptions are made again after the site has lost its disk.
	subscriptions []catalog.Pattern
}

func (s *site) lock()   { s.lifecycle <- struct{}{} }
func (s *site) unlock() { <-s.lifecycle }

// New builds the network and the machines of a plan.
func New(plan *scenario.Plan, options Options) *Engine {
	e := &Engine{
		plan:      plan,
		options:   options,
		hasRules:  slices.ContainsFunc(plan.Events, func(event scenario.Event) bool { return event.Rule != nil }),
		world:     world.New(networkConfig(plan), plan.SizeOnly),
		model:     newModel(plan),
		slowdowns: slowdowns{rates: map[int][]float64{}},
	}
	e.ctx, e.stop = context.WithCancel(context.Background())

	for i, s := range plan.Sites {
		host := simnet.HostConfig{Vertex: s.Vertex, DialOnly: s.DialOnly, Uplink: s.Uplink, DiskRate: s.DiskRate}
		disk := simdisk.Config{Size: s.Disk, Watch: func(event simdisk.Event) { e.model.onDiskEvent(i, event) }}

		simulated := e.world.Add(plan.SiteName(i), host, disk)
		simulated.Logger = slog.New(siteLog{model: e.model, site: i, next: options.Log})
		simulated.Observer = observer{model: e.model, site: i}
		simulated.Tamper = options.Tamper
		e.sites = append(e.sites, &site{Site: simulated, index: i, lifecycle: make(chan struct{}, 1)})
	}
	return e
}

// networkConfig describes the plan's graph to the simulated network. The two directions of the graph's link i become
// the network's links 2i and 2i+1.
func networkConfig(plan *scenario.Plan) simnet.Config {
	config := simnet.Config{Vertices: len(plan.Graph.Vertices), Window: plan.Window, MTU: plan.MTU}
	if len(plan.Sites) > largeMesh {
		config.Grain = largeMeshGrain
	}

	forward := func(l topology.Link) simnet.Link {
		d := l.Directions[0]
		return simnet.Link{From: l.A, To: l.B, Latency: *d.Latency, Rate: d.Rate, Loss: *d.Loss}
	}
	for _, l := range plan.Graph.Links {
		config.Links = append(config.Links, forward(l), forward(l.Reversed()))
	}
	return config
}

// Run forms the mesh, plays the events, and waits for the mesh to converge. A broken promise is not an error: it is
// listed in the result.
func (e *Engine) Run() (*Result, error) {
	began := time.Now()
	if err := e.formMesh(); err != nil {
		return nil, err
	}
	e.model.start(time.Since(began))
	e.checkStrangerIsRefused()

	setupTraffic := e.traffic()
	e.goPending(e.playEvents)
	samples, stopped := e.awaitConvergence()
	return e.conclude(samples, setupTraffic, stopped), nil
}

// Close stops the nodes and the goroutines that Run has left running.
func (e *Engine) Close() {
	e.stop()
	e.tasks.Wait()
	e.world.Close()
}

func (e *Engine) report(p Progress) {
	if e.options.Progress != nil {
		e.options.Progress(p)
	}
}

// goPending runs a task in a goroutine, and counts the task in pendingEvents until it returns.
func (e *Engine) goPending(task func()) {
	e.pendingEvents.Add(1)
	e.tasks.Go(func() {
		defer e.pendingEvents.Add(-1)
		task()
	})
}

// playEvents starts each of the plan's events at its time.
func (e *Engine) playEvents() {
	for i, event := range e.plan.Events {
		if !wake.Sleep(e.ctx, event.At-e.model.now()) {
			return
		}
		e.startedEvents.Add(1)

		switch event.Kind {
		case scenario.Get, scenario.Replicate:
			p := e.model.openPull(i, event)
			e.tasks.Go(func() { e.pull(e.sites[p.site], p, event) })
		case scenario.Clean:
			for _, index := range event.Sites {
				e.tasks.Go(func() { e.cleanRepeatedly(e.sites[index], event) })
			}
		case scenario.Partition:
			e.goPending(func() { e.partition(event) })
		case scenario.Slow:
			e.goPending(func() { e.slowLinks(event) })
		default:
			for _, index := range event.Sites {
				e.goPending(func() { e.playAtSite(e.sites[index], event) })
			}
		}
	}
}

// playAtSite carries out one site's part of an event.
func (e *Engine) playAtSite(s *site, event scenario.Event) {
	switch event.Kind {
	case scenario.Publish:
		e.publish(s, event)
	case scenario.Subscribe:
		e.subscribe(s, event.Pattern)
	case scenario.SetLink:
		e.setLinks(s, event)
	case scenario.Configure:
		e.configure(s, *event.Settings)
	case scenario.AddRule:
		e.addRule(s, *event.Rule)
	case scenario.Corrupt:
		e.corrupt(s, event.Random)
	default: // Crash, Restart and LoseDisk
		e.outage(s, event)
	}
}
