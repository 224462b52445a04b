package model

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

var (
	direct         = view{}
	cachedListings = view{missesNewNames: true}
	cachedNames    = view{opensOldNames: true}
	cachedBoth     = view{missesNewNames: true, opensOldNames: true}
	allViews       = []view{direct, cachedListings, cachedNames, cachedBoth}
)

func siteName(i int) string { return string(rune('A' + i)) }

func (a action) String() string {
	if !strings.Contains(a.format, "%") {
		return a.format
	}
	return fmt.Sprintf(a.format, siteName(a.site), siteName(a.other))
}

func (w *world) String() string {
	var sites []string
	for i, f := range w.storage[:w.sites] {
		words := fmt.Sprintf("%s has file %d", siteName(i), f)
		if w.rotten[f] {
			words += ", which is rotten"
		}
		if w.views[i].missesNewNames {
			words += ", and misses new names"
		}
		if w.views[i].opensOldNames {
			words += ", and opens old names"
		}
		sites = append(sites, words)
	}
	return strings.Join(sites, "; ")
}

// search visits every state of a world, breadth first. It returns a shortest sequence of moves that leaves no good
// copy, or "" if there is none, and the number of states found.
func (w *world) search() (trace string, states int) {
	type visited struct {
		state  state
		parent int    // The index in queue of the previous state.
		by     action // The move from the previous state.
	}
	queue := []visited{{state: w.start()}}
	seen := map[state]bool{w.start(): true}

	for i := 0; i < len(queue); i++ {
		current := queue[i].state
		if w.goodCopies(current) == 0 {
			var lines []string
			for at := i; at != 0; at = queue[at].parent {
				lines = append(lines, queue[at].by.String())
			}
			slices.Reverse(lines)
			return w.String() + "\n  " + strings.Join(lines, "\n  "), len(queue)
		}

		w.moves(current, func(by action, next state) {
			if next != current && !seen[next] {
				seen[next] = true
				queue = append(queue, visited{next, i, by})
			}
		})
	}
	return "", len(queue)
}

// meetsAssumptions reports whether a world starts with a good copy, and satisfies the assumption that probes or hiding
// reveal shared storage.
func (w *world) meetsAssumptions() bool {
	for i := range w.sites {
		for j := range i {
			a, b := w.views[i], w.views[j]
			probeMisses := w.storage[i] == w.storage[j] && a.missesNewNames && b.missesNewNames
			if probeMisses && (a.opensOldNames || b.opensOldNames || w.rotten[w.storage[i]]) {
				return false
			}
		}
	}
	return w.goodCopies(w.start()) > 0
}

// allWorlds returns the arrangements of three sites that meet the assumptions. It leaves out arrangements that differ
// only in the order of the sites.
func allWorlds() []world {
	// In these layouts, either two sites or all three share a file, with every combination of views.
	var layouts []world
	for i, a := range allViews {
		for j, b := range allViews[i:] {
			layouts = append(layouts, sharedByTwo(a, b))
			for _, c := range allViews[i+j:] {
				layouts = append(layouts, world{sites: 3, views: [maxSites]view{a, b, c}})
			}
		}
	}

	apart := [maxSites]int{0, 1, 2}
	worlds := []world{{sites: 3, storage: apart, rotten: [maxSites]bool{true}}, {sites: 3, storage: apart}}
	for _, w := range layouts {
		for _, rotten := range [][maxSites]bool{{}, {true}, {false, true}} {
			w.rotten = rotten
			rottenFileExists := !rotten[1] || w.storage[2] == 1
			if rottenFileExists && w.meetsAssumptions() {
				worlds = append(worlds, w)
			}
		}
	}
	return worlds
}

func TestTheProtocolAlwaysLeavesAGoodCopy(t *testing.T) {
	t.Parallel()
	worlds := allWorlds()
	total := 0
	for _, w := range worlds {
		trace, states := w.search()
		check.That(t, trace == "", "the last good copy is lost:\n%s", trace)
		total += states
	}
	t.Logf("%d states in %d worlds", total, len(worlds))
}

