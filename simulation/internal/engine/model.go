package engine

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// books is the truth about a run, kept from the disks' own events and never from a node's word.
//
// Disks call it with their lock held, so it never calls a disk.
type books struct {
	plan     *scenario.Plan
	finished wake.Signal // all that is wanted so far has come

	mu             sync.Mutex
	epoch          time.Time // zero until the mesh has formed
	result         Result
	heard          map[hearing]bool
	datasets       []*dataset
	replicas       map[string]int // datasets, by the folder of their replicas
	sites          []account
	pulls          map[string]*pull // the open ones
	owed           int              // published files that subscribers lack
	placed, pulled int64
	activity       time.Duration // when a disk was last written to
}

type dataset struct {
	index              map[string]int // of each file, by path
	hashes             []chunk.Hash
	planned            []scenario.File
	published, taped   []bool
	first              time.Duration // when its first publication began
	count, subscribers int
	bytes              int64
	holdings           map[int]*holding      // by site
	hidden             map[int][]*hiddenCopy // by file
}

type account struct {
	gone, wiped, cleans bool
	buffered            int64
	hidden              map[string]*hiddenCopy // by the path that each has or had
}

// A copyState is what a site has of one file.
type copyState uint8

const (
	absent copyState = iota
	original
	replica
	rotten
)

// A holding is one site's part of one dataset.
type holding struct {
	site       int
	files      []copyState
	subscribed bool
	since      time.Duration // when it subscribed
	latest     time.Duration // when a file last came
	fetched    int64
}

type pull struct {
	key, folder   string
	kind          scenario.Kind
	site, dataset int
	start         time.Duration
	trouble       error
}

func newBooks(plan *scenario.Plan) *books {
	b := &books{plan: plan, finished: wake.New(), replicas: map[string]int{}, sites: make([]account, len(plan.Sites)), pulls: map[string]*pull{}}
	b.heard = map[hearing]bool{}
	for i, planned := range plan.Datasets {
		n := len(planned.Files)
		d := &dataset{planned: planned.Files, index: make(map[string]int, n), hashes: make([]chunk.Hash, n), published: make([]bool, n), taped: make([]bool, n), holdings: map[int]*holding{}, hidden: map[int][]*hiddenCopy{}}
		for f, file := range planned.Files {
			d.index[file.Path] = f
		}
		b.datasets, b.replicas[world.Replica(planned.Name)] = append(b.datasets, d), i
	}
	return b
}

func (b *books) lock() (unlock func()) {
	b.mu.Lock()
	return b.mu.Unlock
}

func (b *books) start(setup time.Duration) {
	defer b.lock()()
	b.epoch, b.result.Setup = time.Now(), setup
}

// now needs no lock once the events have begun.
func (b *books) now() time.Duration { return time.Since(b.epoch) }

func (b *books) replicaFolders() []string { return slices.Collect(maps.Keys(b.replicas)) }

func (d *dataset) holding(site int) *holding {
	if d.holdings[site] == nil {
		d.holdings[site] = &holding{site: site, files: make([]copyState, len(d.hashes))}
	}
	return d.holdings[site]
}

// set is the one place that changes what a site has, and so keeps the count of what is owed.
func (b *books) set(d *dataset, h *holding, file int, state copyState) {
	if was := h.files[file]; h.subscribed && d.published[file] && (was == absent) != (state == absent) {
		b.owed--
		if state == absent {
			b.owed += 2
		}
	}
	if was := h.files[file]; was != original && state == original {
		b.buffered(h.site, d.planned[file].Size)
	} else if was == original && state == absent {
		b.buffered(h.site, -d.planned[file].Size)
	}
	h.files[file] = state
	if b.owed == 0 {
		b.finished.Notify()
	}
}

func (b *books) expect(dataset, file int, hash chunk.Hash) {
	defer b.lock()()
	b.datasets[dataset].hashes[file] = hash
}

func (b *books) published(site int, event scenario.Event, start time.Duration) {
	defer b.lock()()
	d := b.datasets[event.Dataset]
	if d.count == 0 {
		d.first = start
	}
	for file := event.First; file < event.End; file++ {
		b.set(d, d.holding(site), file, original)
		d.published[file], d.count, d.bytes = true, d.count+1, d.bytes+b.plan.Datasets[event.Dataset].Files[file].Size
		for _, h := range d.holdings {
			if h.subscribed && h.files[file] == absent {
				b.owed++
			}
		}
	}
}

