package engine

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

func TestTheCheckerCountsPhysicalCopies(t *testing.T) {
	plan := check.Must(scenario.Compile(scenario.Source{Text: []byte(smallScenario)}))
	file := plan.Datasets[0].Files[0].Path
	// Site 0 has the original, and site 1 has a replica.
	homes := []string{originalsOf(0) + "/" + file, world.Replica(plan.Datasets[0].Name) + "/" + file}
	hidden := []string{originalsOf(0) + "/.ferry-hidden", world.Root + "/.ferry-hidden"}

	type step func(*model)
	move := func(site int, from, to string) step {
		return func(m *model) { m.onDiskEvent(site, simdisk.Event{Op: simdisk.OpMove, From: from, Path: to}) }
	}
	hide := func(site int) step { return move(site, homes[site], hidden[site]) }
	putBack := func(site int) step { return move(site, hidden[site], homes[site]) }
	erase := func(site int) step {
		event := simdisk.Event{Op: simdisk.Removed, Path: hidden[site], Planted: site == 0}
		return func(m *model) { m.onDiskEvent(site, event) }
	}
	rot := func(m *model) { m.recordRot(1, homes[1]) }
	crashUndoesHiding := func(m *model) {
		m.recordOutage(1, map[string]simdisk.Contents{homes[1][1:]: {}}, scenario.Event{Kind: scenario.Crash})
	}

	for name, test := range map[string]struct {
		steps []step
		loses bool
	}{
		"both hide and put back":      {[]step{hide(0), hide(1), putBack(0), putBack(1)}, false},
		"one erases, one puts back":   {[]step{hide(0), hide(1), erase(0), putBack(1)}, false},
		"both erase":                  {[]step{hide(0), hide(1), erase(0), erase(1)}, true},
		"the keeper had rotted":       {[]step{rot, hide(0), erase(0)}, true},
		"the keeper rots meanwhile":   {[]step{hide(0), rot, erase(0)}, false},
		"a rotten copy is put back":   {[]step{rot, hide(1), putBack(1), hide(0), erase(0)}, true},
		"a power cut undoes a hiding": {[]step{hide(1), crashUndoesHiding, hide(0), erase(0)}, false},
		"a power cut makes no copy up": {
			[]step{hide(1), crashUndoesHiding, hide(1), erase(1), hide(0), erase(0)},
			true,
		},
	} {
		m := newModel(plan)
		m.start(0)
		m.allowCleaning(0)
		m.recordPublication(0, scenario.Event{End: 1}, 0)
		m.setCopy(m.datasets[0], m.datasets[0].holding(1), 0, replica)
		for _, step := range test.steps {
			step(m)
		}
		found := strings.Join(m.result.Violations, "\n")
		if test.loses {
			check.That(t, strings.Contains(found, "last good copy"), "%s: the loss was missed: %q", name, found)
		} else {
			check.That(t, found == "", "%s: false alarm: %q", name, found)
		}
	}
}
