package simulation

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

// runOne runs a scenario, and returns the summary of its first run.
func runOne(t *testing.T, s Scenario, o Options) Summary {
	t.Helper()
	summaries, err := Run(t.Context(), s, o)
	check.OK(t, err)
	return summaries[0]
}

// set returns options that override settings of a scenario. Its arguments alternate between keys and values.
func set(pairs ...string) (o Options) {
	for i := 0; i < len(pairs); i += 2 {
		o.Sweeps = append(o.Sweeps, Sweep{pairs[i], []string{pairs[i+1]}})
	}
	return o
}

func TestTheExamplesConverge(t *testing.T) {
	smaller := map[string]Options{
		"scaling.toml": set("topology.sites", "20"),
		"tiers.toml":   set("topology.tiers", "[1, 2, 3]", "publish.files", "200"),
		"churn.toml":   set("topology.sites", "10", "pull.count", "10"),
	}
	// The quick tests run only these examples, and make them smaller still. The tests of routes run several others.
	quick := map[string]Options{
		"churn.toml":      smaller["churn.toml"],
		"tiers.toml":      set("topology.tiers", "[1, 2, 3]", "publish.files", "10"),
		"outages.toml":    set("topology.sites", "5", "publish.files", "4"),
		"popularity.toml": set("publish.datasets", "2", "pull.count", "5"),
	}

	paths := check.Must(filepath.Glob("../examples/*.toml"))
	check.That(t, len(paths) >= 8, "examples: %v", paths)

	for _, path := range paths {
		name := filepath.Base(path)
		if name == "tier0-week.toml" { // TestATier0BufferIsCleanedAsTapeCopiesForm runs this example.
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if testing.Short() && name != "outages.toml" {
				t.Skip("one example is enough for the race detector")
			}

			options, isQuick := quick[name]
			if !isQuick || check.IsLong() {
				check.Long(t)
				options = smaller[name]
			}

			s := runOne(t, check.Must(Load(path)), options)
			check.That(t, s.PlacedBytes > 0 && s.TransferSeconds.Count > 0, "nothing happened: %+v", s)

			// Only outages.toml may leave a site incomplete, because it loses a publisher for good.
			for site, why := range s.Incomplete {
				check.That(t, name == "outages.toml", "%s %s", site, why)
			}
		})
	}
}

func TestOneConnectionIsBoundedByItsWindowSoLanesMatter(t *testing.T) {
	t.Parallel()
	path := check.Must(Load("../examples/long-path.toml"))
	roomy := runOne(t, path, Options{}).TransferSeconds.Max
	tight := runOne(t, path, set("topology.window", "256KiB")).TransferSeconds.Max

	const (
		atLinkRate   = float64(1<<30) / 125e6 // the seconds that 1 GiB takes at 1 Gbit/s
		lanes        = 48
		atWindowRate = 4096 * 0.1 / lanes // the seconds that 4,096 windows take, at one window a lane every 100 ms
	)
	check.That(t, roomy > atLinkRate && roomy < 1.25*atLinkRate, "virtual seconds: %v", roomy)
	check.That(t, tight > 2*atLinkRate && tight > atWindowRate, "virtual seconds: %v", tight)
}

func TestACrowdDoesNotSwampThePublisher(t *testing.T) {
	check.Long(t)
	t.Parallel()
	skipIfShort(t)
	o := set("topology.sites", "60", "idle", "0", "publish.files", "1")
	o.Out = t.TempDir()
	check.Equal(t, runOne(t, check.Must(Load("../examples/scaling.toml")), o).Complete, 60)

	sites := check.Must(csv.NewReader(bytes.NewReader(check.Must(os.ReadFile(o.Out + "/sites.csv")))).ReadAll())
	copies := check.Must(strconv.ParseFloat(sites[1][2], 64)) / 25e6
	check.That(t, sites[1][0] == "s1" && copies < 10, "%s sent %.1f copies to 59 sites", sites[1][0], copies)
}

func TestAPetabyteCostsNoMemory(t *testing.T) {
	check.Long(t)
	t.Parallel()
	skipIfShort(t)
	s := runOne(t, Parse(`
		topology = { generator = "line", sites = 2, rate = "4Tbit/s", latency = "100us", window = "1GiB" }
		publish = [{ files = 20, size = "50TB" }]`), Options{})
	check.That(t, s.Complete == 2 && s.PlacedBytes == 1e15, "summary: %+v", s)
}

func TestWhatCannotBeReachedOrHeldIsReported(t *testing.T) {
	t.Parallel()
	s := runOne(t, Parse(`
		topology = { generator = "line", sites = 4, firewall = "neighbours" }
		settings = [{ sites = "s3", relay = false }]
		site = [{ name = "island" }, { name = "s2", disk = "15MB" }]
		publish = [{ files = 3, size = "10MB" }]
		subscribe = [{ sites = 's2 | s4 | island' }]`), Options{})
	check.Equal(t, s.Unreachable, []string{"s4", "island"})
	check.Equal(t, s.Incomplete, map[string]string{
		"island": "has no path to the rest of the mesh",
		"s2":     "has no room for sim:data",
		"s4":     "is kept from sim:data by a setting: waiting for a site that has the files (s3 does not relay)",
	})
	check.Equal(t, [2]int{s.Complete, s.Sites}, [2]int{2, 5})
	check.That(t, strings.Contains(s.Notes[0], "2 parts"), "notes: %v", s.Notes)
}

