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
	plan := check.Must(scenario.Compile(scenario.Source{Text: []byte(small)}))
	name := plan.Datasets[0].Files[0].Path
	// Site 0 has the original, and site 1 has a replica.
	homes := []string{sourceFolder(0) + "/" + name, world.Replica(plan.Datasets[0].Name) + "/" + name}
	hidden := []string{sourceFolder(0) + "/.ferry-hidden", world.Root + "/.ferry-hidden"}

	type step func(*books)
	move := func(site int, from, to string) step {
		return func(b *books) { b.watch(site, simdisk.Event{Op: simdisk.OpMove, From: from, Path: to}) }
	}
	hide := func(site int) step { return move(site, homes[site], hidden[site]) }
	putBack := func(site int) step { return move(site, hidden[site], homes[site]) }
	erase := func(site int) step {
		return func(b *books) { b.watch(site, simdisk.Event{Path: hidden[site], Planted: site == 0}) }
	}
	rot := func(b *books) { b.rotted(1, homes[1]) }
	crashUndoesHiding := func(b *books) {
		b.recount(1, map[string]simdisk.Contents{homes[1][1:]: {}}, scenario.Event{Kind: scenario.Crash})
	}

	for what, test := range map[string]struct {
		steps []step
		loses bool
	}{
		"both hide and put back":       {[]step{hide(0), hide(1), putBack(0), putBack(1)}, false},
		"one erases, one puts back":    {[]step{hide(0), hide(1), erase(0), putBack(1)}, false},
		"both erase":                   {[]step{hide(0), hide(1), erase(0), erase(1)}, true},
		"the keeper had rotted":        {[]step{rot, hide(0), erase(0)}, true},
		"the keeper rots meanwhile":    {[]step{hide(0), rot, erase(0)}, false},
		"a rotten copy is put back":    {[]step{rot, hide(1), putBack(1), hide(0), erase(0)}, true},
		"a power cut undoes a hiding":  {[]step{hide(1), crashUndoesHiding, hide(0), erase(0)}, false},
		"a power cut makes no copy up": {[]step{hide(1), crashUndoesHiding, hide(1), erase(1), hide(0), erase(0)}, true},
	} {
		b := newBooks(plan)
		b.start(0)
		b.mayClean(0)
		b.published(0, scenario.Event{End: 1}, 0)
		b.set(b.datasets[0], b.datasets[0].holding(1), 0, replica)
		for _, step := range test.steps {
			step(b)
		}
		found := strings.Join(b.result.Violations, "\n")
		check.That(t, test.loses == strings.Contains(found, "last good copy") && test.loses == (found != ""), "%s: %q", what, found)
	}
}
