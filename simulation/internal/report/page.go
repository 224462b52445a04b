package report

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

// maxRows is how many rows a table on the page has; the CSV files have all.
const maxRows = 12

//go:embed page.html
var pageTemplate string

type page struct {
	Title, Lead string
	Violations  []string
	Tiles       []tile
	Map         *atlas
	Charts      []chart
	Tables      []table
	Notes       []string
	Footer      string
}

type tile struct{ Value, Label string }

type table struct {
	Title  string
	Header []string
	Rows   [][]cell
	More   string
}

type cell struct{ Text, Link string }

func newTable(title, header, file string, rows [][]string) table {
	t := table{Title: title, Header: strings.Split(header, "|")}
	if file != "" && len(rows) > maxRows {
		t.More, rows = fmt.Sprintf("%s has all %d.", file, len(rows)), rows[:maxRows]
	}
	for _, row := range rows {
		cells := make([]cell, len(row))
		for i, text := range row {
			cells[i].Text = text
		}
		t.Rows = append(t.Rows, cells)
	}
	return t
}

func writePage(dir string, p page) error {
	layout, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	var html bytes.Buffer
	return errors.Join(layout.Execute(&html, p), os.WriteFile(filepath.Join(dir, "report.html"), html.Bytes(), 0o666))
}

func describeSettings(settings map[string]string) string {
	var all []string
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		all = append(all, key+" = "+settings[key])
	}
	return strings.Join(all, ", ")
}

func (r Run) page() page {
	s, drawn := r.Summary(), r.atlas()
	var files, bytes int64
	for _, dataset := range r.Datasets {
		for _, file := range dataset.Files {
			files, bytes = files+1, bytes+file.Size
		}
	}
	p := page{
		Title: s.Name, Violations: s.Violations, Map: &drawn, Notes: s.Notes, Charts: charts(r.figures()...), Tables: r.tables(),
		Lead: fmt.Sprintf("%s and %s. %s in %s, %s. Seed %d.", units.Count(int64(s.Sites), "site"), units.Count(int64(len(r.Graph.Links)), "link"),
			units.Count(files, "file"), units.Count(int64(len(r.Datasets)), "dataset"), units.Size(bytes), s.Seed),
		Tiles: []tile{
			{fmt.Sprintf("%d of %d", s.Complete, s.Sites), "sites have all they wanted"},
			{writeSeconds(s.VirtualSeconds), "until the last transfer ended"},
			{units.Size(s.MovedBytes), "crossed the network"},
			{writeSeconds(s.TransferSeconds.Median), "for the median transfer"},
			{verdict(s), "ferry’s promises, by the checker"},
		},
		Footer: fmt.Sprintf("Times are virtual, and count from when the mesh had formed, which took %s. The run took %s and %s of memory.",
			writeSeconds(s.SetupSeconds), writeSeconds(s.WallSeconds), units.Size(s.PeakMemoryBytes)),
	}
	if s.Stopped {
		p.Tiles[1].Label = "until the scenario’s stop"
	}
	if len(s.Settings) > 0 {
		p.Lead += " With " + describeSettings(s.Settings) + "."
	}
	if rules := len(r.Rules); rules > 0 {
		p.Tiles = append(p.Tiles, tile{fmt.Sprintf("%d of %d", s.Rules["ok"], rules), "rules hold at the end"}, tile{strconv.Itoa(s.LostFiles), "files were lost"})
	}
	if slices.ContainsFunc(r.Events, func(e scenario.Event) bool { return e.Kind == scenario.Clean }) {
		p.Tiles = append(p.Tiles, tile{units.Size(s.BufferPeakBytes), "in the fullest buffer, with " + units.Count(int64(s.BufferOverflows), "overflow")})
	}
	if s.TapeMounts > 0 {
		p.Tiles = append(p.Tiles, tile{strconv.Itoa(s.TapeMounts), "tapes were mounted"})
	}
	if r.Idle > 0 {
		p.Tiles = append(p.Tiles, tile{units.Rate(s.IdleBytesPerSecond), "sent by an idle node"})
	}
	return p
}

