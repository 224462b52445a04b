package engine

import (
	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// equip gives a site its tape library, if it has one.
func (e *Engine) equip(s *site) error {
	config := e.plan.Sites[s.index].Tape
	if config == nil {
		return nil
	}
	s.tape = s.AddTape(*config)
	s.tape.Archived = e.books.archived
	return s.Amend(config.TOML())
}

func (e *Engine) addRule(s *site, o node.RuleOptions) {
	e.insist(s, func(n *node.Node) error { _, err := n.AddRule(e.ctx, o); return err })
}

// clean does what `ferry clean --every` would, for as long as the run lasts.
func (e *Engine) clean(s *site, event scenario.Event) {
	e.books.mayClean(s.index)
	for wake.Sleep(e.ctx, event.For) {
		if n := s.Node(); n != nil {
			_, _ = kv.Collect(n.Clean(e.ctx, node.CleanOptions{Pattern: event.Pattern})) // the books have what it did
		}
	}
}

// rules returns how they stand, as some site that is up sees it.
func (e *Engine) rules() (all []node.Rule) {
	for _, s := range e.sites {
		if n := s.Node(); n != nil && all == nil && e.ruled {
			all, _ = n.Rules(e.ctx) // the next may do better
		}
	}
	return all
}

func (b *books) mayClean(site int) { defer b.lock()(); b.sites[site].cleans = true }

func (b *books) archived(name catalog.Name, file string) {
	defer b.lock()()
	index, isDataset := b.replicas[world.Replica(name)]
	if !isDataset { // A site's marker belongs to no dataset.
		return
	}
	d := b.datasets[index]
	d.taped[d.index[file]], b.activity = true, b.now()
}

// buffered counts the bytes that a site's users have put on its disk to publish, or that it has cleaned away.
func (b *books) buffered(site int, bytes int64) {
	a := &b.sites[site]
	a.buffered += bytes
	if bytes > 0 && a.buffered > b.plan.Sites[site].Disk {
		b.result.Overflows++
	}
	b.result.BufferPeak = max(b.result.BufferPeak, a.buffered)
}
