package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

// RunFolder names the folder of the n'th run of several, from zero.
func RunFolder(n int) string { return fmt.Sprintf("run-%03d", n+1) }

// A study is the summary of several runs. Its first three fields are those of the worst case.
type study struct {
	Sites          int       `json:"sites"`
	Complete       int       `json:"complete"`
	VirtualSeconds float64   `json:"virtual_seconds"`
	Groups         []group   `json:"groups"`
	Runs           []Summary `json:"runs"`
}

// A group is the repeats of one combination of settings.
type group struct {
	Settings       map[string]string `json:"settings"`
	Folders        []string          `json:"folders"`
	VirtualSeconds Spread            `json:"virtual_seconds"`
	runs           []Summary
}

func (g group) spread(measure func(Summary) float64) Spread {
	values := make([]float64, len(g.runs))
	for i, run := range g.runs {
		values[i] = measure(run)
	}
	return spreadOf(values)
}

// WriteStudy compares runs whose own files are in the folders that [RunFolder] names.
func WriteStudy(dir string, runs []Summary) error {
	worst := slices.MaxFunc(runs, func(a, b Summary) int {
		return cmp.Or((a.Sites-a.Complete)-(b.Sites-b.Complete), cmp.Compare(a.VirtualSeconds, b.VirtualSeconds))
	})
	s := study{Sites: worst.Sites, Complete: worst.Complete, VirtualSeconds: worst.VirtualSeconds, Runs: runs}
	for n, run := range runs {
		if n == 0 || !maps.Equal(run.Settings, runs[n-1].Settings) {
			s.Groups = append(s.Groups, group{Settings: run.Settings})
		}
		g := &s.Groups[len(s.Groups)-1]
		g.Folders, g.runs = append(g.Folders, RunFolder(n)), append(g.runs, run)
	}
	for i, g := range s.Groups {
		s.Groups[i].VirtualSeconds = g.spread(func(s Summary) float64 { return s.VirtualSeconds })
	}
	keys := slices.Sorted(maps.Keys(runs[0].Settings))
	header := slices.Concat([]string{"run"}, keys, []string{
		"sites,complete,virtual_seconds,moved_bytes,gossip_median_seconds,gossip_p95_seconds,lookup_median_seconds,lookup_median_peers,idle_bytes_per_second,violations,wall_seconds,peak_memory_bytes",
	})
	return cmp.Or(writeJSON(dir, s), writePage(dir, s.page(keys)), writeTable(dir, "runs.csv", strings.Join(header, ","), rowsOf(runs, func(n int, r Summary) []string {
		row := []string{RunFolder(n)}
		for _, key := range keys {
			row = append(row, setting(r.Settings[key]))
		}
		return append(row, number(r.Sites), number(r.Complete), number(r.VirtualSeconds), number(r.MovedBytes),
			number(r.GossipSeconds.Median), number(r.GossipSeconds.P95), number(r.LookupSeconds.Median), number(r.LookupPeers.Median),
			number(r.IdleBytesPerSecond), number(len(r.Violations)), number(r.WallSeconds), number(r.PeakMemoryBytes))
	})))
}

