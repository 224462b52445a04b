package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation"
)

const (
	// simLogInterval is how often a simulation's progress is printed when standard error is not a terminal.
	simLogInterval = 5 * time.Second
	// maxIncompleteShown is how many of a run's incomplete sites are named in its summary.
	maxIncompleteShown = 5
)

const simRunHelp = `Run a scenario on real nodes, in virtual time

SCENARIO is a TOML file or, if no file has that name, a built-in scenario (see: ferry sim examples).
With only --topology, one site publishes 10 GB and all others subscribe. The command exits 1 if the
checker finds one of ferry's promises broken.`

func (a *app) simCommand() *cobra.Command {
	return parent("sim", "Simulate a whole mesh", a.simRunCommand(), a.simExamplesCommand())
}

func (a *app) simRunCommand() *cobra.Command {
	var options simulation.Options
	var topology string
	run := command("run [SCENARIO] --out DIR", simRunHelp, func(ctx context.Context, args []string) error {
		return a.simulate(ctx, args, topology, options)
	})
	run.PreRunE = func(_ *cobra.Command, args []string) error {
		if (len(args) == 0 && topology == "") || options.Out == "" {
			return errors.New("give a SCENARIO, a --topology or both, and a folder with --out")
		}
		return nil
	}

	addSweep := func(flag string) error {
		key, values, found := strings.Cut(flag, "=")
		if !found {
			return errors.New("it must be KEY=VALUE, or several values with commas")
		}
		sweep := simulation.Sweep{Key: strings.TrimSpace(key), Values: splitValues(values)}
		options.Sweeps = append(options.Sweeps, sweep)
		return nil
	}

	flags := run.Flags()
	flags.StringVar(&options.Out, "out", "", "`DIR` for summary.json, the CSV files and report.html")
	flags.StringVar(&topology, "topology", "", "a GraphML or GML `FILE`, in place of the scenario's network")
	flags.Var(numberFlag(1, func(n int) { options.Repeat = n }), "repeat", "run this many times, and report the spread")
	flags.Var(setter{"KEY=A,B", addSweep}, "set",
		"set a key of the scenario, such as topology.sites; with several values, compare them")
	flags.BoolVar(&options.Log, "log", false, "also write the nodes' log, to nodes.log")
	flags.BoolVar(&options.Profile, "profile", false, "also write a CPU profile, to cpu.pprof")
	return run
}

// simulate carries out `ferry sim run`. It prints the summaries of the runs that ended, even if a run failed.
func (a *app) simulate(ctx context.Context, args []string, topology string, options simulation.Options) error {
	var scenario simulation.Scenario
	if len(args) > 0 {
		loaded, err := a.loadScenario(args[0])
		if err != nil {
			return err
		}
		scenario = loaded
	}
	if topology != "" {
		scenario = scenario.OnTopology(topology)
	}

	progress := a.newSimProgress()
	options.Progress = progress.show
	summaries, err := simulation.Run(ctx, scenario, options)
	progress.erase()

	if len(summaries) == 0 {
		return err
	}
	return errors.Join(err, a.printSummaries(summaries, options.Out))
}

// splitValues splits a list of values at the commas that are outside brackets.
func splitValues(list string) []string {
	var values []string
	var depth, start int
	for i, r := range list {
		switch {
		case strings.ContainsRune("([{", r):
			depth++
		case strings.ContainsRune(")]}", r):
			depth--
		case r == ',' && depth <= 0:
			values = append(values, strings.TrimSpace(list[start:i]))
			start = i + 1
		}
	}
	return append(values, strings.TrimSpace(list[start:]))
}

// simProgress shows how far a simulation has come. On a terminal it rewrites one line. Elsewhere it prints a new line
// every simLogInterval.
type simProgress struct {
	app        *app
	onTerminal bool
	lastLogged time.Time
}

func (a *app) newSimProgress() *simProgress {
	return &simProgress{app: a, onTerminal: isTerminal(a.stderr)}
}

func (s *simProgress) show(p simulation.Progress) {
	line := fmt.Sprintf("%s, %.0f%%", p.Phase, 100*p.Share)
	if p.Virtual > 0 {
		line += ", at " + units.Duration(p.Virtual) + " of virtual time"
	}
	if p.Runs > 1 {
		line = fmt.Sprintf("run %d of %d: %s", p.Run, p.Runs, line)
	}

	switch {
	case s.onTerminal:
		s.erase()
		fmt.Fprint(s.app.stderr, line)
	case time.Since(s.lastLogged) > simLogInterval:
		s.lastLogged = time.Now()
		s.app.note("%s", line)
	}
}

// erase clears the line of progress from a terminal.
func (s *simProgress) erase() {
	if s.onTerminal {
		fmt.Fprint(s.app.stderr, "\r\x1b[K")
	}
}

// printSummaries prints the summary of each run, and then the path of the report in the folder out.
func (a *app) printSummaries(summaries []simulation.Summary, out string) error {
	var errs []error
	for _, summary := range summaries {
		errs = append(errs, result(a, summary, describeSummary(summary)))
	}
	if !a.json {
		fmt.Fprintln(a.stdout, "Report:", text.Show(filepath.Join(out, "report.html")))
	}
	return errors.Join(errs...)
}

// describeSummary puts the outcome of one run into a few lines.
func describeSummary(s simulation.Summary) string {
	title := text.Show(strings.TrimSpace(s.Name + " " + pairs(s.Settings)))
	sites := units.Count(int64(s.Sites), "site")
	took := units.Duration(time.Duration(s.VirtualSeconds * float64(time.Second)))
	words := fmt.Sprintf("%s: %d of %s complete after %s, with %s moved (%.1f s of real time)",
		title, s.Complete, sites, took, units.Size(s.MovedBytes), s.WallSeconds)

	if len(s.Rules) > 0 {
		lost := units.Count(int64(s.LostFiles), "file")
		overflows := units.Count(int64(s.BufferOverflows), "overflow")
		words += fmt.Sprintf("\n  rules: %d ok, %d stuck; %s lost; the fullest buffer had %s, with %s",
			s.Rules["ok"], s.Rules["stuck"], lost, units.Size(s.BufferPeakBytes), overflows)
	}

	incomplete := slices.Sorted(maps.Keys(s.Incomplete))
	for _, site := range incomplete[:min(len(incomplete), maxIncompleteShown)] {
		words += "\n  " + site + " " + text.Show(s.Incomplete[site])
	}
	if len(incomplete) > maxIncompleteShown {
		words += fmt.Sprintf("\n  and %d more", len(incomplete)-maxIncompleteShown)
	}
	return words
}
