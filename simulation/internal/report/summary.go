// Package report writes the results of simulations: as JSON, as CSV, and as an HTML page that needs no other file.
//
// A [Run] is a plan together with its outcome. [Run.Summary] reduces it to a few figures, and [Run.Write] writes all of
// its files. [WriteStudy] compares the summaries of several runs. The page's charts and its map are laid out in Go
// (chart.go, map.go, layout.go), and drawn as SVG by the template page.html.
package report

import (
	"bytes"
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

// A Summary holds the main figures of one run. Times are virtual, unless a field says otherwise.
type Summary struct {
	// Name is the scenario's name.
	Name string `json:"name"`
	Seed int64  `json:"seed"`
	// Settings are the keys of the scenario that a sweep has overridden, with their values in this run.
	Settings map[string]string `json:"settings"`

	// Sites is how many sites the scenario has.
	Sites int `json:"sites"`
	// Complete counts the sites that have all the files that they wanted.
	Complete int `json:"complete"`
	// Incomplete maps the name of each other site to the reason why it lacks files.
	Incomplete map[string]string `json:"incomplete"`
	// Unreachable names the incomplete sites that the network or a setting kept from their files.
	Unreachable []string `json:"unreachable"`
	// VirtualSeconds is when the last transfer ended, counted from when the mesh had formed.
	VirtualSeconds float64 `json:"virtual_seconds"`
	// SetupSeconds is how long forming the mesh took.
	SetupSeconds float64 `json:"setup_seconds"`
	// Stopped is set if the scenario's stop time ended the run.
	Stopped bool `json:"stopped"`
	// Violations describe the promises that were broken.
	Violations []string `json:"violations"`
	// Notes describe the assumptions that were made about the topology, and any rule that did not hold at the end.
	Notes []string `json:"notes"`

	// MovedBytes counts all bytes that crossed the network.
	MovedBytes int64 `json:"moved_bytes"`
	// PlacedBytes counts the bytes of the files that arrived whole.
	PlacedBytes int64 `json:"placed_bytes"`
	// TransferSeconds is the time from when a site wanted a dataset until it had the dataset.
	TransferSeconds Spread `json:"transfer_seconds"`
	// GossipSeconds is the time from when a publication was signed until it reached a site.
	GossipSeconds Spread `json:"gossip_seconds"`
	// LookupSeconds is the time that a DHT lookup took to find its first holder.
	LookupSeconds Spread `json:"lookup_seconds"`
	// LookupPeers is how many sites a DHT lookup asked.
	LookupPeers Spread `json:"lookup_peers"`
	// IdleBytesPerSecond is the mean traffic that an idle node sent. It is zero if the scenario has no idle time.
	IdleBytesPerSecond float64 `json:"idle_bytes_per_second"`
	// Connections is how many connections, including lanes, were open at the end.
	Connections int `json:"connections"`

	// Rules counts the rules by their state at the end.
	Rules map[string]int `json:"rules"`
	// LostFiles counts the published files that had no good copy, on disk or on tape, at the end.
	LostFiles int `json:"lost_files"`
	// TapeMounts counts the tape mounts of all sites.
	TapeMounts int `json:"tape_mounts"`
	// BufferPeakBytes is the most bytes of its own published files that any site had on its disk.
	BufferPeakBytes int64 `json:"buffer_peak_bytes"`
	// BufferOverflows counts the files that a site published when its own published files no longer fitted its disk.
	BufferOverflows int `json:"buffer_overflows"`

	// WallSeconds and PeakMemoryBytes are the real time and memory that the run took.
	WallSeconds     float64 `json:"wall_seconds"`
	PeakMemoryBytes int64   `json:"peak_memory_bytes"`
}

// A Spread describes the distribution of some measurements. All its fields are zero if there were no measurements.
type Spread struct {
	Count  int     `json:"count"`
	Min    float64 `json:"min"`
	Median float64 `json:"median"`
	P95    float64 `json:"p95"` // the 95th percentile
	Max    float64 `json:"max"`
}

func spreadOf(values []float64) Spread {
	n := len(values)
	if n == 0 {
		return Spread{}
	}
	sorted := slices.Sorted(slices.Values(values))
	return Spread{
		Count:  n,
		Min:    sorted[0],
		Median: (sorted[(n-1)/2] + sorted[n/2]) / 2,
		P95:    sorted[int(math.Ceil(0.95*float64(n)))-1],
		Max:    sorted[n-1],
	}
}

// A Run is a plan with its outcome.
type Run struct {
	*scenario.Plan
	isolate.Outcome
	// Settings are the overrides that the plan was compiled with.
	Settings []scenario.Setting
}

// transferSeconds returns the duration of each transfer that finished.
func (r Run) transferSeconds() []float64 {
	var seconds []float64
	for _, t := range r.Transfers {
		if t.Done {
			seconds = append(seconds, (t.End - t.Start).Seconds())
		}
	}
	return seconds
}

// gossipSeconds returns the delay with which each publication reached each site.
func (r Run) gossipSeconds() []float64 {
	var seconds []float64
	for _, d := range r.Gossip {
		seconds = append(seconds, d.Delay.Seconds())
	}
	return seconds
}

// lookupSeconds returns the time that each successful lookup took to find its first holder.
func (r Run) lookupSeconds() []float64 {
	var seconds []float64
	for _, l := range r.Lookups {
		if l.Found > 0 {
			seconds = append(seconds, l.First.Seconds())
		}
	}
	return seconds
}

// lookupPeers returns how many peers were asked by each lookup that ran to its end.
func (r Run) lookupPeers() []float64 {
	var peers []float64
	for _, l := range r.Lookups {
		if l.Complete {
			peers = append(peers, float64(l.Asked))
		}
	}
	return peers
}

// Summary computes the run's main figures. Its maps and slices are never nil, so that its JSON has no null.
func (r Run) Summary() Summary {
	last := r.Timeline[len(r.Timeline)-1]
	s := Summary{
		Name:               r.Name,
		Seed:               r.Seed,
		Settings:           map[string]string{},
		Sites:              len(r.Result.Sites),
		Incomplete:         map[string]string{},
		Unreachable:        []string{},
		VirtualSeconds:     roundedSeconds(r.End),
		SetupSeconds:       roundedSeconds(r.Setup),
		Stopped:            r.Stopped,
		Violations:         append([]string{}, r.Violations...),
		Notes:              append([]string{}, r.Graph.Notes...),
		MovedBytes:         last.Moved,
		PlacedBytes:        last.Placed,
		TransferSeconds:    spreadOf(r.transferSeconds()),
		GossipSeconds:      spreadOf(r.gossipSeconds()),
		LookupSeconds:      spreadOf(r.lookupSeconds()),
		LookupPeers:        spreadOf(r.lookupPeers()),
		IdleBytesPerSecond: r.IdleRate,
		Connections:        r.Connections,
		Rules:              map[string]int{},
		LostFiles:          r.Lost,
		TapeMounts:         r.Mounts,
		BufferPeakBytes:    r.BufferPeak,
		BufferOverflows:    r.Overflows,
		WallSeconds:        roundedSeconds(r.Wall),
		PeakMemoryBytes:    r.PeakMemory,
	}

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

// Write writes summary.json, the CSV files and report.html into a folder. The summary must be the result of
// [Run.Summary]. A file that cannot be written does not keep the other files from being written.
func (r Run) Write(dir string, summary Summary) error {
	return errors.Join(writeSummary(dir, summary), r.writeCSVs(dir), writePage(dir, r.page(summary)))
}

// writeSummary writes summary.json.
func writeSummary[T Summary | study](dir string, summary T) error {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(summary); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "summary.json"), encoded.Bytes(), 0o666)
}

// roundedSeconds returns a duration in seconds, to the nearest millisecond.
func roundedSeconds(d time.Duration) float64 {
	return float64(d.Round(time.Millisecond).Milliseconds()) / 1000
}
