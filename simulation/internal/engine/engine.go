// Package engine carries out a plan on production nodes, and checks ferry's promises as it goes.
// It must be used inside a testing/synctest bubble.
package engine

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

const (
	// So many sites join at once, and so many start each second.
	joinsAtOnce, startsPerSecond = 32, 100
	// A mesh has formed when every site knows all members, or after formTimeout; then its gossip
	// and routing tables get settleTime.
	formTimeout, settleTime = 5 * time.Minute, 10 * time.Second
)

// Options adjust a run.
type Options struct {
	// Progress is called often, and must not wait.
	Progress func(Progress)
	// Log, if set, gets what the nodes log.
	Log slog.Handler
	// Tamper may spoil each site's machine, to show that the checker notices.
	Tamper func(*machine.Machine)
}

// An Engine is one run.
type Engine struct {
	plan    *scenario.Plan
	options Options
	world   *world.World
	sites   []*site
	books   *books
	slowed  slowdowns
	ruled   bool // the plan has rules

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
	// scripted counts the events that are still to come or under way, pulls aside.
	scripted atomic.Int64
	begun    atomic.Int64 // events
}

// A site is a machine as the plan drives it.
type site struct {
	*world.Site
	index  int
	joined bool
	tape   *simtape.Library

	turn     chan struct{} // held while its node starts or stops, and guards the rest
	outages  int
	patterns []catalog.Pattern
}

// New builds the machines of a plan.
func New(plan *scenario.Plan, options Options) *Engine {
	config := simnet.Config{Vertices: len(plan.Graph.Vertices), Window: plan.Window, MTU: plan.MTU}
	if len(plan.Sites) > 50 {
		config.Grain = 500 * time.Microsecond
	}
	for _, l := range plan.Graph.Links {
		for way, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
			w := l.Directions[way]
			config.Links = append(config.Links, simnet.Link{From: ends[0], To: ends[1], Latency: *w.Latency, Rate: w.Rate, Loss: *w.Loss})
		}
	}
	e := &Engine{plan: plan, options: options, world: world.New(config, plan.SizeOnly), books: newBooks(plan)}
	e.ruled = slices.ContainsFunc(plan.Events, func(event scenario.Event) bool { return event.Rule != nil })
	e.ctx, e.stop = context.WithCancel(context.Background())
	for i, s := range plan.Sites {
		machine := e.world.Add(plan.SiteName(i),
			simnet.HostConfig{Vertex: s.Vertex, DialOnly: s.DialOnly, Uplink: s.Uplink, DiskRate: s.DiskRate},
			simdisk.Config{Size: s.Disk, Watch: func(event simdisk.Event) { e.books.watch(i, event) }})
		machine.Logger = slog.New(siteLog{e.books, i, options.Log})
		machine.Observer = observer{e.books, i}
		machine.Tamper = options.Tamper
		e.sites = append(e.sites, &site{Site: machine, index: i, turn: make(chan struct{}, 1)})
	}
	return e
}

// Run forms the mesh, plays the events, and waits for the mesh to converge.
func (e *Engine) Run() (*Result, error) {
	began := time.Now()
	if err := e.form(); err != nil {
		return nil, err
	}
	e.books.start(time.Since(began))
	e.probeAsStranger()
	e.scripted.Add(1)
	e.tasks.Go(e.play)
	return e.watch(), nil
}

// Close stops all that Run has left running.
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

// form has every site that can reach the founder join, as an admin so that it may publish anywhere.
func (e *Engine) form() error {
	founder := e.sites[e.plan.Founder]
	tags := func(s *site) map[string]string { return e.plan.Graph.Vertices[e.plan.Sites[s.index].Vertex].Tags }
	if err := founder.Found(tags(founder)); err != nil {
		return err
	}
	if err := cmp.Or(e.equip(founder), founder.Start()); err != nil {
		return err
	}
	invite, err := founder.Node().Invite(e.ctx, node.InviteOptions{Role: node.RoleAdmin, Uses: len(e.sites)})
	if err != nil {
		return err
	}
	var joins errgroup.Group
	joins.SetLimit(joinsAtOnce)
	var members []*site
	for i, s := range e.sites {
		s.joined = s == founder || e.world.Net.Connectable(founder.Host, s.Host)
		if s.joined {
			members = append(members, s)
		}
		if s.joined && s != founder {
			joins.Go(func() error { return blame(s, cmp.Or(s.Join(e.ctx, invite.Token, tags(s)), e.equip(s))) })
		}
		e.report(Progress{Phase: "joining", Share: float64(i) / float64(len(e.sites))})
	}
	if err := joins.Wait(); err != nil {
		return err
	}
	time.Sleep(settleTime)
	if e.plan.OnlyNeighbours {
		e.world.Net.AllowOnlyNeighbours()
	}
	for i, s := range members {
		if err := s.Start(); err != nil {
			return blame(s, err)
		}
		e.report(Progress{Phase: "starting", Share: float64(i) / float64(len(members))})
		time.Sleep(time.Second / startsPerSecond)
	}
	giveUp := time.Now().Add(formTimeout)
	for i, s := range members {
		for !e.formed(s, members) && time.Now().Before(giveUp) {
			time.Sleep(time.Second)
		}
		e.report(Progress{Phase: "settling", Share: float64(i) / float64(len(members))})
	}
	wake.Sleep(e.ctx, settleTime)
	return nil
}

// formed reports whether a site knows all members and, behind firewalls, has found its first few neighbours.
func (e *Engine) formed(s *site, members []*site) bool {
	status, neighbours := s.Node().Status(), 0
	for i := 0; e.plan.OnlyNeighbours && i < len(members) && neighbours < 4; i++ {
		if members[i] != s && e.world.Net.Connectable(s.Host, members[i].Host) {
			neighbours++
		}
	}
	return status.Members >= len(members) && status.Peers >= neighbours
}

func blame(s *site, err error) error {
	if err != nil {
		return fmt.Errorf("site %s could not join the mesh: %w", s.Name, err)
	}
	return nil
}

// play starts each event at its time.
func (e *Engine) play() {
	defer e.scripted.Add(-1)
	for i, event := range e.plan.Events {
		if !wake.Sleep(e.ctx, event.At-e.books.now()) {
			return
		}
		e.begun.Add(1)
		switch event.Kind {
		case scenario.Get, scenario.Replicate:
			s, p := e.sites[event.Sites[0]], e.books.openPull(i, event)
			e.tasks.Go(func() { e.pull(s, p, event) })
		case scenario.Clean:
			for _, index := range event.Sites {
				e.tasks.Go(func() { e.clean(e.sites[index], event) })
			}
		case scenario.Partition:
			e.script(func() { e.partition(event) })
		case scenario.Slow:
			e.script(func() { e.slow(event) })
		default:
			for _, index := range event.Sites {
				e.script(func() { e.atSite(e.sites[index], event) })
			}
		}
	}
}

func (e *Engine) script(task func()) {
	e.scripted.Add(1)
	e.tasks.Go(func() {
		defer e.scripted.Add(-1)
		task()
	})
}

func (e *Engine) atSite(s *site, event scenario.Event) {
	switch event.Kind {
	case scenario.Publish:
		e.publish(s, event)
	case scenario.Subscribe:
		e.subscribe(s, event.Pattern)
	case scenario.SetLink, scenario.Configure:
		e.configure(s, event)
	case scenario.AddRule:
		e.addRule(s, *event.Rule)
	case scenario.Corrupt:
		e.corrupt(s, event.Random)
	default:
		e.outage(s, event)
	}
}
