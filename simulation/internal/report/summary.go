// Package report writes what runs have shown: as JSON, as CSV, and as a page that needs nothing else.
package report

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/isolate"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

// A Summary is what one run came to.
type Summary struct {
	Name string `json:"name"`
	Seed int64  `json:"seed"`
	// Settings are the keys that were set from outside the scenario.
	Settings map[string]string `json:"settings"`

	// Complete counts the Sites that have all that they wanted. Incomplete says why each of the
	// others has not, and Unreachable lists those that the network is to blame for.
	Sites       int               `json:"sites"`
	Complete    int               `json:"complete"`
	Incomplete  map[string]string `json:"incomplete"`
	Unreachable []string          `json:"unreachable"`
	// VirtualSeconds is when the last transfer ended, counted from when the mesh had formed.
	VirtualSeconds float64 `json:"virtual_seconds"`
	SetupSeconds   float64 `json:"setup_seconds"`
	// Stopped is set if the scenario's stop ended the run.
	Stopped bool `json:"stopped"`
	// Violations are the promises that were broken, and Notes the defaults that were assumed.
	Violations []string `json:"violations"`
	Notes      []string `json:"notes"`

	// MovedBytes crossed the network, and PlacedBytes ended up in whole files.
	MovedBytes  int64 `json:"moved_bytes"`
	PlacedBytes int64 `json:"placed_bytes"`
	// TransferSeconds are from wanting a dataset to having it, GossipSeconds from signing a
	// publication to each site's hearing of it, and LookupSeconds to the DHT's first holder.
	TransferSeconds Spread `json:"transfer_seconds"`
	GossipSeconds   Spread `json:"gossip_seconds"`
	LookupSeconds   Spread `json:"lookup_seconds"`
	// LookupPeers is how many sites a lookup asked.
	LookupPeers Spread `json:"lookup_peers"`
	// IdleBytesPerSecond is what a node sent with nothing to do, if the scenario has an idle time.
	IdleBytesPerSecond float64 `json:"idle_bytes_per_second"`
	// Connections were open at the end, lanes included.
	Connections int `json:"connections"`

	// Rules counts them by their states at the end, when LostFiles were on no disk or tape.
	Rules      map[string]int `json:"rules"`
	LostFiles  int            `json:"lost_files"`
	TapeMounts int            `json:"tape_mounts"`
	// BufferPeakBytes is the most that one site had where they were published, and BufferOverflows counts the
	// files that came when its disk was too small for that.
	BufferPeakBytes int64 `json:"buffer_peak_bytes"`
	BufferOverflows int   `json:"buffer_overflows"`
	// What the run cost on this machine.
	WallSeconds     float64 `json:"wall_seconds"`
	PeakMemoryBytes int64   `json:"peak_memory_bytes"`
}

// A Spread sums up some measurements.
type Spread struct {
	Count  int     `json:"count"`
	Min    float64 `json:"min"`
	Median float64 `json:"median"`
	P95    float64 `json:"p95"`
	Max    float64 `json:"max"`
}

func spreadOf(values []float64) Spread {
	if len(values) == 0 {
		return Spread{}
	}
	values = slices.Sorted(slices.Values(values))
	n := len(values)
	return Spread{n, values[0], (values[(n-1)/2] + values[n/2]) / 2, values[int(math.Ceil(0.95*float64(n)))-1], values[n-1]}
}

// A Run is a plan with its outcome.
type Run struct {
	*scenario.Plan
	isolate.Outcome
	Settings []scenario.Setting
}

// measures returns, in seconds where they are times, the samples behind a summary's spreads.
func (r Run) measures() (transfers, gossip, lookups, asked []float64) {
	for _, t := range r.Transfers {
		if t.Done {
			transfers = append(transfers, (t.End - t.Start).Seconds())
		}
	}
	for _, d := range r.Gossip {
		gossip = append(gossip, d.Delay.Seconds())
	}
	for _, l := range r.Lookups {
		if l.Found > 0 {
			lookups = append(lookups, l.First.Seconds())
		}
		if l.Complete {
			asked = append(asked, float64(l.Asked))
		}
	}
	return transfers, gossip, lookups, asked
}

// Summary sums the run up.
func (r Run) Summary() Summary {
	transfers, gossip, lookups, asked := r.measures()
	last := r.Timeline[len(r.Timeline)-1]
	s := Summary{
		Name: r.Name, Seed: r.Seed, Settings: map[string]string{}, Sites: len(r.Sites), Incomplete: map[string]string{}, Unreachable: []string{},
		VirtualSeconds: rounded(r.End), SetupSeconds: rounded(r.Setup), Stopped: r.Stopped,
		Violations: append([]string{}, r.Violations...), Notes: append([]string{}, r.Graph.Notes...), MovedBytes: last.Moved, PlacedBytes: last.Placed,
		TransferSeconds: spreadOf(transfers), GossipSeconds: spreadOf(gossip), LookupSeconds: spreadOf(lookups), LookupPeers: spreadOf(asked),
		IdleBytesPerSecond: r.IdleRate, Connections: r.Connections, WallSeconds: rounded(r.Wall), PeakMemoryBytes: r.PeakMemory,
	}
	s.Rules, s.LostFiles, s.TapeMounts, s.BufferPeakBytes, s.BufferOverflows = map[string]int{}, r.Lost, r.Mounts, r.BufferPeak, r.Overflows
	for _, rule := range r.Rules {
		s.Rules[string(rule.State)]++
		if rule.Reason != "" {
			s.Notes = append(s.Notes, fmt.Sprintf("A rule for %s is %s: %s", rule.Pattern, rule.State, rule.Reason))
		}
	}
	for _, setting := range r.Settings {
		s.Settings[setting.Key] = setting.Value
	}
	for i, site := range r.Result.Sites {
		if site.Shortfall == "" {
			s.Complete++
			continue
		}
		s.Incomplete[r.SiteName(i)] = site.Shortfall
		if site.Unreachable {
			s.Unreachable = append(s.Unreachable, r.SiteName(i))
		}
	}
	return s
}

// Write writes all of one run's files into a folder.
func (r Run) Write(dir string) error {
	return cmp.Or(writeJSON(dir, r.Summary()), r.writeTables(dir), writePage(dir, r.page()))
}

func writeJSON[T any](dir string, summary T) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return errors.Join(encoder.Encode(summary), os.WriteFile(filepath.Join(dir, "summary.json"), text.Bytes(), 0o666))
}

func rounded(d time.Duration) float64 {
	return float64(d.Round(time.Millisecond).Milliseconds()) / 1000
}
