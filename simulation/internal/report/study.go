package report

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

// asWritten stands in for the settings of runs that override no key of their scenario.
const asWritten = "as written"

// RunFolder returns the name of the folder for one of several runs. The runs are counted from zero.
func RunFolder(n int) string { return fmt.Sprintf("run-%03d", n+1) }

// A study is the summary.json of several runs. Its first three fields are those of the worst run, so that a script can
// read them as it would from the summary of a single run.
type study struct {
	Sites          int       `json:"sites"`
	Complete       int       `json:"complete"`
	VirtualSeconds float64   `json:"virtual_seconds"`
	Groups         []group   `json:"groups"`
	Runs           []Summary `json:"runs"`
}

// A group holds the repeated runs of one combination of settings.
type group struct {
	Settings       map[string]string `json:"settings"`
	Folders        []string          `json:"folders"`
	VirtualSeconds Spread            `json:"virtual_seconds"`
	runs           []Summary
}

// A measure picks one figure from a run's summary.
type measure func(Summary) float64

func virtualSeconds(s Summary) float64 { return s.VirtualSeconds }

// spread returns the distribution of one figure over the group's runs.
func (g group) spread(of measure) Spread {
	values := make([]float64, len(g.runs))
	for i, run := range g.runs {
		values[i] = of(run)
	}
	return spreadOf(values)
}

// WriteStudy writes the summary.json, report.html and runs.csv that compare several runs. The runs' own files must be
// in the folders that [RunFolder] names, and runs with the same settings must follow each other.
func WriteStudy(dir string, runs []Summary) error {
	s := newStudy(runs)
	return errors.Join(writeSummary(dir, s), writePage(dir, s.page()), s.runsCSV().write(dir))
}

func newStudy(runs []Summary) study {
	// The worst run has the most incomplete sites or, among equals, takes the longest.
	worst := slices.MaxFunc(runs, func(a, b Summary) int {
		return cmp.Or((a.Sites-a.Complete)-(b.Sites-b.Complete), cmp.Compare(a.VirtualSeconds, b.VirtualSeconds))
	})
	s := study{Sites: worst.Sites, Complete: worst.Complete, VirtualSeconds: worst.VirtualSeconds, Runs: runs}

	for n, run := range runs {
		if n == 0 || !maps.Equal(run.Settings, runs[n-1].Settings) {
			s.Groups = append(s.Groups, group{Settings: run.Settings})
		}
		g := &s.Groups[len(s.Groups)-1]
		g.Folders = append(g.Folders, RunFolder(n))
		g.runs = append(g.runs, run)
	}
	for i, g := range s.Groups {
		s.Groups[i].VirtualSeconds = g.spread(virtualSeconds)
	}
	return s
}

// keys returns the keys that the runs override, in order.
func (s study) keys() []string { return slices.Sorted(maps.Keys(s.Runs[0].Settings)) }

// variedKeys returns the keys whose values differ between the runs.
func (s study) variedKeys() []string {
	var varied []string
	for _, key := range s.keys() {
		differs := func(r Summary) bool { return r.Settings[key] != s.Runs[0].Settings[key] }
		if slices.ContainsFunc(s.Runs, differs) {
			varied = append(varied, key)
		}
	}
	return varied
}

func (s study) runsCSV() *csvFile {
	keys := s.keys()
	header := slices.Concat([]string{"run"}, keys, []string{
		"sites", "complete", "virtual_seconds", "moved_bytes",
		"gossip_median_seconds", "gossip_p95_seconds",
		"lookup_median_seconds", "lookup_median_peers",
		"idle_bytes_per_second", "violations",
		"wall_seconds", "peak_memory_bytes",
	})

	f := newCSV("runs.csv", header...)
	for n, r := range s.Runs {
		row := []string{RunFolder(n)}
		for _, key := range keys {
			row = append(row, settingCell(r.Settings[key]))
		}
		row = append(row,
			numberCell(r.Sites), numberCell(r.Complete), numberCell(r.VirtualSeconds), numberCell(r.MovedBytes),
			numberCell(r.GossipSeconds.Median), numberCell(r.GossipSeconds.P95),
			numberCell(r.LookupSeconds.Median), numberCell(r.LookupPeers.Median),
			numberCell(r.IdleBytesPerSecond), numberCell(len(r.Violations)),
			numberCell(r.WallSeconds), numberCell(r.PeakMemoryBytes))
		f.add(row...)
	}
	return f
}

// settingCell escapes a setting's value as text, unless the value is a plain number, which a spreadsheet can then plot.
func settingCell(value string) string {
	if n, err := strconv.ParseFloat(value, 64); err == nil && numberCell(n) == value {
		return value
	}
	return text.EscapeCell(value)
}

// page returns the page that compares the runs. It shows only the first violation of each run.
func (s study) page() page {
	p := page{
		Title:  s.Runs[0].Name,
		Lead:   fmt.Sprintf("%s, of %s.", count(len(s.Runs), "run"), count(len(s.Groups), "setting")),
		Charts: layOutCharts(s.figures()),
		Tables: []table{s.groupsTable(), s.runsTable()},
		Footer: "Times are virtual. Repeated runs share a seed. " +
			"They differ only in the order in which goroutines run, and in the nodes’ own random choices.",
	}
	for n, r := range s.Runs {
		if len(r.Violations) > 0 {
			p.Violations = append(p.Violations, RunFolder(n)+": "+r.Violations[0])
		}
	}
	return p
}

