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
	"github.com/ferrymesh/ferry/simulation/internal/engine"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

func number[N int | int64 | float64](n N) string { return strconv.FormatFloat(float64(n), 'f', -1, 64) }

func secs(d time.Duration) string {
	return number(float64(d.Round(time.Microsecond).Microseconds()) / 1e6)
}

// secsIf leaves the cell empty for what never happened.
func secsIf(happened bool, d time.Duration) string {
	if !happened {
		return ""
	}
	return secs(d)
}

func writeTable(dir, name, header string, rows [][]string) error {
	var table bytes.Buffer
	err := csv.NewWriter(&table).WriteAll(append([][]string{strings.Split(header, ",")}, rows...))
	return errors.Join(err, os.WriteFile(filepath.Join(dir, name), table.Bytes(), 0o666))
}

func rowsOf[T any](items []T, row func(int, T) []string) [][]string {
	rows := make([][]string, len(items))
	for i, item := range items {
		rows[i] = row(i, item)
	}
	return rows
}

// A direction is one way of a link, with what it carried.
type direction struct {
	from, to string
	topology.Direction
	bytes int64
	// mean and peak are shares of its rate.
	mean, peak float64
}

func (r Run) directions() (all []direction) {
	for i, load := range r.Loads {
		l := r.Graph.Links[i/2]
		if i%2 == 1 {
			l = l.Reversed()
		}
		capacity := simnet.Payload(l.Directions[0].Rate, r.MTU)
		all = append(all, direction{
			r.Graph.Vertices[l.A].Name, r.Graph.Vertices[l.B].Name, l.Directions[0], load.Bytes,
			min(1, float64(load.Bytes)/capacity/max(r.End, time.Millisecond).Seconds()), load.Peak / capacity,
		})
	}
	return all
}

func (r Run) faults() (faults []scenario.Event) {
	for _, e := range r.Events {
		if e.IsFault() {
			faults = append(faults, e)
		}
	}
	return faults
}

// where names the sites or links of a fault.
func (r Run) where(e scenario.Event) string {
	var names []string
	for _, site := range e.Sites {
		names = append(names, r.SiteName(site))
	}
	for _, link := range e.Links {
		names = append(names, r.Graph.LinkName(r.Graph.Links[link]))
	}
	return strings.Join(names, " ")
}

func (r Run) writeTables(dir string) error {
	site := func(i int) string { return text.Cell(r.SiteName(i)) }
	share := func(s float64) string { return strconv.FormatFloat(s, 'f', 4, 64) }
	return errors.Join(
		writeTable(dir, "sites.csv", "site,complete,sent_bytes,received_bytes,shortfall", rowsOf(r.Result.Sites, func(i int, s engine.SiteResult) []string {
			return []string{site(i), strconv.FormatBool(s.Shortfall == ""), number(s.Sent), number(s.Received), text.Cell(s.Shortfall)}
		})),
		writeTable(dir, "transfers.csv", "site,dataset,kind,bytes,start_seconds,end_seconds", rowsOf(r.Transfers, func(_ int, t engine.Transfer) []string {
			return []string{site(t.Site), text.Cell(string(t.Dataset)), string(t.Kind), number(t.Bytes), secs(t.Start), secsIf(t.Done, t.End)}
		})),
		writeTable(dir, "routes.csv", "route,dataset,group,bytes,start_seconds,end_seconds,outcome", rowsOf(r.Routes, func(_ int, t engine.Route) []string {
			end := t.At + time.Duration(t.Seconds*float64(time.Second))
			return []string{text.Cell(strings.Join(t.Route, " ")), text.Cell(string(t.Dataset)), text.Cell(t.Group), number(t.Bytes), secs(t.At), secs(end), string(t.Outcome)}
		})),
		writeTable(dir, "links.csv", "from,to,bits_per_second,latency_seconds,loss,bytes,mean_load,peak_load", rowsOf(r.directions(), func(_ int, d direction) []string {
			return []string{text.Cell(d.from), text.Cell(d.to), number(8 * d.Rate), secs(*d.Latency), number(*d.Loss), number(d.bytes), share(d.mean), share(d.peak)}
		})),
		writeTable(dir, "timeline.csv", "seconds,moved_bytes,placed_bytes,sites_up", rowsOf(r.Timeline, func(_ int, s engine.Sample) []string {
			return []string{secs(s.At), number(s.Moved), number(s.Placed), number(s.Up)}
		})),
		writeTable(dir, "gossip.csv", "site,seconds,delay_seconds", rowsOf(r.Gossip, func(_ int, d engine.Delivery) []string {
			return []string{site(d.Site), secs(d.At), secs(d.Delay)}
		})),
		writeTable(dir, "lookups.csv", "site,seconds,first_holder_seconds,took_seconds,holders,peers_asked,whole", rowsOf(r.Lookups, func(_ int, l engine.Lookup) []string {
			return []string{site(l.Site), secs(l.At), secsIf(l.Found > 0, l.First), secs(l.Took), number(l.Found), number(l.Asked), strconv.FormatBool(l.Complete)}
		})),
		writeTable(dir, "faults.csv", "kind,where,start_seconds,end_seconds", rowsOf(r.faults(), func(_ int, e scenario.Event) []string {
			return []string{string(e.Kind), text.Cell(r.where(e)), secs(e.At), secsIf(e.For != scenario.Forever, e.At+e.For)}
		})))
}