func (r Run) figures() []figure {
	_, gossip, lookups, _ := r.measures()
	var spans []span
	var shaded string
	faults := r.faults()
	if len(faults) > 0 && len(faults) <= 50 {
		shaded = " Faults are shaded."
		for _, e := range faults {
			end := e.At + e.For
			if e.For == scenario.Forever {
				end = e.At
			}
			spans = append(spans, span{e.At.Seconds(), end.Seconds(), string(e.Kind) + ": " + r.where(e)})
		}
	}
	var rate, up series
	// Samples are taken in groups, or the rate would be too noisy to read.
	for i, step := 0, 1+len(r.Timeline)/100; i+1 < len(r.Timeline); i += step {
		from, to := r.Timeline[i], r.Timeline[min(i+step, len(r.Timeline)-1)]
		if to.At > from.At {
			bits := 8 * float64(to.Moved-from.Moved) / (to.At - from.At).Seconds()
			rate.points = append(rate.points, point{from.At.Seconds(), bits}, point{to.At.Seconds(), bits})
		}
	}
	if len(faults) > 0 {
		for _, sample := range r.Timeline {
			up.points = append(up.points, point{sample.At.Seconds(), float64(sample.Up)})
		}
	}
	return []figure{
		{"Completion", "The share of wanted replicas and copies that are whole." + shaded, "time", timeAxis, shareAxis, r.completion(), spans},
		{"Throughput", "What all sites together received." + shaded, "time", timeAxis, bitsAxis, []series{rate}, spans},
		{"Gossip latency", "The share of sites that had heard of a publication, by time since it was signed.", "delay", timeAxis, shareAxis, []series{cumulative("", gossip, len(gossip))}, nil},
		{"Lookup latency", "The share of successful DHT lookups that had found their first holder.", "delay", timeAxis, shareAxis, []series{cumulative("", lookups, len(lookups))}, nil},
		{"Sites up", "How many were running a node.", "time", timeAxis, countAxis, []series{up}, nil},
	}
}

// completion has a curve for each tier, or else for each kind of transfer.
func (r Run) completion() (curves []series) {
	ends, totals := map[string][]float64{}, map[string]int{}
	for _, t := range r.Transfers {
		group := map[scenario.Kind]string{scenario.Subscribe: "subscriptions", scenario.Get: "gets", scenario.Replicate: "jobs"}[t.Kind]
		if tier, ok := r.Graph.Vertices[r.Plan.Sites[t.Site].Vertex].Tags["tier"]; ok {
			group = "tier " + tier + " " + group
		}
		totals[group]++
		if t.Done {
			ends[group] = append(ends[group], t.End.Seconds())
		}
	}
	for _, group := range slices.Sorted(maps.Keys(totals)) {
		curve := cumulative(group, ends[group], totals[group])
		curve.points = append([]point{{}}, curve.points...)
		curve.points = append(curve.points, point{r.End.Seconds(), curve.points[len(curve.points)-1].y})
		curves = append(curves, curve)
	}
	if placed := r.Timeline[len(r.Timeline)-1].Placed; len(curves) == 1 && placed > 0 {
		files := series{name: "bytes of whole files, of all that came"}
		for _, sample := range r.Timeline {
			files.points = append(files.points, point{sample.At.Seconds(), float64(sample.Placed) / float64(placed)})
		}
		curves = append(curves, files)
	}
	return curves
}

func (r Run) tables() []table {
	var short [][]string
	for i, site := range r.Result.Sites {
		if site.Shortfall != "" {
			short = append(short, []string{r.SiteName(i), site.Shortfall})
		}
	}
	busiest := slices.SortedStableFunc(slices.Values(r.directions()), func(a, b direction) int { return cmp.Compare(b.mean, a.mean) })
	return []table{
		newTable("Sites that fell short", "Site|Why", "sites.csv", short),
		newTable("Busiest links", "From|To|Rate|Latency|Carried|Mean load|Peak load", "links.csv", rowsOf(busiest, func(_ int, d direction) []string {
			return []string{d.from, d.to, units.BitRate(d.Rate), units.Duration(*d.Latency), units.Size(d.bytes), percent(d.mean), percent(d.peak)}
		})),
		newTable("Faults", "Kind|Where|From|For", "faults.csv", rowsOf(r.faults(), func(_ int, e scenario.Event) []string {
			length := writeSeconds(e.For.Seconds())
			if e.For == scenario.Forever || e.Kind == scenario.Corrupt {
				length = "good"
			}
			return []string{string(e.Kind), r.where(e), writeSeconds(e.At.Seconds()), length}
		})),
	}
}
