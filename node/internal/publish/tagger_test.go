package publish

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

func TestATableOverridesPatternsAndPatternsOverrideFixedAttributes(t *testing.T) {
	fixed := map[string]string{"run": "0", "year": "2024"}
	tagger := check.Must(NewTagger(fixed, []string{"draft"}, []string{`run(?<run>\d+)`}))
	check.OK(t, tagger.AddRow("run2.dat", map[string]string{"run": "corrected"}, true))
	check.OK(t, tagger.AddRow("absent.dat", map[string]string{"run": "9"}, true))
	old := check.Must(manifest.PackAttrs(map[string]string{"draft": "yes", "kept": "yes"}))

	for path, run := range map[string]string{"notes.txt": "0", "raw/run1.dat": "1", "raw/run2.dat": "corrected"} {
		attrs := check.Must(tagger.Apply(path, old))
		check.Equal(t, attrs.Map(), map[string]string{"run": run, "year": "2024", "kept": "yes"})
	}
	check.Equal(t, tagger.Unmatched.Load(), 1)
	check.Equal(t, tagger.Unused(), []string{"absent.dat"})
}

func TestATaggerRefusesUselessPatternsAndContradictoryRows(t *testing.T) {
	_, err := NewTagger(nil, nil, []string{`run(\d+)`})
	check.Fails(t, err, "no named group")

	var tagger Tagger
	check.OK(t, tagger.AddRow("a", map[string]string{"run": "1"}, false))
	check.OK(t, tagger.AddRow("a", map[string]string{"run": "1"}, false))
	check.Fails(t, tagger.AddRow("a", map[string]string{"run": "2"}, false), "two rows that differ")
}
