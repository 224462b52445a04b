package engine

import (
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// lasts waits out a fault, and reports whether it is then to be undone.
func (e *Engine) lasts(event scenario.Event) bool {
	return event.For != scenario.Forever && wake.Sleep(e.ctx, event.For)
}

// outage takes a site down. It comes back when the last of its outages ends.
func (e *Engine) outage(s *site, event scenario.Event) {
	if !s.joined {
		return
	}
	s.turn <- struct{}{}
	s.outages++
	if event.Kind == scenario.Restart {
		s.Stop()
	} else {
		e.checkCrash(s, s.Crash)
	}
	if event.Kind == scenario.LoseDisk {
		for _, folder := range slices.Concat([]string{sources, copies, world.Home + "/db"}, e.books.replicaFolders()) {
			s.Disk.Erase(folder)
		}
	}
	e.books.recount(s.index, s.Disk.Files("/", false), event)
	<-s.turn
	if !e.lasts(event) {
		return
	}

	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	s.outages--
	if s.outages > 0 {
		return
	}
	err := s.Start()
	// After a lost disk its admin subscribes again; otherwise the node must remember by itself.
	for i := 0; err == nil && e.books.wasWiped(s.index) && i < len(s.patterns); i++ {
		err = s.Node().Subscribe(e.ctx, node.Subscription{Pattern: s.patterns[i]})
	}
	e.books.restarted(s.index)
	if err != nil && e.ctx.Err() == nil {
		e.books.violate(noMystery, "%s did not start again: %v", s.Name, err)
	}
}

func (e *Engine) partition(event scenario.Event) {
	hosts := make([]*simnet.Host, len(event.Sites))
	for i, index := range event.Sites {
		hosts[i] = e.sites[index].Host
	}
	if heal := e.world.Net.Isolate(hosts...); e.lasts(event) {
		heal()
	}
}

// slowdowns are the rates that faults impose on links. The lowest counts.
type slowdowns struct {
	mu    sync.Mutex
	rates map[int][]float64
}

func (e *Engine) slow(event scenario.Event) {
	amend := func(change func([]float64) []float64) {
		e.slowed.mu.Lock()
		defer e.slowed.mu.Unlock()
		if e.slowed.rates == nil {
			e.slowed.rates = map[int][]float64{}
		}
		rates := map[int]float64{}
		for _, link := range event.Links {
			e.slowed.rates[link] = change(e.slowed.rates[link])
			for i, way := range e.plan.Graph.Links[link].Directions {
				rates[2*link+i] = slices.Min(slices.Concat(e.slowed.rates[link], []float64{way.Rate}))
			}
		}
		e.world.Net.SetRates(rates)
	}
	amend(func(rates []float64) []float64 { return append(rates, event.Rate) })
	if e.lasts(event) {
		amend(func(rates []float64) []float64 {
			i := slices.Index(rates, event.Rate)
			return slices.Delete(rates, i, i+1)
		})
	}
}

// corrupt flips a bit of one whole file in a site's replicas, if it has any.
func (e *Engine) corrupt(s *site, luck uint64) {
	files := s.Disk.Files(world.Root, false)
	names := slices.DeleteFunc(finalNames(files), func(name string) bool {
		return files[name].Size() == 0 || !strings.Contains(name, "/")
	})
	if len(names) == 0 {
		return
	}
	name := names[luck%uint64(len(names))]
	if s.Disk.Rot(path.Join(world.Root, name), int64(luck>>16)%files[name].Size()) == nil {
		e.books.rotted(s.index, path.Join(world.Root, name))
	}
}
