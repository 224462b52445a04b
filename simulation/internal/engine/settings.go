package engine

import (
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

// configure changes a site's settings, as its admin would.
func (e *Engine) configure(s *site, event scenario.Event) {
	e.insist(s, func(n *node.Node) error {
		if event.Kind == scenario.Configure {
			_, err := n.Configure(e.ctx, *event.Settings)
			return err
		}
		o := *event.Link
		if event.Peers == nil {
			_, err := n.SetLink(e.ctx, o)
			return err
		}
		for _, peer := range event.Peers {
			o.Site = e.sites[peer].Name
			if peer == s.index || !e.sites[peer].joined {
				continue
			}
			if _, err := n.SetLink(e.ctx, o); err != nil {
				return err
			}
		}
		return nil
	})
}

// routes collects what the sites that are up have logged as received.
func (e *Engine) routes() (all []Route) {
	for _, s := range e.sites {
		n := s.Node()
		if n == nil {
			continue
		}
		for t, err := range n.Transfers(e.ctx, node.TransferQuery{}) {
			if err == nil && t.Part == "received" && len(all) < maxObservations {
				all = append(all, Route{t, t.Start.Sub(e.books.epoch)})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Route) int { return a.Start.Compare(b.Start) })
	return all
}

// reach returns the sites from which a chain of connections leads to one, through others that are not
// gone. It is called with the books' lock held.
func (e *Engine) reach(from *site) map[int]bool {
	reached, frontier := map[int]bool{from.index: true}, []*site{from}
	for hops := 0; hops < p2p.MaxHops && len(frontier) > 0; hops++ {
		var next []*site
		for _, s := range e.sites {
			if !reached[s.index] && s.joined && !e.books.sites[s.index].gone &&
				slices.ContainsFunc(frontier, func(near *site) bool { return e.world.Net.Connectable(near.Host, s.Host) }) {
				reached[s.index], next = true, append(next, s)
			}
		}
		frontier = next
	}
	return reached
}

// barred reports whether what a site says it waits for is a setting that the scenario has made.
func (e *Engine) barred(says string) bool {
	return slices.ContainsFunc(e.plan.Events, func(event scenario.Event) bool { return event.Link != nil || event.Settings != nil }) &&
		slices.ContainsFunc([]string{"does not relay", "as a source", " is stopped", " is inactive", " is draining"}, func(words string) bool {
			return strings.Contains(says, words)
		})
}
