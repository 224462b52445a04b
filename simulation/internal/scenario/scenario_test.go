package scenario

import (
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

const ring = "[topology]\ngenerator = 'ring'\nsites = 10\n"

func compile(text string, settings ...Setting) (*Plan, error) {
	return Compile(Source{Path: "s.toml", Text: []byte(text), Settings: settings})
}

func TestMistakesAreErrorsWithTheirLine(t *testing.T) {
	mistakes := []struct{ text, want string }{
		{"", "there are no sites"},
		{"version = 2\nnew = 1", "has version 2"},
		{"data = 'some'", `s.toml: line 1: data: "some" is not`},
		{"[topology]\n\ngenerator = 'blob'", `line 3: generator: "blob" is not one of`},
		{"[topology]\ngenerator = 'ring'", "line 1: sites: there must be from 1"},
		{"[topology]\nsites = 'ten'", "line 2: this string should be a whole number"},
		{ring + "ratio = 3", `line 4: unknown key "topology.ratio"`},
		{ring + "rate = '10GB'", `line 4: "10GB" is not a rate`},
		{ring + "latency = 5", `line 4: "5" is not a duration`},
		{ring + "rate = 1000", `line 4: "1000" is not a rate`},
		{ring + "loss = 1.5", "line 4: loss: it is a share"},
		{ring + "[[publish]]\nsize = 'zipf(3)'", "line 5: write a size, uniform"},
		{ring + "[[publish]]\nsize = '65TiB'", "line 5: size: a file is over the file size limit"},
		{ring + "[[publish]]\nfiles = 0", "line 5: files"},
		{ring + "[[publish]]\nindex = 'no.json'", "line 5: index: no.json: no such file"},
		{"data = 'bytes'\n" + ring, "line 1: data: 10.0 GB of real bytes"},
		{
			ring + "[[pull]]\n[[pull]]\nsites = 'x'",
			`line 6: sites: site expression "x": there is no site or tag "x"`,
		},
		{ring + "[[subscribe]]\npattern = 'a:*'", "line 5: pattern: a:* matches no dataset"},
		{ring + "[[link]]\nfrom = 's1'\nto = 'x'", `line 6: to: there is no site "x"`},
		{ring + "[[site]]\nname = 'a'\nlat = 1.0", "line 6: lat: give both"},
		{ring + "[[fault]]\nkind = 'flood'", `line 5: kind: "flood" is not one of`},
		{ring + "[[fault]]\nkind = 'crash'", "line 4: sites: say which"},
		{
			ring + "[[fault]]\nkind = 'crash'\nsites = '*'\ndown = 0.5",
			"line 7: down: it means nothing for a fault of kind crash",
		},
		{
			ring + "[[fault]]\nkind = 'slow'\nrate = '1kB/s'\nlink = ['s1', 's5']",
			"line 7: link: there is no such link",
		},
	}
	for _, mistake := range mistakes {
		_, err := compile(mistake.text)
		check.Fails(t, err, mistake.want)
	}
}

func TestSettings(t *testing.T) {
	plan := check.Must(compile(ring+"[[fault]]\nkind = 'crash'\nsites = 's1'",
		Setting{"topology.sites", "4"},
		Setting{"topology.rate", "8Mbit/s"},
		Setting{"publish.size", "1000"},
		Setting{"fault.1.at", "90m"},
		Setting{"name", "007"}))
	check.Equal(t, len(plan.Sites), 4)
	check.Equal(t, plan.Graph.Links[0].Directions[1].Rate, 1e6)
	check.Equal(t, plan.Datasets[0].Files[9].Size, 1000)
	check.Equal(t, plan.Events[2].At, 90*time.Minute)
	check.Equal(t, plan.Name, "007")

	mistakes := map[Setting]string{
		{"topology.size", "4"}:    `unknown key "size"; there are file, generator`,
		{"topology.sites", "x"}:   "whole number",
		{"topology.sites", "0"}:   "--set topology.sites=0: sites: there must be",
		{"topology.loss", "nan"}:  "loss: it is a share",
		{"publish.files", "0"}:    "--set publish.files=0: files:",
		{"fault.3.at", "1s"}:      "0 such tables",
		{"topology", "1"}:         "not the key of a value",
		{"topology.sites.x", "1"}: "not the key of a value",
	}
	for setting, want := range mistakes {
		_, err := compile(ring, setting)
		check.Fails(t, err, want)
	}
}

func TestSiteNamesIgnoreCase(t *testing.T) {
	plan := check.Must(compile(ring + `
		[[site]]
		name = "S2"
		disk = "1GB"
		[[site]]
		name = "Lab"
		[[link]]
		from = "LAB"
		to = "S1"`))
	check.Equal(t, len(plan.Sites), 11)
	check.Equal(t, plan.Sites[1].Disk, 1e9)
	check.Equal(t, plan.Graph.LinkName(plan.Graph.Links[10]), "s1–Lab")
}

func TestASeedFixesThePlan(t *testing.T) {
	for _, name := range []string{"outages", "popularity"} {
		text := string(check.Must(os.ReadFile("../../../examples/" + name + ".toml")))
		plan := check.Must(compile(text))
		check.Equal(t, check.Must(compile(text)), plan)

		other := check.Must(compile(text, Setting{"seed", "2"}))
		check.That(t, !reflect.DeepEqual(plan.Graph, other.Graph), "another seed gives the same graph")
		check.That(t, !reflect.DeepEqual(plan.Datasets, other.Datasets), "another seed gives the same datasets")
		check.That(t, !reflect.DeepEqual(plan.Events, other.Events), "another seed gives the same events")
	}
}

func TestRandomWorkAndFaultsHaveTheShapeAskedFor(t *testing.T) {
	plan := check.Must(compile(ring + `
		[[publish]]
		datasets = 4
		files = 1000
		size = "lognormal(1MB, 1)"
		[[pull]]
		count = 10000
		every = "2s"
		[[fault]]
		kind = "churn"
		for = "10d"
		down = 0.25`))

	var pullsOfDataset [4]float64
	var downtime, lastPull time.Duration
	for _, e := range plan.Events {
		downtime += e.For
		if e.Kind == Get {
			pullsOfDataset[e.Dataset]++
			lastPull = e.At
		}
	}
	var sizes []int64
	for _, file := range plan.Datasets[0].Files {
		sizes = append(sizes, file.Size)
	}
	slices.Sort(sizes)

	// Each ratio is a measurement divided by its expected value.
	ratios := map[string]float64{
		"zipf":        pullsOfDataset[0] / pullsOfDataset[3] / 4,
		"arrivals":    lastPull.Seconds() / 20000,
		"churn":       downtime.Hours() / (10 * 240 * 0.25),
		"median size": float64(sizes[500]) / 1e6,
	}
	for name, ratio := range ratios {
		check.That(t, ratio > 0.9 && ratio < 1.1, "%s is off by a factor of %.2f", name, ratio)
	}
}

func TestARealFileIndex(t *testing.T) {
	plan := check.Must(compile(ring, Setting{"publish.index", check.PublicData(t, "listings/cms-file-index.json")}))
	var bytes int64
	for _, file := range plan.Datasets[0].Files {
		bytes += file.Size
	}
	check.That(t, len(plan.Datasets[0].Files) == 8345 && (bytes+5e10)/1e11 == 444, "%d bytes", bytes)
	check.Equal(t, plan.Datasets[0].Files[0], File{"800F8DAF-095F-E211-829B-001D09F24763.root", 623420})
}