func TestOutputKeepsTextAsText(t *testing.T) {
	t.Parallel()
	o := set("name", "=<script>alert(1)</script>")
	o.Out = t.TempDir()
	o.Repeat = 2
	o.Sweeps = append(o.Sweeps, Sweep{"topology.sites", []string{"2", "3"}})
	summaries := check.Must(Run(t.Context(), Parse(`
		topology.generator = "mesh"
		publish = [{ dataset = 'a:<b>&"x", y', files = 1, size = "1MB" }]`), o))
	check.Equal(t, len(summaries), 4)

	read := func(name string) string { return string(check.Must(os.ReadFile(filepath.Join(o.Out, name)))) }
	table := func(name string) [][]string {
		return check.Must(csv.NewReader(strings.NewReader(read(name))).ReadAll())
	}

	for _, page := range []string{read("report.html"), read("run-004/report.html")} {
		check.That(t, strings.Contains(page, "&lt;script&gt;") && strings.Contains(page, "<svg"),
			"the page lacks its title or charts")
		check.Equal(t, regexp.MustCompile(`<script|https?:|src=|NaN|Inf\b|ZgotmplZ`).FindString(page), "")
	}
	check.Equal(t, table("runs.csv")[4][:4], []string{"run-004", "'=<script>alert(1)</script>", "3", "3"})
	check.Equal(t, table("run-004/transfers.csv")[2][:4], []string{"s3", `a:<b>&"x", y`, "subscribe", "1000000"})

	var study struct {
		Sites, Complete int
		Groups          []struct {
			Seconds struct{ Count int } `json:"virtual_seconds"`
		}
	}
	check.OK(t, json.Unmarshal([]byte(read("summary.json")), &study))
	check.That(t, study.Complete == study.Sites && len(study.Groups) == 2 && study.Groups[1].Seconds.Count == 2,
		"study: %+v", study)
}

func TestARealTopologyWithNoScenario(t *testing.T) {
	check.Long(t)
	t.Parallel()
	skipIfShort(t)
	s := runOne(t, Scenario{}.OnTopology(check.PublicData(t, "topologies/Abilene.gml")), Options{})
	check.That(t, s.Name == "Abilene" && s.Complete == 11 && s.PlacedBytes == 10*10e9, "summary: %+v", s)
}

func TestABrokenPromiseNamesItsSeedAndScenario(t *testing.T) {
	t.Parallel()
	// The link is so slow that nothing gets through. It is not cut, so the checker does not excuse the missing files.
	scenario := Parse(`
		topology = { generator = "line", sites = 2 }
		fault = [{ kind = "slow", sites = "s2", rate = "8bit/s", forever = true }]`)
	summaries, err := Run(t.Context(), scenario, set("seed", "77", "patience", "2m"))
	check.Fails(t, err,
		ErrBroken.Error(), "seed 77 of scenario", `--set "patience=2m"`, "no mystery", "s2 still lacks 10 files")
	check.Equal(t, summaries[0].Complete, 1)
}

func TestAScenarioWithATapeRuleAndCleaningLosesNothing(t *testing.T) {
	t.Parallel()
	s := runOne(t, Parse(`
		topology = { generator = "line", sites = 2 }
		site = [{ name = "s2", tape = { drives = 1, mount = "10s", seek = "1s", rate = "100MB/s", volume = "1GB" } }]
		publish = [{ site = "s1", files = 3, size = "10MB" }]
		rule = [{ on = "s2", tape = true }]
		clean = [{ sites = "s1", every = "1m" }]`), Options{})
	check.Equal(t, []int{s.Complete, s.Rules["ok"], s.LostFiles}, []int{2, 1, 0})
	check.That(t, s.TapeMounts > 0, "summary: %+v", s)
}

func TestATier0BufferIsCleanedAsTapeCopiesForm(t *testing.T) {
	check.Long(t)
	skipIfShort(t)
	// The example's week is cut to three hours, with smaller files and shorter outages. The buffer has room for two
	// thirds of the files.
	s := runOne(t, example("tier0-week"), set(
		"publish.datasets", "2",
		"publish.apart", "90m",
		"publish.files", "9",
		"publish.every", "10m",
		"publish.size", "100MB",
		"site.1.disk", "1.2GB",
		"settings.quota", "300MB",
		"clean.every", "5m",
		"rule.2.grace", "10m",
		"fault.for", "3h",
		"fault.outage", "10m",
	))
	check.Equal(t, []int{s.Complete, s.Rules["ok"], s.LostFiles, s.BufferOverflows}, []int{10, 2, 0, 0})
	check.That(t, s.TapeMounts >= 3, "there were %d mounts", s.TapeMounts)
}