// A model in which nothing could be deleted would pass the test above. This test shows that deletions can succeed.
func TestTheProtocolDeletesAllButOneCopy(t *testing.T) {
	w := world{sites: 3, storage: [maxSites]int{0, 1, 2}}
	queue := []state{w.start()}
	seen := map[state]bool{}
	for len(queue) > 0 {
		current := queue[0]
		queue = queue[1:]
		if w.goodCopies(current) <= 1 {
			return
		}

		w.moves(current, func(_ action, next state) {
			if !seen[next] {
				seen[next] = true
				queue = append(queue, next)
			}
		})
	}
	t.Fatal("no sequence of moves leaves fewer than two copies")
}

// sharedByTwo returns a world in which A and B share a file, and C has another.
func sharedByTwo(a, b view) world {
	return world{sites: 3, storage: [maxSites]int{0, 0, 1}, views: [maxSites]view{a, b}}
}

// withRot returns a copy of the world in which the given files are rotten.
func (w world) withRot(files ...int) world {
	for _, f := range files {
		w.rotten[f] = true
	}
	return w
}

func TestEveryStepIsNeeded(t *testing.T) {
	t.Parallel()
	// Hiding before the proof is by itself enough to stop two deleters from relying on each other. So promises are
	// needed only where a keeper can read a file that another site has hidden.
	hidingFails := sharedByTwo(direct, cachedNames)
	probeFails := sharedByTwo(cachedListings, cachedListings)
	keeperRotted := sharedByTwo(direct, direct).withRot(0)

	for without, w := range map[step]world{
		lockRespectsPromises: hidingFails,
		lockRefusesPromises:  hidingFails,
		askForPromises:       hidingFails,
		promiseIsDurable:     hidingFails,
		promiseRestarts:      hidingFails,
		keeperLooks:          sharedByTwo(cachedListings, cachedNames).withRot(1),
		deleterLooks:         sharedByTwo(direct, cachedBoth).withRot(1),
		keepersProbe:         keeperRotted,
		recordIntent:         keeperRotted,
		hideFirst:            probeFails.withRot(1),
		keepersRead:          keeperRotted,
		openAfresh:           probeFails.withRot(1),
		hashEveryByte:        keeperRotted,
		checkFreshness:       hidingFails,
		putBackOnFailure:     keeperRotted,
		putBackAfterCrash:    keeperRotted,
		releaseLast:          hidingFails,
	} {
		t.Run(string(without), func(t *testing.T) {
			check.That(t, slices.Contains(allWorlds(), w), "the whole protocol is not shown to be safe where %s", &w)
			w.without = without
			w.passive[1] = true // B need not delete, and the search is shorter if it does not.
			trace, _ := w.search()
			check.That(t, trace != "", "nothing is lost without this step")
			t.Log(trace)
		})
	}
}

func TestEveryAssumptionIsNeeded(t *testing.T) {
	t.Parallel()
	apart := world{sites: 3, storage: [maxSites]int{0, 1, 2}}

	erasedOpens := sharedByTwo(direct, cachedNames)
	erasedOpens.cachesOpenErased = true

	pauses := sharedByTwo(direct, cachedNames)
	pauses.pausesBeforeErasing = true

	lateRot := apart
	lateRot.rotsAtAnyTime = true
	lateRot.passive = [maxSites]bool{false, true, true}

	for name, w := range map[string]world{
		"neither probe nor hiding shows the sharing": sharedByTwo(cachedListings, cachedBoth).withRot(1),
		"one rotten file is sampled as two":          sharedByTwo(cachedListings, cachedListings).withRot(0),
		"a cache opens an erased file":               erasedOpens,
		"two copies are each shared through caches": {
			sites:   4,
			storage: [maxSites]int{0, 0, 1, 1},
			views:   [maxSites]view{direct, cachedNames, direct, cachedNames},
			passive: [maxSites]bool{false, true, false, true},
		},
		"both sampled copies are rotten":    apart.withRot(0, 1),
		"a copy rots after its proof":       lateRot,
		"the deleter pauses before erasing": pauses,
	} {
		t.Run(name, func(t *testing.T) {
			trace, _ := w.search()
			check.That(t, trace != "", "nothing is lost without this assumption")
			t.Log(trace)
		})
	}
}
