package simulation

import (
	"bytes"
	"encoding/csv"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

// linkRate is the payload, in bytes a second, that the 200 Mbit/s links of these scenarios carry.
const linkRate = 200e6 / 8 * 1448 / 1500

// A row is one row of a CSV table of results, keyed by the names of the columns.
type row map[string]string

func (r row) number(column string) float64 { return check.Must(strconv.ParseFloat(r[column], 64)) }
func (r row) seconds() float64             { return r.number("end_seconds") - r.number("start_seconds") }
func (r row) rate() float64                { return r.number("bytes") / r.seconds() }

// tables runs a scenario, and checks that every site completed. It returns a function that finds the last row of a
// result table in which some cell has the given value.
func tables(t *testing.T, s Scenario, o Options) func(table, cell string) row {
	t.Helper()
	o.Out = t.TempDir()
	check.Equal(t, runOne(t, s, o).Incomplete, map[string]string{})

	return func(table, cell string) (found row) {
		t.Helper()
		data := check.Must(os.ReadFile(filepath.Join(o.Out, table+".csv")))
		lines := check.Must(csv.NewReader(bytes.NewReader(data)).ReadAll())
		for _, line := range lines[1:] {
			if slices.Contains(line, cell) {
				found = row{}
				for i, column := range lines[0] {
					found[column] = line[i]
				}
			}
		}
		check.That(t, found != nil, "%s.csv has no %q: %v", table, cell, lines)
		return found
	}
}

// example loads a scenario from the folder of examples.
func example(name string) Scenario { return check.Must(Load("../examples/" + name + ".toml")) }

func TestAChainCarriesWhatOneHopDoes(t *testing.T) {
	t.Parallel()
	direct := tables(t, example("chain"), set("pull.sites", "s2"))("transfers", "s2")
	for _, buffer := range []string{"0", "1GiB"} {
		find := tables(t, example("chain"), set("settings", `[{ buffer = "`+buffer+`" }]`))
		far := find("transfers", "s4")
		route := find("routes", "s1 s2 s3 s4")
		check.That(t, far.rate() > 0.85*direct.rate(), "over three links %v, and over one %v", far, direct)
		check.That(t, route.number("start_seconds")-far.number("start_seconds") < 3, "the first chunk: %v", route)
	}
}

func TestASlowLinkIsPassedByUnaided(t *testing.T) {
	t.Parallel()
	got := tables(t, example("detour"), Options{})("transfers", "lab")
	check.That(t, got.rate() > 0.85*linkRate, "transfer: %v", got)
}

func TestADetourThatAddsNothingIsDropped(t *testing.T) {
	t.Parallel()
	sites := `[{ name = "origin", uplink = "20Mbit/s" }, { name = "relay" }, { name = "lab" }]`
	find := tables(t, example("detour"), set("site", sites))
	check.That(t, find("routes", "origin lab").number("bytes") > 0.95*(512<<20),
		"too much took the detour: %v", find("routes", "origin relay lab"))
}

func TestARouteThatFallsFarBelowItsQuoteIsTenderedAgain(t *testing.T) {
	t.Parallel()
	scenario := Parse(`
		topology = { generator = "mesh", sites = 3, rate = "200Mbit/s" }
		site = [{ name = "s1", uplink = "200Mbit/s" }]
		publish = [{ files = 1, size = "1GB" }]
		pull = [{ sites = "s3", at = "2s", keep = true }]
		fault = [{ kind = "slow", link = ["s1", "s3"], rate = "10Mbit/s", at = "15s", forever = true }]`)
	got := tables(t, scenario, Options{})("transfers", "s3")
	check.That(t, got.seconds() < 1e9/linkRate+10, "transfer: %v", got)
}

func TestATransferOutlivesItsHop(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"crash", "restart"} {
		find := tables(t, example("failover"), set("fault.kind", fault))
		first := find("routes", "origin north lab")
		second := find("routes", "origin south lab")
		check.That(t, first.number("bytes") > 100e6 && second.number("start_seconds") < 10+10,
			"routes: %v, then %v", first, second)
		origin := find("sites", "origin")
		check.That(t, origin.number("sent_bytes") < 1.05*(512<<20), "the holder: %v", origin)
	}
}

func TestGroupsShareALinkByWeightAtEitherEnd(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"s1", "s2", "*"} {
		find := tables(t, example("shares"), set("link_set.sites", end))
		atlas := find("transfers", "atlas:bulk")
		rest := find("transfers", "cms:bulk")
		share := atlas.rate() / linkRate
		check.That(t, math.Abs(share/0.7-1) < 0.05, "set at %s, atlas has %.3f of the link", end, share)
		check.That(t, rest.seconds() < 1.05*1.8e9/linkRate, "set at %s, the link was not kept full: %v", end, rest)

		// The urgent job would miss this limit if it had needed two seconds to get four fifths of the link.
		urgent := find("transfers", "cms:urgent")
		check.That(t, urgent.seconds() < 200e6/(0.8*linkRate), "the urgent job: %v", urgent)
	}
}

func TestRateLimits(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	settings := [][2]string{
		{"link_set", `[{ sites = "s1", peers = "s2", direction = "out", limit = "5MB/s" }]`},
		{"link_set", `[{ sites = "s4", direction = "in", limit = "5MB/s" }]`},
		{"link_set", `[{ sites = "s3", limit = "5MB/s" }]`},
		{"settings", `[{ sites = "s2", limit_out = "5MB/s" }]`},
		{"settings", `[{ sites = "s4", limit_in = "5MB/s" }]`},
	}
	if !check.IsLong() { // One limit on a link, and one on a whole site.
		settings = [][2]string{settings[0], settings[4]}
	}

	for _, setting := range settings {
		got := tables(t, example("chain"), set(setting[:]...))("transfers", "s4")
		check.That(t, math.Abs(got.rate()/5e6-1) < 0.05, "%s gives %.0f bytes a second", setting[1], got.rate())
	}
}

func TestLanesAndBuffersCanBeFixedAtEitherEnd(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"s1", "s2"} {
		scenario := Parse(`
			topology = { generator = "line", sites = 2, latency = "50ms" }
			link_set = [{ sites = "` + end + `", lanes = 3, tcp_buffer = "1MB" }]
			publish = [{ files = 1, size = "3GB" }]`)
		rate := tables(t, scenario, Options{})("transfers", "s2").rate()
		check.That(t, rate < 30e6 && rate > 24e6, "set at %s, three windows of 1 MB in 100 ms carry %.0f", end, rate)
	}
}

func TestEveryJobEndsThoughAThirdOfTheSitesAreDown(t *testing.T) {
	check.Long(t)
	t.Parallel()
	skipIfShort(t)
	s := runOne(t, example("churn"), Options{})
	check.That(t, s.Complete == 100 && s.TransferSeconds.Count == 150, "summary: %+v", s)
}
