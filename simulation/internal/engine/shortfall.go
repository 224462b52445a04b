package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
)

// noPath is the reason of a site that could never join.
const noPath = "has no path to the rest of the mesh"

// A shortfall is something that a site wants and lacks.
type shortfall struct {
	site   int
	reason string
	// An excused one is beyond any node's power; an unreachable one because of the network.
	excused, unreachable bool
}

// shortfalls lists what sites still want, and judges whether they could get it.
func (e *Engine) shortfalls() (all []shortfall) {
	b := e.books
	type want struct {
		site, dataset int
		files         []int
		trouble       error
	}
	var wants []want
	unlock := b.lock()
	for i, d := range b.datasets {
		for site, h := range d.holdings {
			if files := d.lacking(h); h.subscribed && len(files) > 0 {
				wants = append(wants, want{site, i, files, nil})
			}
		}
	}
	for _, p := range b.pulls {
		wants = append(wants, want{p.site, p.dataset, b.datasets[p.dataset].lacking(&holding{files: make([]copyState, len(b.datasets[p.dataset].hashes))}), p.trouble})
	}
	unlock()

	reaches := map[int]map[int]bool{}
	for _, w := range wants {
		s, name := e.sites[w.site], e.plan.Datasets[w.dataset].Name
		short, says := shortfall{site: w.site, excused: true}, e.waitsFor(s, w.dataset, w.trouble)
		obtainable, exist := e.obtainable(s, w.dataset, w.files, reaches)
		switch {
		case !s.joined:
			short.reason, short.unreachable = noPath, true
		case b.isGone(w.site):
			short.reason = "is down for good"
		case strings.Contains(says, disk.ErrFull.Error()), strings.Contains(says, "quota of"):
			short.reason = fmt.Sprintf("has no room for %s", name)
		case e.barred(says):
			short.reason, short.unreachable = fmt.Sprintf("is kept from %s by a setting: %s", name, says), true
		case len(w.files) == 0:
			short.reason = fmt.Sprintf("wants %s, which was never published", name)
		case obtainable == 0 || w.trouble != nil && obtainable < len(w.files):
			short.reason, short.unreachable = fmt.Sprintf("can reach no copy of %d files of %s", len(w.files)-obtainable, name), true
			if exist == obtainable {
				short.reason, short.unreachable = fmt.Sprintf("lacks %d files of %s, of which no good copy is left", len(w.files)-obtainable, name), false
			}
		default:
			short.reason, short.excused = fmt.Sprintf("still lacks %d files of %s", len(w.files), name), false
			if says != "" {
				short.reason += ", and says: " + says
			}
		}
		all = append(all, short)
	}
	slices.SortFunc(all, func(a, b shortfall) int { return cmp.Or(a.site-b.site, cmp.Compare(a.reason, b.reason)) })
	return all
}

// waitsFor returns a site's own account of why it lacks a dataset.
func (e *Engine) waitsFor(s *site, dataset int, trouble error) string {
	if trouble != nil {
		return trouble.Error()
	}
	if n := s.Node(); n != nil {
		for _, t := range n.Status().Transfers {
			if t.Dataset == e.plan.Datasets[dataset].Name {
				return t.Waiting
			}
		}
	}
	return ""
}

// obtainable counts the files of which a good copy is within a site's reach, and those of which
// there is one at all.
func (e *Engine) obtainable(s *site, dataset int, files []int, reaches map[int]map[int]bool) (within, exist int) {
	b := e.books
	defer b.lock()()
	holdings, near := b.datasets[dataset].holdings, map[int]bool{}
	holders := slices.Sorted(maps.Keys(holdings))
	for _, file := range files {
		found := false
		for _, holder := range holders {
			if state := holdings[holder].files[file]; b.sites[holder].gone || state != original && state != replica {
				continue
			}
			if _, known := near[holder]; !known {
				near[holder] = holder == s.index || e.world.Net.Connectable(s.Host, e.sites[holder].Host)
			}
			if !near[holder] && reaches[s.index] == nil {
				reaches[s.index] = e.reach(s)
			}
			found = true
			if reaches[s.index][holder] || near[holder] {
				within++
				break
			}
		}
		if !found && b.datasets[dataset].taped[file] {
			found, within = true, within+1
		}
		if found {
			exist++
		}
	}
	return within, exist
}
