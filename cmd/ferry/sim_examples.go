package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	_ "github.com/ferrymesh/ferry/examples" // registers the built-in scenarios
	"github.com/ferrymesh/ferry/internal/builtin"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/simulation"
)

const simExamplesHelp = `List the built-in scenarios, or print one

Run a built-in scenario with: ferry sim run NAME --out DIR
To edit one, save it first: ferry sim examples NAME > mine.toml`

func (a *app) simExamplesCommand() *cobra.Command {
	examples := command("examples [NAME]", simExamplesHelp, func(_ context.Context, args []string) error {
		if len(args) == 0 {
			return a.listBuiltinScenarios()
		}
		return a.printBuiltinScenario(args[0])
	})
	examples.ValidArgs = builtinScenarioNames()
	return examples
}

// listBuiltinScenarios prints the name and the description of each built-in scenario.
func (a *app) listBuiltinScenarios() error {
	if a.json {
		for _, scenario := range builtin.Scenarios() {
			scenario.Text = ""
			if err := writeJSON(a.stdout, scenario); err != nil {
				return err
			}
		}
		return nil
	}

	columns := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, "NAME\tDESCRIPTION")
	for _, scenario := range builtin.Scenarios() {
		fmt.Fprintf(columns, "%s\t%s\n", scenario.Name, scenario.Description)
	}
	return columns.Flush()
}

// printBuiltinScenario prints a built-in scenario exactly as its file has it, so that it can be saved and edited.
func (a *app) printBuiltinScenario(name string) error {
	scenario, found := builtin.Find(name)
	if !found {
		return errkind.NotFound("no built-in scenario has that name; %s", suggestBuiltinScenario(name))
	}

	if a.json {
		return writeJSON(a.stdout, scenario)
	}
	_, err := io.WriteString(a.stdout, scenario.Text)
	return err
}

// loadScenario loads the file or the built-in scenario that an argument names, and warns of a doubtful encoding.
func (a *app) loadScenario(name string) (simulation.Scenario, error) {
	scenario, err := simulation.Load(name)
	if errors.Is(err, fs.ErrNotExist) {
		return scenario, fmt.Errorf("%w, and no built-in scenario has that name; %s", err, suggestBuiltinScenario(name))
	}
	if err != nil {
		return scenario, err
	}

	if doubt := scenario.Doubt(); doubt != "" {
		a.note("warning: %s: %s; save it as UTF-8", name, doubt)
	}
	return scenario, nil
}

// suggestBuiltinScenario names the built-in scenario that a word such as examples/chain.toml probably means. If there
// is no such scenario, it lists them all.
func suggestBuiltinScenario(typed string) string {
	name := strings.TrimSuffix(strings.ToLower(filepath.Base(typed)), ".toml")
	if _, found := builtin.Find(name); found {
		return "did you mean " + name + "?"
	}
	return "the built-in scenarios are " + strings.Join(builtinScenarioNames(), ", ")
}

func builtinScenarioNames() []string {
	var names []string
	for _, scenario := range builtin.Scenarios() {
		names = append(names, scenario.Name)
	}
	return names
}
