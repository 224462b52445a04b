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
)

// Limits on a plan.
const (
	maxEvents = 1_000_000
	maxFiles  = 1_000_000
	maxTime   = 10 * 365 * 24 * time.Hour
	// maxRealBytes limits the memory that files with real bytes would take if every site held them all.
	maxRealBytes = 4 << 30
)

// A compiler turns a document into a plan. Its methods take the key of the table that they compile, such as "fault.2",
// so that an error can say where that table was written.
type compiler struct {
	*document
	plan *Plan

	vertexByName  map[string]int // indexes into the graph's vertices, by name in lower case
	machines      map[int]Site   // the properties that [[site]] tables have given, by vertex
	datasetByName map[catalog.Name]*plannedDataset
	fileCount     int // the files of all datasets so far
}

// Compile checks a scenario, and makes its plan.
func Compile(source Source) (*Plan, error) {
	doc, err := source.decode()
	if err != nil {
		return nil, err
	}

	plan := &Plan{
		Seed:         doc.Seed,
		SizeOnly:     doc.Data == "sizes",
		Stop:         doc.Stop.Duration,
		StallTimeout: doc.StallTimeout.Duration,
		Idle:         doc.Idle.Duration,
	}
	c := &compiler{
		document:      doc,
		plan:          plan,
		vertexByName:  map[string]int{},
		machines:      map[int]Site{},
		datasetByName: map[catalog.Name]*plannedDataset{},
	}

	// Events of the same instant start in the order in which these steps add them.
	steps := []func() error{
		c.checkTopLevel,
		c.compileNetwork,
		c.compileSettings,
		c.compileWorkload,
		c.compileRules,
		c.compileFaults,
		c.checkTotalSize,
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(plan.Events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })

	var fileName string
	if source.Text != nil {
		fileName = strings.TrimSuffix(filepath.Base(doc.path), ".toml")
	}
	plan.Name = cmp.Or(doc.Name, fileName, plan.Graph.Name, filepath.Base(doc.Topology.File))
	return plan, nil
}

// random returns the random numbers for the table with the given key. Each table has its own, so that editing one
// table leaves the random choices of the other tables unchanged.
func (c *compiler) random(key string) *rand.Rand {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(c.Seed, key))
	return rand.New(rand.NewChaCha8(seed))
}

// checkTopLevel checks the keys that are outside all tables.
func (c *compiler) checkTopLevel() error {
	switch {
	case c.Data != "sizes" && c.Data != "bytes":
		return c.errorAt("data", `%q is not "sizes" or "bytes"`, c.Data)
	case c.plan.StallTimeout < time.Minute || c.plan.StallTimeout > maxTime:
		return c.errorAt("patience", "it must be from a minute to the limit of 10 years")
	case c.plan.Idle > maxTime:
		return c.errorAt("idle", "it is over the limit of 10 years")
	}
	return nil
}

// checkTotalSize checks that the simulator could cope if every site held every file.
func (c *compiler) checkTotalSize() error {
	var bytes float64
	for _, dataset := range c.plan.Datasets {
		for _, file := range dataset.Files {
			bytes += float64(file.Size)
		}
	}

	atAllSites := bytes * float64(len(c.plan.Sites))
	switch {
	case atAllSites >= 1e18:
		return c.errorAt("publish.1", "the files, at every site, are over the limit of 1 EB")
	case !c.plan.SizeOnly && atAllSites > maxRealBytes:
		const format = `%s of real bytes at every site is over the limit of 4 GiB in all; use data = "sizes"`
		return c.errorAt("data", format, units.Size(int64(bytes)))
	}
	return nil
}

// addEvent adds an event to the plan, unless that would break a limit.
func (c *compiler) addEvent(key string, e Event) error {
	switch {
	case len(c.plan.Events) >= maxEvents:
		return c.errorAt(key, "the scenario is over the limit of %d events", maxEvents)
	case e.At < 0 || e.At > maxTime || e.For > maxTime:
		return c.errorAt(key, "it is over the limit of 10 years")
	}
	c.plan.Events = append(c.plan.Events, e)
	return nil
}

// eachTable calls compile for every table of a list, with the table's key, and stops at the first error.
func eachTable[T any](name string, tables []T, compile func(key string, table T) error) error {
	for i, table := range tables {
		if err := compile(fmt.Sprint(name, ".", i+1), table); err != nil {
			return err
		}
	}
	return nil
}

// scaled multiplies a duration by a factor. The result is capped above maxTime, so that it cannot overflow but still
// breaks that limit.
func scaled(d time.Duration, factor float64) time.Duration {
	return time.Duration(min(float64(d)*factor, float64(2*maxTime)))
}
