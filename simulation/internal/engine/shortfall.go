package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/p2p"
)

// reasonNoPath is the shortfall of a site that could never join.
const reasonNoPath = "has no path to the rest of the mesh"

// A shortfall says that a site lacks files that it wants.
type shortfall struct {
	site int
	// reason completes a sentence that starts with the site's name.
	reason string
	// excused is set if no node could have fetched the files, so that no promise is broken.
	excused bool
	// unreachable is set if the network or a setting keeps the site from the files.
	unreachable bool
}

// A want is a subscription that lacks files, or a pull that has not ended.
type want struct {
	site    int
	dataset int
	// files are the files that a subscription lacks, or all the files that a pull asks for.
	files []int
	// lastError is the error of a pull's latest attempt that failed.
	lastError error
}

// unmetWants lists the subscriptions and the pulls that are not complete.
func (m *model) unmetWants() []want {
	m.mu.Lock()
	defer m.mu.Unlock()

	var wants []want
	for i, d := range m.datasets {
		for site, h := range d.holdings {
			if missing := d.missingFrom(h); h.subscribed && len(missing) > 0 {
				wants = append(wants, want{site: site, dataset: i, files: missing})
			}
		}
	}
	for _, p := range m.openPulls {
		files := m.datasets[p.dataset].publishedFiles()
		wants = append(wants, want{site: p.site, dataset: p.dataset, files: files, lastError: p.lastError})
	}
	return wants
}

// shortfalls returns a shortfall for each unmet want, in the order of the sites.
func (e *Engine) shortfalls() []shortfall {
	var all []shortfall
	reachable := reachableCache{}
	for _, w := range e.model.unmetWants() {
		all = append(all, e.explain(w, reachable))
	}
	slices.SortFunc(all, func(a, b shortfall) int { return cmp.Or(a.site-b.site, cmp.Compare(a.reason, b.reason)) })
	return all
}

// explain works out why a want is unmet, and whether a node could have met it.
func (e *Engine) explain(w want, reachable reachableCache) shortfall {
	name := e.plan.Datasets[w.dataset].Name
	stated := e.statedReason(w)
	obtainable, existing := e.countObtainable(w, reachable)
	unobtainable := len(w.files) - obtainable
	// A subscription must fetch every file that it can. A pull that has failed is excused by any unobtainable file.
	hopeless := obtainable == 0 || (w.lastError != nil && unobtainable > 0)

	short := shortfall{site: w.site, excused: true}
	switch {
	case !e.sites[w.site].joined:
		short.reason = reasonNoPath
		short.unreachable = true
	case e.model.isGone(w.site):
		short.reason = "is down for good"
	case strings.Contains(stated, disk.ErrFull.Error()), strings.Contains(stated, "quota of"):
		short.reason = fmt.Sprintf("has no room for %s", name)
	case e.blockedBySetting(stated):
		short.reason = fmt.Sprintf("is kept from %s by a setting: %s", name, stated)
		short.unreachable = true
	case len(w.files) == 0:
		short.reason = fmt.Sprintf("wants %s, which was never published", name)
	case hopeless && existing == obtainable:
		short.reason = fmt.Sprintf("lacks %d files of %s, of which no good copy is left", unobtainable, name)
	case hopeless:
		short.reason = fmt.Sprintf("can reach no copy of %d files of %s", unobtainable, name)
		short.unreachable = true
	default:
		short.excused = false
		short.reason = fmt.Sprintf("still lacks %d files of %s", len(w.files), name)
		if stated != "" {
			short.reason += ", and says: " + stated
		}
	}
	return short
}

// statedReason returns the node's own explanation of why a want is unmet, or nothing if the node gives none.
func (e *Engine) statedReason(w want) string {
	if w.lastError != nil {
		return w.lastError.Error()
	}
	n := e.sites[w.site].Node()
	if n == nil {
		return ""
	}
	for _, t := range n.Status().Transfers {
		if t.Dataset == e.plan.Datasets[w.dataset].Name {
			return t.Waiting
		}
	}
	return ""
}

// A reachableCache keeps the results of reachableFrom, by site.
type reachableCache map[int]map[int]bool

// countObtainable counts the wanted files that have a good copy within the site's reach, and the wanted files that have
// a good copy anywhere. Copies at sites that are down for good do not count. A file that is only on tape is taken to be
// within reach.
func (e *Engine) countObtainable(w want, reachable reachableCache) (obtainable, existing int) {
	m := e.model
	m.mu.Lock()
	defer m.mu.Unlock()

	s := e.sites[w.site]
	direct := map[int]bool{w.site: true} // whether the site can connect to each holder that has been tried
	canReach := func(holder int) bool {
		if _, tried := direct[holder]; !tried {
			direct[holder] = e.world.Net.Connectable(s.Host, e.sites[holder].Host)
		}
		if direct[holder] {
			return true
		}
		if reachable[w.site] == nil { // The search is costly, so it is made only when it is needed.
			reachable[w.site] = e.reachableFrom(s)
		}
		return reachable[w.site][holder]
	}

	d := m.datasets[w.dataset]
	holders := slices.Sorted(maps.Keys(d.holdings))
	for _, file := range w.files {
		hasCopy := func(holder int) bool { return !m.sites[holder].gone && d.holdings[holder].files[file].good() }
		hasCopyInReach := func(holder int) bool { return hasCopy(holder) && canReach(holder) }
		switch {
		case slices.ContainsFunc(holders, hasCopyInReach):
			obtainable++
			existing++
		case slices.ContainsFunc(holders, hasCopy):
			existing++
		case d.onTape[file]:
			obtainable++
			existing++
		}
	}
	return obtainable, existing
}

// reachableFrom returns the sites that a site can reach in at most [p2p.MaxHops] hops, through members that are not
// down for good. The caller holds the model's lock.
func (e *Engine) reachableFrom(origin *site) map[int]bool {
	reached := map[int]bool{origin.index: true}
	frontier := []*site{origin}
	for hops := 0; hops < p2p.MaxHops && len(frontier) > 0; hops++ {
		var next []*site
		for _, s := range e.sites {
			if reached[s.index] || !s.joined || e.model.sites[s.index].gone {
				continue
			}
			connects := func(other *site) bool { return e.world.Net.Connectable(other.Host, s.Host) }
			if slices.ContainsFunc(frontier, connects) {
				reached[s.index] = true
				next = append(next, s)
			}
		}
		frontier = next
	}
	return reached
}
