// Package simulation runs a whole mesh of production nodes on a virtual clock, network and disk, to show the effect of
// a topology, a workload or an outage.
//
// Most programs need only two functions: [Load] reads a [Scenario] from a TOML file, and [Run] runs the scenario and
// returns a [Summary] of each run. docs/simulation.md describes the scenario format, and the limits of the model.
//
// Each run takes place in a new process of the calling program. This package takes that process over before its main
// function begins, so the program needs no code for it.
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

// maxRuns limits the runs of one call of Run.
const maxRuns = 10_000

// ErrBroken is wrapped by the error that [Run] returns when the checker has found one of ferry's promises broken.
var ErrBroken = errors.New("a promise was broken")

// A Scenario describes a simulation: a topology, a workload and faults.
type Scenario struct{ source scenario.Source }

// Load reads a scenario from a TOML file. Mistakes in the scenario are reported when it is run.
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

// Parse makes a scenario from TOML text. Relative paths in the text start from the working directory. Mistakes in the
// scenario are reported when it is run.
func Parse(toml string) Scenario {
	return Scenario{scenario.Source{Path: "scenario", Text: []byte(toml)}}
}

// Doubt returns a warning if the scenario's text is not Unicode, so that its encoding had to be guessed. Otherwise it
// returns the empty string.
func (s Scenario) Doubt() string { return text.EncodingWarning(s.source.Text) }

// OnTopology returns a copy of the scenario that takes its network from a GraphML or GML file. It may be called on the
// zero Scenario, in which one site publishes 10 GB and all other sites subscribe.
func (s Scenario) OnTopology(path string) Scenario {
	s.source.Path = cmp.Or(s.source.Path, path)
	s.source.Topology = path
	return s
}

// A Sweep lists values to try for one key of the scenario, such as topology.sites. Each value gets its own run.
type Sweep struct {
	Key    string
	Values []string
}

// Options say how to run a scenario.
type Options struct {
	// Out is the folder for summary.json, the CSV files and report.html. If Out is empty, no files are written.
	Out string
	// Sweeps are run in every combination of their values.
	Sweeps []Sweep
	// Repeat is how many times each combination is run; zero means once. A seed fixes the topology, the workload and
	// the faults, but not the order in which goroutines run, so repeated runs differ a little.
	Repeat int
	// Log writes the nodes' log to nodes.log in Out.
	Log bool
	// Profile writes a CPU profile to cpu.pprof in Out.
	Profile bool
	// Progress, if set, is called several times a second.
	Progress func(Progress)
}

// Progress says how far a call of [Run] has come.
type Progress struct {
	// Run is the number of the current run, counted from 1, and Runs is how many runs there will be.
	Run, Runs int
	// Phase is joining, starting, settling, running or idling.
	Phase string
	// Virtual is the virtual time since the mesh formed.
	Virtual time.Duration
	// Share estimates how much of the phase is done, from 0 to 1.
	Share float64
}

// A Summary holds the main figures of one run. It has a field for each key of summary.json, such as Sites, Complete,
// VirtualSeconds and Violations. To see all fields, run
//
//	go doc github.com/ferrymesh/ferry/simulation/internal/report Summary
type Summary = report.Summary

// Run runs a scenario, and returns a summary of each run. It checks every combination of the sweeps before it runs any.
// If a promise was broken, Run still returns all summaries, together with an error that wraps [ErrBroken] and says how
// to repeat the run. Any other failure of a run ends the call, and Run returns the summaries of the earlier runs.
func Run(ctx context.Context, s Scenario, o Options) ([]Summary, error) {
	sources, err := expandSweeps(s.source, o)
	if err != nil {
		return nil, err
	}

	var summaries []Summary
	var errs []error
	repeats := max(o.Repeat, 1)
	total := len(sources) * repeats
	for n := range total {
		source := sources[n/repeats]
		out := o.Out
		if total > 1 && out != "" {
			out = filepath.Join(out, report.RunFolder(n))
		}

		summary, err := runOnce(ctx, source, out, o, Progress{Run: n + 1, Runs: total})
		if err != nil {
			errs = append(errs, err)
			break
		}
		summaries = append(summaries, summary)
		if len(summary.Violations) > 0 {
			const format = "%w with seed %d of %s: %s"
			errs = append(errs, fmt.Errorf(format, ErrBroken, summary.Seed, arguments(source), summary.Violations[0]))
		}
	}

	if total > 1 && o.Out != "" && len(summaries) > 0 {
		errs = append(errs, report.WriteStudy(o.Out, summaries))
	}
	return summaries, errors.Join(errs...)
}

// expandSweeps returns a copy of the source for each combination of the sweeps' values, and checks that each compiles.
// It does not keep the plans, because they can be large.
func expandSweeps(source scenario.Source, o Options) ([]scenario.Source, error) {
	combinations, err := combineSweeps(o)
	if err != nil {
		return nil, err
	}

	var sources []scenario.Source
	for _, settings := range combinations {
		source.Settings = settings
		if _, err := scenario.Compile(source); err != nil {
			return nil, err
		}
		sources = append(sources, source)
	}
	return sources, nil
}

// combineSweeps returns every combination of the sweeps' values. With no sweeps, there is one empty combination.
func combineSweeps(o Options) ([][]scenario.Setting, error) {
	combinations := [][]scenario.Setting{nil}
	for _, sweep := range o.Sweeps {
		if len(sweep.Values) == 0 {
			return nil, errkind.Invalid("%s has no value to set", sweep.Key)
		}

		var extended [][]scenario.Setting
		for _, combination := range combinations {
			if len(extended) > maxRuns {
				break // The limit is reported below.
			}
			for _, value := range sweep.Values {
				setting := scenario.Setting{Key: sweep.Key, Value: value}
				extended = append(extended, append(slices.Clip(combination), setting))
			}
		}
		combinations = extended
	}

	if o.Repeat < 0 || o.Repeat > maxRuns || len(combinations)*max(o.Repeat, 1) > maxRuns {
		return nil, errkind.Invalid("there must be from 1 run to the limit of %d", maxRuns)
	}
	return combinations, nil
}

// arguments returns the arguments of `ferry sim run` that would run a source again.
func arguments(source scenario.Source) string {
	words := []string{source.Path}
	if source.Topology != "" && source.Topology != source.Path {
		words = append(words, "--topology "+source.Topology)
	}
	for _, setting := range source.Settings {
		words = append(words, "--set "+strconv.Quote(setting.String()))
	}
	return strings.Join(words, " ")
}

// runOnce carries out one run, and writes its files to the folder out unless out is empty. The given progress has only
// the numbers of the run.
func runOnce(ctx context.Context, source scenario.Source, out string, o Options, progress Progress) (Summary, error) {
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
		progress.Phase = p.Phase
		progress.Virtual = p.Virtual
		progress.Share = p.Share
		if o.Progress != nil {
			o.Progress(progress)
		}
	})
	if err != nil {
		return Summary{}, fmt.Errorf("with seed %d of %s: %w", plan.Seed, arguments(source), err)
	}

	run := report.Run{Plan: plan, Outcome: outcome, Settings: source.Settings}
	summary := run.Summary()
	if out == "" {
		return summary, nil
	}
	return summary, run.Write(out, summary)
}