func (s study) groupsTable() table {
	t := table{
		Title:  "Settings compared",
		Header: []string{"Setting", "Runs", "Median time", "Fastest", "Slowest", "Moved"},
	}
	for _, g := range s.Groups {
		times := g.VirtualSeconds
		moved := g.spread(func(s Summary) float64 { return float64(s.MovedBytes) })
		t.add(cmp.Or(describeSettings(g.Settings), asWritten), strconv.Itoa(times.Count),
			formatSeconds(times.Median), formatSeconds(times.Min), formatSeconds(times.Max),
			units.Size(int64(moved.Median)))
	}
	return t
}

func (s study) runsTable() table {
	t := table{
		Title:  "Runs",
		Header: []string{"Report", "Setting", "Complete", "Time", "Promises", "Real time", "Memory"},
	}
	for n, r := range s.Runs {
		t.add(RunFolder(n), describeSettings(r.Settings), fmt.Sprintf("%d of %d", r.Complete, r.Sites),
			formatSeconds(r.VirtualSeconds), verdict(r), formatSeconds(r.WallSeconds), units.Size(r.PeakMemoryBytes))
		t.Rows[n][0].Link = RunFolder(n) + "/report.html"
	}
	return t
}

// settingsAxis returns the x axis of the study's charts, and each group's position on that axis. If one key varies and
// its values are numbers, the axis is a scale, which is logarithmic if the values are far apart. Otherwise the groups
// are spaced evenly, and labelled with their values.
func (s study) settingsAxis(varied []string) (x axis, positions []float64) {
	numeric := len(varied) == 1 && varied[0] != "seed"
	var labels []string
	for _, g := range s.Groups {
		var values []string
		for _, key := range varied {
			values = append(values, g.Settings[key])
		}
		label := cmp.Or(strings.Join(values, ", "), asWritten)
		labels = append(labels, label)

		value, err := strconv.ParseFloat(label, 64)
		numeric = numeric && err == nil && value >= 0 && value < 1e18
		positions = append(positions, value)
	}

	if !numeric {
		for i := range positions {
			positions[i] = float64(i)
		}
		return axis{categories: labels}, positions
	}
	return axis{
		format:      func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) },
		logarithmic: slices.Min(positions) > 0 && slices.Max(positions) >= 20*slices.Min(positions),
	}, positions
}

// medians returns a curve through each group's median of one figure. The curve is empty if every median is zero.
func (s study) medians(name string, positions []float64, of measure) series {
	curve := series{name: name, style: lineWithDots}
	for i, g := range s.Groups {
		curve.points = append(curve.points, point{positions[i], g.spread(of).Median})
	}
	slices.SortFunc(curve.points, func(a, b point) int { return cmp.Compare(a.x, b.x) })
	if !slices.ContainsFunc(curve.points, func(p point) bool { return p.y > 0 }) {
		curve.points = nil
	}
	return curve
}

// medianAndP95 returns two curves for a figure of which each run has a whole distribution.
func (s study) medianAndP95(positions []float64, of func(Summary) Spread) []series {
	return []series{
		s.medians("median", positions, func(r Summary) float64 { return of(r).Median }),
		s.medians("95th percentile", positions, func(r Summary) float64 { return of(r).P95 }),
	}
}

// finishTimes returns the curve of median times to finish and, if runs were repeated, a dot for each run.
func (s study) finishTimes(positions []float64) []series {
	medians := s.medians("median", positions, virtualSeconds)
	if len(s.Runs) == len(s.Groups) {
		return []series{medians}
	}

	runs := series{name: "each run", style: dotsOnly}
	for i, g := range s.Groups {
		for _, run := range g.runs {
			runs.points = append(runs.points, point{positions[i], run.VirtualSeconds})
		}
	}
	return []series{medians, runs}
}

// figures returns the study's charts, before they are laid out.
func (s study) figures() []figure {
	varied := s.variedKeys()
	x, positions := s.settingsAxis(varied)

	figures := []figure{{
		title:   "Time to finish",
		caption: "The time until the last transfer ended.",
		y:       timeAxis,
		series:  s.finishTimes(positions),
	}, {
		title:   "Gossip delay",
		caption: "The time from when a publication was signed until it reached a site.",
		y:       timeAxis,
		series:  s.medianAndP95(positions, func(r Summary) Spread { return r.GossipSeconds }),
	}, {
		title:   "Lookup cost",
		caption: "The number of sites that a DHT lookup asked.",
		y:       countAxis,
		series:  s.medianAndP95(positions, func(r Summary) Spread { return r.LookupPeers }),
	}, {
		title:   "Idle traffic",
		caption: "The rate at which a node sent data while it had no work.",
		y:       byteRateAxis,
		series:  []series{s.medians("", positions, func(r Summary) float64 { return r.IdleBytesPerSecond })},
	}}
	for i := range figures {
		figures[i].x = x
		figures[i].xLabel = strings.Join(varied, ", ")
	}
	return figures
}