func (s study) page(keys []string) page {
	varied := slices.DeleteFunc(slices.Clone(keys), func(key string) bool {
		return !slices.ContainsFunc(s.Runs, func(r Summary) bool { return r.Settings[key] != s.Runs[0].Settings[key] })
	})
	p := page{
		Title: s.Runs[0].Name, Charts: charts(s.figures(varied)...),
		Lead:   fmt.Sprintf("%s, of %s.", units.Count(int64(len(s.Runs)), "run"), units.Count(int64(len(s.Groups)), "setting")),
		Footer: "Times are virtual. Repeats share a seed, and differ only in the order in which things happen to run and in the nodes’ own random choices.",
	}
	comparison := newTable("Settings compared", "Setting|Runs|Median time|Fastest|Slowest|Moved", "", rowsOf(s.Groups, func(_ int, g group) []string {
		t, moved := g.VirtualSeconds, g.spread(func(s Summary) float64 { return float64(s.MovedBytes) })
		return []string{
			cmp.Or(describeSettings(g.Settings), "as written"), strconv.Itoa(t.Count),
			writeSeconds(t.Median), writeSeconds(t.Min), writeSeconds(t.Max), units.Size(int64(moved.Median)),
		}
	}))
	each := newTable("Runs", "Report|Setting|Complete|Time|Promises|Real time|Memory", "", rowsOf(s.Runs, func(n int, r Summary) []string {
		for _, violation := range r.Violations[:min(len(r.Violations), 1)] {
			p.Violations = append(p.Violations, RunFolder(n)+": "+violation)
		}
		return []string{
			RunFolder(n), describeSettings(r.Settings), fmt.Sprintf("%d of %d", r.Complete, r.Sites), writeSeconds(r.VirtualSeconds),
			verdict(r), writeSeconds(r.WallSeconds), units.Size(r.PeakMemoryBytes),
		}
	}))
	for n := range each.Rows {
		each.Rows[n][0].Link = RunFolder(n) + "/report.html"
	}
	p.Tables = []table{comparison, each}
	return p
}

// across returns an axis for the settings that vary, and each group's place on it. One numeric
// setting gets a scale, which is logarithmic if it spans decades.
func (s study) across(varied []string) (x axis, places []float64) {
	numeric := len(varied) == 1 && varied[0] != "seed"
	for _, g := range s.Groups {
		var values []string
		for _, key := range varied {
			values = append(values, g.Settings[key])
		}
		name := cmp.Or(strings.Join(values, ", "), "as written")
		value, err := strconv.ParseFloat(name, 64)
		numeric = numeric && err == nil && value >= 0 && value < 1e18
		x.names, places = append(x.names, name), append(places, value)
	}
	if !numeric {
		for i := range places {
			places[i] = float64(i)
		}
		return x, places
	}
	x = countAxis
	x.write = func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) }
	x.log = slices.Min(places) > 0 && slices.Max(places) >= 20*slices.Min(places)
	return x, places
}

func (s study) figures(varied []string) []figure {
	x, places := s.across(varied)
	curve := func(name string, measure func(Summary) float64) series {
		c := series{name: name, dots: true}
		for i, g := range s.Groups {
			c.points = append(c.points, point{places[i], g.spread(measure).Median})
		}
		slices.SortFunc(c.points, func(a, b point) int { return cmp.Compare(a.x, b.x) })
		if !slices.ContainsFunc(c.points, func(p point) bool { return p.y > 0 }) {
			c.points = nil
		}
		return c
	}
	spreads := func(of func(Summary) Spread) []series {
		return []series{
			curve("median", func(s Summary) float64 { return of(s).Median }), curve("95th percentile", func(s Summary) float64 { return of(s).P95 }),
		}
	}
	times := []series{curve("median", func(s Summary) float64 { return s.VirtualSeconds }), {name: "each run", loose: true}}
	for i, g := range s.Groups {
		for _, run := range g.runs {
			times[1].points = append(times[1].points, point{places[i], run.VirtualSeconds})
		}
	}
	if len(s.Runs) == len(s.Groups) {
		times = times[:1]
	}
	label := strings.Join(varied, ", ")
	return []figure{
		{"Time to finish", "Until the last transfer ended.", label, x, timeAxis, times, nil},
		{"Gossip delay", "From signing a publication to a site’s hearing of it.", label, x, timeAxis, spreads(func(s Summary) Spread { return s.GossipSeconds }), nil},
		{"Lookup cost", "How many sites a DHT lookup asked.", label, x, countAxis, spreads(func(s Summary) Spread { return s.LookupPeers }), nil},
		{"Idle traffic", "What a node sent with nothing to do.", label, x, bytesAxis, []series{curve("", func(s Summary) float64 { return s.IdleBytesPerSecond })}, nil},
	}
}

func verdict(s Summary) string {
	if len(s.Violations) > 0 {
		return "Broken"
	}
	return "Held"
}

// setting leaves a plain number as one, so that a sweep can be plotted.
func setting(value string) string {
	if n, err := strconv.ParseFloat(value, 64); err == nil && number(n) == value {
		return value
	}
	return text.Cell(value)
}
