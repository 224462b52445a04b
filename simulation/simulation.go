// Package simulation runs a whole mesh of production nodes on a virtual clock, network and disk,
// to show what a topology, a workload or an outage will do. docs/simulation.md describes scenarios
// and the model.
//
// Each run takes place in a new process of the calling program, which this package takes over
// before main begins. Nothing needs to be done for that.
package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/builtin"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/simulation/internal/engine"
	"github.com/ferrymesh/ferry/simulation/internal/isolate"
	"github.com/ferrymesh/ferry/simulation/internal/report"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

const maxRuns = 10_000

// ErrBroken is the cause when the checker has found one of ferry's promises broken.
var ErrBroken = errors.New("a promise was broken")

// A Scenario is a topology, a workload and faults.
type Scenario struct{ source scenario.Source }

// Load reads a scenario from a TOML file.
func Load(path string) (Scenario, error) {
	// Only the ferry command has built-in scenarios. A file of the same name comes first.
	example, found := builtin.Find(path)
	if found && !isFile(path) {
		return Scenario{scenario.Source{Path: path, Text: []byte(example.Text)}}, nil
	}

	data, err := scenario.ReadFile(path, scenario.MaxScenario)
	return Scenario{scenario.Source{Path: path, Text: data}}, err
}

// isFile reports whether something other than a folder has the path. Folders do not count, because a run's output
// folder is often named after its scenario.
func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

// Parse makes a scenario of TOML text, whose paths start from the working directory. Its errors
// show when it is run.
func Parse(toml string) Scenario {
	return Scenario{scenario.Source{Path: "scenario", Text: []byte(toml)}}
}

// Doubt says how the scenario's text may be misread, or nothing if it is Unicode.
func (s Scenario) Doubt() string { return text.Guess(s.source.Text) }

// OnTopology returns the scenario on the network in a GraphML or GML file instead of its own. The
// zero Scenario has one site publish 10 GB, and all others subscribe.
func (s Scenario) OnTopology(path string) Scenario {
	s.source.Path, s.source.Topology = cmp.Or(s.source.Path, path), path
	return s
}

// A Sweep tries each of some values for one key of the scenario, such as topology.sites.
type Sweep struct {
	Key    string
	Values []string
}

// Options say how to run a scenario.
type Options struct {
	// Out is a folder for summary.json, the CSV files and report.html. If empty, none is written.
	Out string
	// Sweeps are run in all their combinations, and each of those Repeat times. A seed fixes the
	// topology, workload and faults but not the order of goroutines, so repeats differ a little.
	Sweeps []Sweep
	Repeat int
	// Log writes what the nodes log to nodes.log in Out, and Profile a CPU profile to cpu.pprof.
	Log, Profile bool
	// Progress is called now and then.
	Progress func(Progress)
}

// Progress is how far the runs have come.
type Progress struct {
	// Run counts from 1.
	Run, Runs int
	// Phase is joining, starting, settling, running or idling.
	Phase   string
	Virtual time.Duration
	// Share is the part of the phase that is done, from 0 to 1, as far as can be told.
	Share float64
}

// A Summary is what one run came to. It has a field for each key of summary.json, such as Sites, Complete,
// VirtualSeconds and Violations; `go doc github.com/ferrymesh/ferry/simulation/internal/report Summary` has them all.
type Summary = report.Summary

// Run runs a scenario, and returns a summary of each run. It checks all combinations before it
// runs any. If a promise was broken, it still returns all summaries, with an error that wraps
// [ErrBroken] and says how to repeat the run.
func Run(ctx context.Context, s Scenario, o Options) ([]Summary, error) {
	combinations, err := combine(o)
	if err != nil {
		return nil, err
	}
	sources := make([]scenario.Source, len(combinations))
	for i, settings := range combinations {
		sources[i] = s.source
		sources[i].Settings = settings
		if _, err := scenario.Compile(sources[i]); err != nil {
			return nil, err
		}
	}
	var summaries []Summary
	var failed error
	total := len(sources) * max(o.Repeat, 1)
	for n := range total {
		source, out := sources[n/max(o.Repeat, 1)], o.Out
		if total > 1 && out != "" {
			out = filepath.Join(out, report.RunFolder(n))
		}
		summary, err := runOnce(ctx, source, out, o, Progress{Run: n + 1, Runs: total})
		if err != nil {
			failed = errors.Join(failed, err)
			break
		}
		summaries = append(summaries, summary)
		if len(summary.Violations) > 0 {
			failed = errors.Join(failed, fmt.Errorf("%w with seed %d of %s: %s", ErrBroken, summary.Seed, describe(source), summary.Violations[0]))
		}
	}
	if total > 1 && o.Out != "" && len(summaries) > 0 {
		err = report.WriteStudy(o.Out, summaries)
	}
	return summaries, errors.Join(failed, err)
}

func combine(o Options) ([][]scenario.Setting, error) {
	combinations := [][]scenario.Setting{nil}
	for _, sweep := range o.Sweeps {
		if len(sweep.Values) == 0 {
			return nil, errkind.Invalid("%s has no value to set", sweep.Key)
		}
		var longer [][]scenario.Setting
		for i := 0; i < len(combinations) && len(longer) <= maxRuns; i++ {
			for _, value := range sweep.Values {
				longer = append(longer, append(slices.Clip(combinations[i]), scenario.Setting{Key: sweep.Key, Value: value}))
			}
		}
		combinations = longer
	}
	if o.Repeat < 0 || o.Repeat > maxRuns || len(combinations)*max(o.Repeat, 1) > maxRuns {
		return nil, errkind.Invalid("there must be from 1 run to the limit of %d", maxRuns)
	}
	return combinations, nil
}

func describe(source scenario.Source) string {
	words := []string{source.Path}
	if source.Topology != "" && source.Topology != source.Path {
		words = append(words, "--topology "+source.Topology)
	}
	for _, setting := range source.Settings {
		words = append(words, "--set "+strconv.Quote(setting.String()))
	}
	return strings.Join(words, " ")
}

func runOnce(ctx context.Context, source scenario.Source, out string, o Options, at Progress) (Summary, error) {
	plan, err := scenario.Compile(source)
	if err != nil {
		return Summary{}, err
	}
	job := isolate.Job{Plan: plan}
	if out != "" {
		if err := os.MkdirAll(out, 0o777); err != nil {
			return Summary{}, err
		}
		if o.Log {
			job.Log = filepath.Join(out, "nodes.log")
		}
		if o.Profile {
			job.Profile = filepath.Join(out, "cpu.pprof")
		}
	}
	outcome, err := isolate.Run(ctx, job, func(p engine.Progress) {
		at.Phase, at.Virtual, at.Share = p.Phase, p.Virtual, p.Share
		if o.Progress != nil {
			o.Progress(at)
		}
	})
	if err != nil {
		return Summary{}, fmt.Errorf("with seed %d of %s: %w", plan.Seed, describe(source), err)
	}
	run := report.Run{Plan: plan, Outcome: outcome, Settings: source.Settings}
	if out != "" {
		err = run.Write(out)
	}
	return run.Summary(), err
}
