package scenario

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// Limits on a plan.
const (
	maxEvents, maxFiles = 1_000_000, 1_000_000
	// maxRealBytes bounds what all sites together could hold in memory.
	maxRealBytes = 4 << 30
	maxTime      = 10 * 365 * 24 * time.Hour
)

// A Plan is one run, with every random choice made.
type Plan struct {
	Name   string
	Seed   int64
	Hollow bool
	// Stop ends the run, unless it is zero. Patience is how long nothing may move once the last
	// event is over, and Idle how long the mesh is watched after its work.
	Stop, Patience, Idle time.Duration

	Graph      *topology.Graph
	Window     int64
	MTU        int
	Neighbours bool // firewalls allow only them

	// Sites are the vertices that run a node, and Founder is one of them.
	Sites    []Site
	Founder  int
	Datasets []Dataset
	// Events are in order of time.
	Events []Event
}

// A Site is a machine.
type Site struct {
	Vertex           int
	DialOnly         bool
	Uplink, DiskRate float64
	Disk             int64
	Tape             *simtape.Config
}

// SiteName returns the name of the i'th site.
func (p *Plan) SiteName(i int) string { return p.Graph.Vertices[p.Sites[i].Vertex].Name }

// A Dataset has all the files that will be published into it.
type Dataset struct {
	Name  catalog.Name
	Files []File
}

// A File is one of them.
type File struct {
	Path string
	Size int64
}

// A Kind says what an event does.
type Kind string

// The kinds of event: work, and then faults.
const (
	Publish   Kind = "publish"
	Subscribe Kind = "subscribe"
	Get       Kind = "get"
	Replicate Kind = "replicate"
	SetLink   Kind = "link set"
	Configure Kind = "settings"
	AddRule   Kind = "rule"
	Clean     Kind = "clean"

	Crash     Kind = "crash"
	Restart   Kind = "restart"
	Partition Kind = "partition"
	Slow      Kind = "slow"
	Corrupt   Kind = "corrupt"
	LoseDisk  Kind = "lose-disk"
)

// Forever is the length of a fault that never ends.
const Forever time.Duration = -1

// An Event is something that happens at a time since the mesh formed.
type Event struct {
	Kind  Kind
	At    time.Duration
	Sites []int

	// Work is on the files from First up to End of a dataset, or on a pattern.
	Dataset, First, End int
	Pattern             catalog.Pattern
	Priority            int
	Group               string

	// A change is to the links with Peers, or to the default if there is none, or else to Settings.
	Link     *node.LinkOptions
	Peers    []int
	Settings *node.Settings
	Rule     *node.RuleOptions

	// A fault lasts For, and cleaning is repeated at that interval. A slow one sets some of the graph's links to a rate, and a corruption
	// picks its byte by Luck.
	For   time.Duration
	Links []int
	Rate  float64
	Luck  uint64
}

// IsFault tells faults from work.
func (e Event) IsFault() bool {
	return !slices.Contains([]Kind{Publish, Subscribe, Get, Replicate, SetLink, Configure, AddRule, Clean}, e.Kind)
}

type compiler struct {
	*file
	plan  *Plan
	files int
}

// random returns the numbers for one part of the scenario, so that editing one leaves the others
// as they were.
func (c *compiler) random(key string) *rand.Rand {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(c.Seed, key))
	return rand.New(rand.NewChaCha8(seed))
}

// Compile checks a scenario, and makes its plan.
func Compile(source Source) (*Plan, error) {
	f, err := source.decode()
	if err != nil {
		return nil, err
	}
	c := &compiler{file: f, plan: &Plan{
		Name: f.Name, Seed: f.Seed, Hollow: f.Data == "sizes",
		Stop: f.Stop.Duration, Patience: f.Patience.Duration, Idle: f.Idle.Duration,
	}}
	for _, step := range []func() error{c.checkTop, c.network, c.management, c.workload, c.custody, c.faults, c.checkSize} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	if source.Text != nil {
		c.plan.Name = cmp.Or(f.Name, strings.TrimSuffix(filepath.Base(f.path), ".toml"))
	}
	c.plan.Name = cmp.Or(c.plan.Name, c.plan.Graph.Name, filepath.Base(f.Topology.File))
	slices.SortStableFunc(c.plan.Events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
	return c.plan, nil
}

func (c *compiler) checkTop() error {
	return cmp.Or(
		c.need(c.Data == "sizes" || c.Data == "bytes", "data", `%q is not "sizes" or "bytes"`, c.Data),
		c.need(c.plan.Patience >= time.Minute && c.plan.Patience <= maxTime, "patience", "it must be from a minute to the limit of 10 years"),
		c.need(c.plan.Idle <= maxTime, "idle", "it is over the limit of 10 years"))
}

func (c *compiler) checkSize() error {
	var bytes float64
	for _, dataset := range c.plan.Datasets {
		for _, file := range dataset.Files {
			bytes += float64(file.Size)
		}
	}
	everywhere := bytes * float64(len(c.plan.Sites))
	return cmp.Or(
		c.need(everywhere < 1e18, "publish.1", "the files, at every site, are over the limit of 1 EB"),
		c.need(c.plan.Hollow || everywhere <= maxRealBytes, "data",
			`%s of real bytes at every site is over the limit of 4 GiB in all; use data = "sizes"`, units.Size(int64(bytes))))
}

func (c *compiler) add(key string, e Event) error {
	c.plan.Events = append(c.plan.Events, e)
	return cmp.Or(
		c.need(len(c.plan.Events) <= maxEvents, key, "the scenario is over the limit of %d events", maxEvents),
		c.need(e.At >= 0 && e.At <= maxTime && e.For <= maxTime, key, "it is over the limit of 10 years"))
}

// each calls compile for every table of a list, with its key.
func each[T any](name string, tables []T, compile func(key string, table T) error) error {
	for i, table := range tables {
		if err := compile(fmt.Sprint(name, ".", i+1), table); err != nil {
			return err
		}
	}
	return nil
}
