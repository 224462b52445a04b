package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation"
)

// logEvery is how often a simulation's progress is written where there is no terminal.
const logEvery = 5 * time.Second

func (a *app) simCommand() *cobra.Command {
	var o simulation.Options
	var topology string
	run := command("run [SCENARIO] --out DIR", "Run a scenario on real nodes, in virtual time\n\n"+
		"With only --topology, one site publishes 10 GB and all others subscribe. It exits 1 if the\n"+
		"checker finds one of ferry's promises broken.", func(ctx context.Context, args []string) (err error) {
		var scenario simulation.Scenario
		if len(args) > 0 {
			if scenario, err = simulation.Load(args[0]); err != nil {
				return err
			}
			if doubt := scenario.Doubt(); doubt != "" {
				a.note("warning: %s: %s; save it as UTF-8", args[0], doubt)
			}
		}
		if topology != "" {
			scenario = scenario.OnTopology(topology)
		}
		var erase func()
		o.Progress, erase = a.simProgress()
		summaries, err := simulation.Run(ctx, scenario, o)
		erase()
		if len(summaries) == 0 {
			return err
		}
		return errors.Join(err, a.printSummaries(summaries, o.Out))
	})
	run.PreRunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 0 && topology == "" || o.Out == "" {
			return errors.New("give a SCENARIO, a --topology or both, and a folder with --out")
		}
		return nil
	}
	run.Flags().StringVar(&o.Out, "out", "", "`DIR` for summary.json, the CSV files and report.html")
	run.Flags().StringVar(&topology, "topology", "", "a GraphML or GML `FILE`, in place of the scenario's network")
	run.Flags().Var(numberFlag(1, func(n int) { o.Repeat = n }), "repeat", "run so many times, and report the spread")
	run.Flags().Var(setter{"KEY=A,B", func(text string) error {
		key, values, ok := strings.Cut(text, "=")
		o.Sweeps = append(o.Sweeps, simulation.Sweep{Key: strings.TrimSpace(key), Values: splitValues(values)})
		if !ok {
			return errors.New("it must be KEY=VALUE, or several values with commas")
		}
		return nil
	}}, "set", "set a key of the scenario, such as topology.sites; with several values, compare them")
	run.Flags().BoolVar(&o.Log, "log", false, "also write what the nodes log, to nodes.log")
	run.Flags().BoolVar(&o.Profile, "profile", false, "also write a CPU profile, to cpu.pprof")
	return parent("sim", "Simulate a whole mesh", run)
}

// splitValues splits at the commas that are outside brackets.
func splitValues(list string) (values []string) {
	depth, start := 0, 0
	for i, r := range list + "," {
		switch {
		case strings.ContainsRune("([{", r):
			depth++
		case strings.ContainsRune(")]}", r):
			depth--
		case r == ',' && (depth <= 0 || i == len(list)):
			values, start = append(values, strings.TrimSpace(list[start:i])), i+1
		}
	}
	return values
}

// simProgress rewrites one line on a terminal, and elsewhere writes one now and then.
func (a *app) simProgress() (show func(simulation.Progress), erase func()) {
	file, ok := a.stderr.(*os.File)
	terminal := ok && term.IsTerminal(int(file.Fd()))
	var last time.Time
	erase = func() {
		if terminal {
			fmt.Fprint(a.stderr, "\r\x1b[K")
		}
	}
	return func(p simulation.Progress) {
		line := fmt.Sprintf("%s, %.0f%%", p.Phase, 100*p.Share)
		if p.Virtual > 0 {
			line += ", at " + units.Duration(p.Virtual) + " of virtual time"
		}
		if p.Runs > 1 {
			line = fmt.Sprintf("run %d of %d: %s", p.Run, p.Runs, line)
		}
		erase()
		if terminal {
			fmt.Fprint(a.stderr, line)
		} else if time.Since(last) > logEvery {
			last = time.Now()
			a.note("%s", line)
		}
	}, erase
}

func (a *app) printSummaries(summaries []simulation.Summary, out string) (err error) {
	for _, s := range summaries {
		words := fmt.Sprintf("%s: %d of %s complete after %s, with %s moved (%.1f s of real time)",
			text.Show(strings.TrimSpace(s.Name+" "+pairs(s.Settings))), s.Complete, units.Count(int64(s.Sites), "site"),
			units.Duration(time.Duration(s.VirtualSeconds*float64(time.Second))), units.Size(s.MovedBytes), s.WallSeconds)
		if len(s.Rules) > 0 {
			words += fmt.Sprintf("\n  rules: %d ok, %d stuck; %s lost; the fullest buffer had %s, with %s", s.Rules["ok"], s.Rules["stuck"],
				units.Count(int64(s.LostFiles), "file"), units.Size(s.BufferPeakBytes), units.Count(int64(s.BufferOverflows), "overflow"))
		}
		names := slices.Sorted(maps.Keys(s.Incomplete))
		for _, name := range names[:min(len(names), 5)] {
			words += "\n  " + name + " " + text.Show(s.Incomplete[name])
		}
		if len(names) > 5 {
			words += fmt.Sprintf("\n  and %d more", len(names)-5)
		}
		err = errors.Join(err, result(a, s, words))
	}
	if !a.json {
		fmt.Fprintln(a.stdout, "Report:", text.Show(filepath.Join(out, "report.html")))
	}
	return err
}
