// Package builtin holds the example scenarios that are built into the ferry command.
//
// The scenarios' files are in the top-level folder examples. Only a package in that folder can embed them, and
// whatever a top-level package exports must be supported for good. So package examples exports nothing, and calls
// [Register] when it is imported, as time/tzdata does for package time.
package builtin

import (
	"io/fs"
	"slices"
	"strings"
)

// A Scenario is one built-in example.
type Scenario struct {
	// Name is the name of the scenario's file, without ".toml".
	Name string `json:"name"`
	// Description is the comment on the file's first line.
	Description string `json:"description"`
	// Text is the whole file.
	Text string `json:"text,omitempty"`
}

// scenarios is sorted by name. It changes only while packages are being initialised.
var scenarios []Scenario

// Register makes the TOML files at the top of a file system the built-in scenarios. Call it only from an init
// function.
func Register(files fs.FS) error {
	paths, err := fs.Glob(files, "*.toml")
	if err != nil {
		return err
	}

	for _, path := range paths {
		data, err := fs.ReadFile(files, path)
		if err != nil {
			return err
		}
		firstLine, _, _ := strings.Cut(string(data), "\n")
		scenarios = append(scenarios, Scenario{
			Name:        strings.TrimSuffix(path, ".toml"),
			Description: strings.TrimSpace(strings.TrimPrefix(firstLine, "#")),
			Text:        string(data),
		})
	}
	slices.SortFunc(scenarios, func(a, b Scenario) int { return strings.Compare(a.Name, b.Name) })
	return nil
}

// Scenarios returns the built-in scenarios, sorted by name. A program that does not import package examples has none.
func Scenarios() []Scenario { return slices.Clone(scenarios) }

// Find returns the built-in scenario that has the given name.
func Find(name string) (Scenario, bool) {
	i := slices.IndexFunc(scenarios, func(s Scenario) bool { return s.Name == name })
	if i < 0 {
		return Scenario{}, false
	}
	return scenarios[i], true
}
