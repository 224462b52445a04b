package report

import (
	"bytes"
	"encoding/csv"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// A linkLoad is one direction of a link, with the traffic that it carried.
type linkLoad struct {
	from, to string
	topology.Direction
	bytes int64
	// mean and peak are the load as a share of the link's capacity.
	mean, peak float64
}

// linkLoads returns two loads for each link of the graph: from A to B, and from B to A.
func (r Run) linkLoads() []linkLoad {
	var loads []linkLoad
	seconds := max(r.End, time.Millisecond).Seconds()
	for i, load := range r.Loads {
		l := r.Graph.Links[i/2]
		if i%2 == 1 {
			l = l.Reversed()
		}
		capacity := simnet.Payload(l.Directions[0].Rate, r.MTU)
		loads = append(loads, linkLoad{
			from:      r.Graph.Vertices[l.A].Name,
			to:        r.Graph.Vertices[l.B].Name,
			Direction: l.Directions[0],
			bytes:     load.Bytes,
			mean:      min(1, float64(load.Bytes)/capacity/seconds),
			peak:      load.Peak / capacity,
		})
	}
	return loads
}

// faults returns the plan's events that are faults.
func (r Run) faults() []scenario.Event {
	var faults []scenario.Event
	for _, e := range r.Events {
		if e.IsFault() {
			faults = append(faults, e)
		}
	}
	return faults
}

// targetsOf names the sites or the links that a fault affects.
func (r Run) targetsOf(fault scenario.Event) string {
	var names []string
	for _, site := range fault.Sites {
		names = append(names, r.SiteName(site))
	}
	for _, link := range fault.Links {
		names = append(names, r.Graph.LinkName(r.Graph.Links[link]))
	}
	return strings.Join(names, " ")
}

// A csvFile is a CSV file that is being put together. Its first row is its header. Cells that hold text from a scenario
// must go through [text.EscapeCell], so that a spreadsheet does not take them for formulas.
type csvFile struct {
	name string
	rows [][]string
}

func newCSV(name string, header ...string) *csvFile {
	return &csvFile{name: name, rows: [][]string{header}}
}

func (f *csvFile) add(cells ...string) { f.rows = append(f.rows, cells) }

func (f *csvFile) write(dir string) error {
	var encoded bytes.Buffer
	if err := csv.NewWriter(&encoded).WriteAll(f.rows); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, f.name), encoded.Bytes(), 0o666)
}

func numberCell[N int | int64 | float64](n N) string {
	return strconv.FormatFloat(float64(n), 'f', -1, 64)
}

func shareCell(share float64) string { return strconv.FormatFloat(share, 'f', 4, 64) }

// secondsCell gives a time in seconds, to the nearest microsecond.
func secondsCell(d time.Duration) string {
	return numberCell(float64(d.Round(time.Microsecond).Microseconds()) / 1e6)
}

// secondsCellIf is like secondsCell, but leaves the cell empty for an event that never happened.
func secondsCellIf(happened bool, d time.Duration) string {
	if !happened {
		return ""
	}
	return secondsCell(d)
}

func (r Run) siteCell(site int) string { return text.EscapeCell(r.SiteName(site)) }

// writeCSVs writes the run's CSV files. It builds one file at a time, since a file may have a million rows.
func (r Run) writeCSVs(dir string) error {
	builders := []func() *csvFile{
		r.sitesCSV, r.transfersCSV, r.routesCSV, r.linksCSV, r.timelineCSV, r.gossipCSV, r.lookupsCSV, r.faultsCSV,
	}
	var errs []error
	for _, build := range builders {
		errs = append(errs, build().write(dir))
	}
	return errors.Join(errs...)
}

func (r Run) sitesCSV() *csvFile {
	f := newCSV("sites.csv", "site", "complete", "sent_bytes", "received_bytes", "shortfall")
	for i, s := range r.Result.Sites {
		complete := strconv.FormatBool(s.Shortfall == "")
		f.add(r.siteCell(i), complete, numberCell(s.Sent), numberCell(s.Received), text.EscapeCell(s.Shortfall))
	}
	return f
}

func (r Run) transfersCSV() *csvFile {
	f := newCSV("transfers.csv", "site", "dataset", "kind", "bytes", "start_seconds", "end_seconds")
	for _, t := range r.Transfers {
		f.add(r.siteCell(t.Site), text.EscapeCell(string(t.Dataset)), string(t.Kind), numberCell(t.Bytes),
			secondsCell(t.Start), secondsCellIf(t.Done, t.End))
	}
	return f
}

func (r Run) routesCSV() *csvFile {
	f := newCSV("routes.csv", "route", "dataset", "group", "bytes", "start_seconds", "end_seconds", "outcome")
	for _, t := range r.Routes {
		route := strings.Join(t.Route, " ")
		end := t.At + time.Duration(t.Seconds*float64(time.Second))
		f.add(text.EscapeCell(route), text.EscapeCell(string(t.Dataset)), text.EscapeCell(t.Group), numberCell(t.Bytes),
			secondsCell(t.At), secondsCell(end), string(t.Outcome))
	}
	return f
}

func (r Run) linksCSV() *csvFile {
	f := newCSV("links.csv",
		"from", "to", "bits_per_second", "latency_seconds", "loss", "bytes", "mean_load", "peak_load")
	for _, l := range r.linkLoads() {
		f.add(text.EscapeCell(l.from), text.EscapeCell(l.to),
			numberCell(8*l.Rate), secondsCell(*l.Latency), numberCell(*l.Loss),
			numberCell(l.bytes), shareCell(l.mean), shareCell(l.peak))
	}
	return f
}

func (r Run) timelineCSV() *csvFile {
	f := newCSV("timeline.csv", "seconds", "moved_bytes", "placed_bytes", "sites_up")
	for _, s := range r.Timeline {
		f.add(secondsCell(s.At), numberCell(s.Moved), numberCell(s.Placed), numberCell(s.Up))
	}
	return f
}

func (r Run) gossipCSV() *csvFile {
	f := newCSV("gossip.csv", "site", "seconds", "delay_seconds")
	for _, d := range r.Gossip {
		f.add(r.siteCell(d.Site), secondsCell(d.At), secondsCell(d.Delay))
	}
	return f
}

func (r Run) lookupsCSV() *csvFile {
	f := newCSV("lookups.csv",
		"site", "seconds", "first_holder_seconds", "took_seconds", "holders", "peers_asked", "whole")
	for _, l := range r.Lookups {
		f.add(r.siteCell(l.Site), secondsCell(l.At), secondsCellIf(l.Found > 0, l.First), secondsCell(l.Took),
			numberCell(l.Found), numberCell(l.Asked), strconv.FormatBool(l.Complete))
	}
	return f
}

func (r Run) faultsCSV() *csvFile {
	f := newCSV("faults.csv", "kind", "where", "start_seconds", "end_seconds")
	for _, e := range r.faults() {
		ends := e.For != scenario.Forever
		f.add(string(e.Kind), text.EscapeCell(r.targetsOf(e)), secondsCell(e.At), secondsCellIf(ends, e.At+e.For))
	}
	return f
}
