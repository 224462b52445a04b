package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/builtin"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation"
)

// runSim runs `ferry sim` in this process, and returns its standard output.
func runSim(t *testing.T, args ...string) (string, error) {
	var stdout bytes.Buffer
	root := (&app{stdout: &stdout, stderr: t.Output()}).commands()
	root.SetArgs(append([]string{"sim"}, args...))
	err := root.ExecuteContext(t.Context())
	return stdout.String(), err
}

func TestEveryExampleScenarioIsListedAndPrinted(t *testing.T) {
	paths := check.Must(filepath.Glob("../../examples/*.toml"))
	table := check.Must(runSim(t, "examples"))
	objects := strings.Split(strings.TrimSpace(check.Must(runSim(t, "examples", "--json"))), "\n")
	check.Equal(t, strings.Count(table, "\n"), 1+len(paths))
	check.Equal(t, len(objects), len(paths))

	for _, object := range objects {
		var listed builtin.Scenario
		check.OK(t, json.Unmarshal([]byte(object), &listed))
		check.Equal(t, listed.Text, "")
		check.That(t, strings.Contains(table, "\n"+listed.Name+" "), "the table lacks %s", listed.Name)
		check.That(t, strings.Contains(table, listed.Description), "the table does not describe %s", listed.Name)

		file := string(check.Must(os.ReadFile("../../examples/" + listed.Name + ".toml")))
		described := strings.HasPrefix(file, "# "+listed.Description) && strings.HasSuffix(listed.Description, ".")
		check.That(t, described, "the first line of %s must be a comment of whole sentences", listed.Name)
		check.Equal(t, check.Must(runSim(t, "examples", listed.Name)), file)

		var printed builtin.Scenario
		check.OK(t, json.Unmarshal([]byte(check.Must(runSim(t, "examples", listed.Name, "--json"))), &printed))
		check.Equal(t, printed.Text, file)
	}
}

func TestABuiltInScenarioRunsUnlessAFileHasItsName(t *testing.T) {
	t.Chdir(t.TempDir())
	titleOf := func(args ...string) string {
		args = append([]string{"run", "--json", "--set", "publish.size=1MB"}, args...)
		var summary simulation.Summary
		check.OK(t, json.Unmarshal([]byte(check.Must(runSim(t, args...))), &summary))
		check.Equal(t, summary.Complete, summary.Sites)
		return summary.Name
	}

	check.Equal(t, titleOf("chain", "--out", "chain"), "A chain of firewalls")
	// The first run has left a folder called chain, which must not hide the scenario.
	check.Equal(t, titleOf("chain", "--out", "chain"), "A chain of firewalls")

	own := "name = 'My own'\ntopology = { generator = 'line', sites = 2 }"
	check.OK(t, os.WriteFile("swarm", []byte(own), 0o600))
	check.Equal(t, titleOf("swarm", "--out", "out"), "My own")
}

func TestAnUnknownScenarioNameGetsSuggestions(t *testing.T) {
	t.Chdir(t.TempDir())
	suggestions := map[string]string{
		"outage":              "the built-in scenarios are chain, churn,",
		"examples/chain.toml": "did you mean chain?",
	}
	for name, suggestion := range suggestions {
		_, err := runSim(t, "run", name, "--out", "out")
		check.Fails(t, err, name, suggestion)
		_, err = runSim(t, "examples", name)
		check.Fails(t, err, suggestion)
	}
}
