package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

const (
	// maxShadedFaults is the most faults that the charts shade. More would cover the charts, so then none is shaded.
	maxShadedFaults = 50
	// throughputSteps is about how many steps the curve of throughput has. Finer steps would be too noisy to read.
	throughputSteps = 100
)

// page returns the page of one run.
func (r Run) page(s Summary) page {
	const footer = "Times are virtual, and count from when the mesh had formed, which took %s. " +
		"The run took %s of real time and %s of memory."
	setup := formatSeconds(s.SetupSeconds)

	return page{
		Title:      s.Name,
		Lead:       r.lead(s),
		Violations: s.Violations,
		Tiles:      r.tiles(s),
		Map:        r.networkMap(),
		Charts:     layOutCharts(r.figures()),
		Tables:     []table{r.incompleteSitesTable(), r.busiestLinksTable(), r.faultsTable()},
		Notes:      s.Notes,
		Footer:     fmt.Sprintf(footer, setup, formatSeconds(s.WallSeconds), units.Size(s.PeakMemoryBytes)),
	}
}

// lead describes the size of the scenario.
func (r Run) lead(s Summary) string {
	var files int
	var size int64
	for _, dataset := range r.Datasets {
		files += len(dataset.Files)
		for _, file := range dataset.Files {
			size += file.Size
		}
	}

	lead := fmt.Sprintf("%s and %s. ", count(s.Sites, "site"), count(len(r.Graph.Links), "link"))
	lead += fmt.Sprintf("%s in %s, %s. ", count(files, "file"), count(len(r.Datasets), "dataset"), units.Size(size))
	lead += fmt.Sprintf("Seed %d.", s.Seed)
	if len(s.Settings) > 0 {
		lead += " With " + describeSettings(s.Settings) + "."
	}
	return lead
}

// tiles returns the headline figures. Figures about rules, cleaning, tape and idling appear only where they apply.
func (r Run) tiles(s Summary) []tile {
	end := "until the last transfer ended"
	if s.Stopped {
		end = "until the scenario’s stop time"
	}
	tiles := []tile{
		{fmt.Sprintf("%d of %d", s.Complete, s.Sites), "sites have every file that they wanted"},
		{formatSeconds(s.VirtualSeconds), end},
		{units.Size(s.MovedBytes), "crossed the network"},
		{formatSeconds(s.TransferSeconds.Median), "for the median transfer"},
		{verdict(s), "is the checker’s verdict on ferry’s promises"},
	}

	if len(r.Rules) > 0 {
		tiles = append(tiles,
			tile{fmt.Sprintf("%d of %d", s.Rules["ok"], len(r.Rules)), "rules hold at the end"},
			tile{strconv.Itoa(s.LostFiles), "files were lost"})
	}
	if slices.ContainsFunc(r.Events, func(e scenario.Event) bool { return e.Kind == scenario.Clean }) {
		label := "in the fullest buffer, with " + count(s.BufferOverflows, "overflow")
		tiles = append(tiles, tile{units.Size(s.BufferPeakBytes), label})
	}
	if s.TapeMounts > 0 {
		tiles = append(tiles, tile{strconv.Itoa(s.TapeMounts), "tapes were mounted"})
	}
	if r.Idle > 0 {
		tiles = append(tiles, tile{units.Rate(s.IdleBytesPerSecond), "sent by an idle node"})
	}
	return tiles
}

// figures returns the run's charts, before they are laid out.
func (r Run) figures() []figure {
	faults := r.faults()
	shaded := r.faultIntervals(faults)
	var shadingNote string
	if len(shaded) > 0 {
		shadingNote = " Faults are shaded."
	}
	gossip := r.gossipSeconds()
	lookups := r.lookupSeconds()

	figures := []figure{{
		title:   "Completion",
		caption: "The share of subscriptions, gets and jobs that have finished." + shadingNote,
		xLabel:  "time",
		x:       timeAxis,
		y:       shareAxis,
		series:  r.completion(),
		shaded:  shaded,
	}, {
		title:   "Throughput",
		caption: "The rate at which all sites together received data." + shadingNote,
		xLabel:  "time",
		x:       timeAxis,
		y:       bitRateAxis,
		series:  []series{r.throughput()},
		shaded:  shaded,
	}, {
		title:   "Gossip latency",
		caption: "The share of sites that a publication had reached, by the time since it was signed.",
		xLabel:  "delay",
		x:       timeAxis,
		y:       shareAxis,
		series:  []series{cumulative("", gossip, len(gossip))},
	}, {
		title:   "Lookup latency",
		caption: "The share of successful DHT lookups that had found their first holder, by the time since they began.",
		xLabel:  "delay",
		x:       timeAxis,
		y:       shareAxis,
		series:  []series{cumulative("", lookups, len(lookups))},
	}}

	if len(faults) > 0 {
		figures = append(figures, figure{
			title:   "Sites up",
			caption: "The number of sites that were running a node.",
			xLabel:  "time",
			x:       timeAxis,
			y:       countAxis,
			series:  []series{r.sitesUp()},
		})
	}
	return figures
}