func (b *books) subscribed(site int, pattern catalog.Pattern) {
	defer b.lock()()
	for i, d := range b.datasets {
		if !pattern.Match(b.plan.Datasets[i].Name) || d.holding(site).subscribed {
			continue
		}
		h := d.holding(site)
		h.subscribed, h.since, d.subscribers = true, b.now(), d.subscribers+1
		b.owed += len(d.lacking(h))
	}
}

// lacking returns the published files that a holding does not have.
func (d *dataset) lacking(h *holding) (files []int) {
	for file, state := range h.files {
		if state == absent && d.published[file] {
			files = append(files, file)
		}
	}
	return files
}

// identify finds the file of a dataset whose final name a path is.
func (b *books) identify(name string) (dataset, file int, inReplica, ok bool) {
	dataset, inReplica = b.replicas[path.Dir(name)]
	if p := b.pulls[path.Dir(name)]; p != nil && !inReplica {
		dataset = p.dataset
	} else if !inReplica {
		return 0, 0, false, false
	}
	file, ok = b.datasets[dataset].index[path.Base(name)]
	return dataset, file, inReplica, ok
}

// watch is told of all that a node does to files.
func (b *books) watch(site int, event simdisk.Event) {
	var hash chunk.Hash
	if event.Op == simdisk.OpMove {
		hash = event.Contents.Hash()
	}
	defer b.lock()()
	if b.epoch.IsZero() {
		return
	}
	// A root that cannot be described is tried again for ever, which must not keep a run from ending.
	if event.Op != "" && !strings.Contains(event.Path, "/.ferry-catalog/") {
		b.activity = b.now()
	}
	if b.followCopy(site, event) || strings.Contains(event.Path, "/.ferry-recall/") {
		return
	}
	index, file, inReplica, final := b.identify(event.Path)
	if !b.checkEvent(site, event, final, final && hash == b.datasets[index].hashes[file]) {
		return
	}
	b.placed += event.Contents.Size()
	if d := b.datasets[index]; inReplica {
		h := d.holding(site)
		h.latest, h.fetched = b.now(), h.fetched+event.Contents.Size()
		b.set(d, h, file, replica)
	}
}

// recount takes note of an outage, and of the files that it has left on the disk.
func (b *books) recount(site int, left map[string]simdisk.Contents, event scenario.Event) {
	defer b.lock()()
	wiped, a := event.Kind == scenario.LoseDisk, &b.sites[site]
	a.wiped, a.gone = a.wiped || wiped, a.gone || event.For == scenario.Forever
	for folder, index := range b.replicas {
		d := b.datasets[index]
		h := d.holdings[site]
		for file := 0; h != nil && file < len(h.files); file++ {
			_, there := left[path.Join(folder, b.plan.Datasets[index].Files[file].Path)[1:]]
			if wiped || !there && h.files[file] != original {
				b.set(d, h, file, absent)
			}
		}
	}
	b.recountHidden(site, left)
}

func (b *books) rotted(site int, name string) {
	defer b.lock()()
	if index, file, _, ok := b.identify(name); ok {
		d := b.datasets[index]
		b.set(d, d.holding(site), file, rotten)
		for _, c := range d.hidden[file] {
			c.keeperRotted = true
		}
	}
}

func (b *books) isGone(site int) bool   { defer b.lock()(); return b.sites[site].gone }
func (b *books) wasWiped(site int) bool { defer b.lock()(); return b.sites[site].wiped }
func (b *books) restarted(site int)     { defer b.lock()(); b.sites[site].wiped = false }

func (b *books) openPull(number int, event scenario.Event) *pull {
	defer b.lock()()
	p := &pull{key: fmt.Sprint(copies, "/", number), kind: event.Kind, site: event.Sites[0], dataset: event.Dataset, start: b.now()}
	p.folder = p.key
	if p.kind == scenario.Replicate {
		p.folder = world.Replica(b.plan.Datasets[p.dataset].Name)
	}
	b.pulls[p.key] = p
	return p
}

func (b *books) pullFailed(p *pull, err error) { defer b.lock()(); p.trouble = err }

func (b *books) closePull(p *pull, bytes int64) {
	defer b.lock()()
	delete(b.pulls, p.key)
	b.pulled += bytes
	b.result.Transfers = append(b.result.Transfers, Transfer{p.site, b.plan.Datasets[p.dataset].Name, p.kind, bytes, p.start, b.now(), true})
	b.finished.Notify()
}
