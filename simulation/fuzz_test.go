package simulation

import (
	"cmp"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

func FuzzTopologies(f *testing.F) {
	f.Add([]byte(`graph [ node [ id 0 label "a" Latitude 1 Longitude 2 ] node [ id 1 label "a" ] ` +
		`edge [ source 0 target 1 LinkLabel "10 Gbps" ] ]`))
	f.Add([]byte(`<graphml><key id="k" attr.name="label" for="node"/><graph>` +
		`<node id="0"><data key="k">a</data></node><node id="1"/><edge source="0" target="1"/></graph></graphml>`))

	f.Fuzz(func(t *testing.T, data []byte) {
		graph, err := topology.Read(data)
		if err != nil {
			return
		}
		for _, link := range graph.Links {
			check.That(t, min(link.A, link.B) >= 0 && max(link.A, link.B) < len(graph.Vertices), "a link leads nowhere")
		}
	})
}

func FuzzScenarios(f *testing.F) {
	for _, name := range []string{"chain", "failover", "shares", "popularity"} {
		f.Add(check.Must(os.ReadFile("../examples/" + name + ".toml")))
	}

	f.Fuzz(func(t *testing.T, data []byte) {
		if regexp.MustCompile(`(?i)\b(file|index)\b|\d{4}`).Match(data) {
			t.Skip("the scenario could read other files, or take long to plan")
		}

		plan, err := scenario.Compile(scenario.Source{Path: "fuzz", Text: data})
		if err != nil {
			return
		}
		byTime := func(a, b scenario.Event) int { return cmp.Compare(a.At, b.At) }
		check.That(t, slices.IsSortedFunc(plan.Events, byTime), "the events are out of order")
	})
}