// faultIntervals returns the times to shade for some faults. A permanent fault is marked only where it begins.
func (r Run) faultIntervals(faults []scenario.Event) []interval {
	if len(faults) > maxShadedFaults {
		return nil
	}
	var intervals []interval
	for _, e := range faults {
		end := e.At + e.For
		if e.For == scenario.Forever {
			end = e.At
		}
		label := string(e.Kind) + ": " + r.targetsOf(e)
		intervals = append(intervals, interval{from: e.At.Seconds(), to: end.Seconds(), label: label})
	}
	return intervals
}

// throughput returns the bits a second that all sites received, as a curve of steps.
func (r Run) throughput() series {
	var curve series
	last := len(r.Timeline) - 1
	samplesPerStep := 1 + len(r.Timeline)/throughputSteps
	for i := 0; i < last; i += samplesPerStep {
		from := r.Timeline[i]
		to := r.Timeline[min(i+samplesPerStep, last)]
		if to.At > from.At {
			bits := 8 * float64(to.Moved-from.Moved) / (to.At - from.At).Seconds()
			curve.points = append(curve.points, point{from.At.Seconds(), bits}, point{to.At.Seconds(), bits})
		}
	}
	return curve
}

func (r Run) sitesUp() series {
	var curve series
	for _, sample := range r.Timeline {
		curve.points = append(curve.points, point{sample.At.Seconds(), float64(sample.Up)})
	}
	return curve
}

// transferKindNames are the names that the chart of completion gives to the kinds of transfer.
var transferKindNames = map[scenario.Kind]string{
	scenario.Subscribe: "subscriptions",
	scenario.Get:       "gets",
	scenario.Replicate: "jobs",
}

// completion returns the share of transfers that have finished, over time. There is a curve for each kind of transfer,
// and for each tier if the sites have tiers. If that makes only one curve, a second curve shows the bytes.
func (r Run) completion() []series {
	endTimes := map[string][]float64{}
	totals := map[string]int{}
	for _, t := range r.Transfers {
		name := transferKindNames[t.Kind]
		if tier, hasTier := r.SiteTags(t.Site)["tier"]; hasTier {
			name = "tier " + tier + " " + name
		}
		totals[name]++
		if t.Done {
			endTimes[name] = append(endTimes[name], t.End.Seconds())
		}
	}

	var curves []series
	for _, name := range slices.Sorted(maps.Keys(totals)) {
		// Each curve is extended back to the origin, and on to the end of the run.
		curve := cumulative(name, endTimes[name], totals[name])
		curve.points = slices.Insert(curve.points, 0, point{})
		finalShare := curve.points[len(curve.points)-1].y
		curve.points = append(curve.points, point{r.End.Seconds(), finalShare})
		curves = append(curves, curve)
	}

	if total := r.Timeline[len(r.Timeline)-1].Placed; len(curves) == 1 && total > 0 {
		placed := series{name: "bytes in finished files, as a share of the final total"}
		for _, sample := range r.Timeline {
			placed.points = append(placed.points, point{sample.At.Seconds(), float64(sample.Placed) / float64(total)})
		}
		curves = append(curves, placed)
	}
	return curves
}

func (r Run) incompleteSitesTable() table {
	t := table{Title: "Incomplete sites", Header: []string{"Site", "Why"}}
	for i, site := range r.Result.Sites {
		if site.Shortfall != "" {
			t.add(r.SiteName(i), site.Shortfall)
		}
	}
	return t.shortened("sites.csv")
}

func (r Run) busiestLinksTable() table {
	loads := r.linkLoads()
	slices.SortStableFunc(loads, func(a, b linkLoad) int { return cmp.Compare(b.mean, a.mean) })

	t := table{
		Title:  "Busiest links",
		Header: []string{"From", "To", "Rate", "Latency", "Carried", "Mean load", "Peak load"},
	}
	for _, l := range loads {
		t.add(l.from, l.to, units.BitRate(l.Rate), units.Duration(*l.Latency),
			units.Size(l.bytes), percent(l.mean), percent(l.peak))
	}
	return t.shortened("links.csv")
}

func (r Run) faultsTable() table {
	t := table{Title: "Faults", Header: []string{"Kind", "Where", "Start", "Length"}}
	for _, e := range r.faults() {
		length := formatSeconds(e.For.Seconds())
		if e.For == scenario.Forever || e.Kind == scenario.Corrupt {
			length = "permanent"
		}
		t.add(string(e.Kind), r.targetsOf(e), formatSeconds(e.At.Seconds()), length)
	}
	return t.shortened("faults.csv")
}
