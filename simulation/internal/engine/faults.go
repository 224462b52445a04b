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

// awaitEnd sleeps for as long as a fault lasts. It returns false if the fault is permanent, or if the run ends first.
func (e *Engine) awaitEnd(fault scenario.Event) bool {
	return fault.For != scenario.Forever && wake.Sleep(e.ctx, fault.For)
}

// outage takes a site down for the length of a fault. Outages may overlap: the site returns when the last has ended.
func (e *Engine) outage(s *site, fault scenario.Event) {
	if !s.joined {
		return
	}
	e.beginOutage(s, fault)
	if e.awaitEnd(fault) {
		e.endOutage(s)
	}
}

func (e *Engine) beginOutage(s *site, fault scenario.Event) {
	s.lock()
	defer s.unlock()

	s.outages++
	if fault.Kind == scenario.Restart {
		s.Stop()
	} else {
		e.crashAndCheck(s)
	}
	if fault.Kind == scenario.LoseDisk {
		// The site keeps its key and its configuration, and so is still a member.
		lost := append([]string{originalsFolder, downloadsFolder, world.Home + "/db"}, e.model.replicaFolders()...)
		for _, folder := range lost {
			s.Disk.Erase(folder)
		}
	}
	e.model.recordOutage(s.index, s.Disk.Files("/", false), fault)
}

func (e *Engine) endOutage(s *site) {
	s.lock()
	defer s.unlock()

	s.outages--
	if s.outages > 0 {
		return
	}
	err := e.restart(s)
	e.model.recordRestart(s.index)
	if err != nil && e.ctx.Err() == nil {
		e.model.violate(noMystery, "%s did not start again: %v", s.Name, err)
	}
}

// restart starts a site's node. After a lost disk, it subscribes again, as the site's admin would. After any other
// outage, the node must remember its subscriptions by itself.
func (e *Engine) restart(s *site) error {
	if err := s.Start(); err != nil {
		return err
	}
	if !e.model.hasLostDisk(s.index) {
		return nil
	}
	for _, pattern := range s.subscriptions {
		if err := s.Node().Subscribe(e.ctx, node.Subscription{Pattern: pattern}); err != nil {
			return err
		}
	}
	return nil
}

// partition cuts the fault's sites off from all other sites, for the length of the fault.
func (e *Engine) partition(fault scenario.Event) {
	hosts := make([]*simnet.Host, len(fault.Sites))
	for i, index := range fault.Sites {
		hosts[i] = e.sites[index].Host
	}

	heal := e.world.Net.Isolate(hosts...)
	if e.awaitEnd(fault) {
		heal()
	}
}

// slowdowns are the rates that faults impose on links now. If several faults affect a link, the lowest rate applies.
type slowdowns struct {
	mu    sync.Mutex
	rates map[int][]float64 // by the link's index in the graph
}

// slowLinks limits the rate of the fault's links, for the length of the fault.
func (e *Engine) slowLinks(fault scenario.Event) {
	e.changeSlowdowns(fault.Links, func(rates []float64) []float64 { return append(rates, fault.Rate) })
	if !e.awaitEnd(fault) {
		return
	}
	e.changeSlowdowns(fault.Links, func(rates []float64) []float64 {
		i := slices.Index(rates, fault.Rate)
		return slices.Delete(rates, i, i+1)
	})
}

// changeSlowdowns edits the list of imposed rates of each given link, and applies the result to the network.
func (e *Engine) changeSlowdowns(links []int, edit func(rates []float64) []float64) {
	e.slowdowns.mu.Lock()
	defer e.slowdowns.mu.Unlock()

	newRates := map[int]float64{}
	for _, link := range links {
		imposed := edit(e.slowdowns.rates[link])
		e.slowdowns.rates[link] = imposed

		for i, direction := range e.plan.Graph.Links[link].Directions {
			rate := direction.Rate
			for _, limit := range imposed {
				rate = min(rate, limit)
			}
			newRates[2*link+i] = rate
		}
	}
	e.world.Net.SetRates(newRates)
}

// corrupt flips a bit in one of a site's replicas, if the site has any. The random number chooses the file and the
// byte.
func (e *Engine) corrupt(s *site, random uint64) {
	files := s.Disk.Files(world.Root, false)
	candidates := slices.DeleteFunc(finalNames(files), func(name string) bool {
		inDataset := strings.Contains(name, "/")
		return !inDataset || files[name].Size() == 0
	})
	if len(candidates) == 0 {
		return
	}

	name := candidates[random%uint64(len(candidates))]
	offset := int64(random>>16) % files[name].Size()
	victim := path.Join(world.Root, name)
	if err := s.Disk.Rot(victim, offset); err == nil { // The node may have deleted the file meanwhile.
		e.model.recordRot(s.index, victim)
	}
}
