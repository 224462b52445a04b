// Package scenario reads a description of a simulation, and turns it into a plan that leaves nothing to chance.
//
// A [Source] is a scenario's TOML text, with any overrides from the command line. [Compile] checks the source, makes
// every random choice from its seed, and returns a [Plan]: a network, the datasets, and a list of timed [Event] values.
// Package engine then carries the plan out. An error in a scenario names the line or the flag that caused it.
//
// The types whose names end in Spec mirror the tables of the TOML file. docs/simulation.md explains their keys.
package scenario

import (
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// formatVersion is the newest version of the scenario format that this release reads.
const formatVersion = 1

// A spec is a whole scenario. In all specs, a pointer is nil if its key was not given.
type spec struct {
	Version      int      `toml:"version"`
	Name         string   `toml:"name"`
	Seed         int64    `toml:"seed"`
	Data         string   `toml:"data"`
	Stop         duration `toml:"stop"`
	StallTimeout duration `toml:"patience"`
	Idle         duration `toml:"idle"`

	Topology  topologySpec    `toml:"topology"`
	Sites     []siteSpec      `toml:"site"`
	Links     []linkSpec      `toml:"link"`
	Publish   []publishSpec   `toml:"publish"`
	Subscribe []subscribeSpec `toml:"subscribe"`
	Pull      []pullSpec      `toml:"pull"`
	Faults    []faultSpec     `toml:"fault"`
	LinkSets  []linkSetSpec   `toml:"link_set"`
	Settings  []settingsSpec  `toml:"settings"`
	Rules     []ruleSpec      `toml:"rule"`
	Cleans    []cleanSpec     `toml:"clean"`
}

// defaults returns the spec that an empty scenario has.
func defaults() spec {
	return spec{
		Seed:         1,
		Data:         "sizes",
		StallTimeout: duration{Duration: 30 * time.Minute},
		Topology: topologySpec{
			Degree:   4,
			Rate:     rate{10e9 / 8},
			Latency:  duration{Duration: 10 * time.Millisecond},
			Firewall: "none",
			Window:   3 << 20,
			MTU:      1500,
		},
	}
}

type topologySpec struct {
	File      string         `toml:"file"`
	Generator topology.Shape `toml:"generator"`
	Sites     int            `toml:"sites"`
	Degree    int            `toml:"degree"`
	Tiers     []int          `toml:"tiers"`
	TierRates []rate         `toml:"tier_rates"`
	Rate      rate           `toml:"rate"`
	RateBack  rate           `toml:"rate_back"`
	Latency   duration       `toml:"latency"`
	Loss      float64        `toml:"loss"`
	Firewall  string         `toml:"firewall"`
	Window    size           `toml:"window"`
	MTU       int            `toml:"mtu"`
}

type siteSpec struct {
	Name     string            `toml:"name"`
	Match    string            `toml:"match"`
	Router   bool              `toml:"router"`
	Lat      *float64          `toml:"lat"`
	Lon      *float64          `toml:"lon"`
	Tags     map[string]string `toml:"tags"`
	DialOnly *bool             `toml:"dial_only"`
	Uplink   rate              `toml:"uplink"`
	Disk     size              `toml:"disk"`
	DiskRate rate              `toml:"disk_rate"`
	Tape     *tapeSpec         `toml:"tape"`
}

type tapeSpec struct {
	Drives *int      `toml:"drives"`
	Mount  *duration `toml:"mount"`
	Seek   *duration `toml:"seek"`
	Rate   *rate     `toml:"rate"`
	Volume *size     `toml:"volume"`
	// Checksums says whether the library reports its own checksums, so that ferry need not read files back.
	Checksums *bool `toml:"checksums"`
}

type linkSpec struct {
	From        string    `toml:"from"`
	To          string    `toml:"to"`
	Rate        rate      `toml:"rate"`
	RateBack    rate      `toml:"rate_back"`
	Latency     *duration `toml:"latency"`
	LatencyBack *duration `toml:"latency_back"`
	Loss        *float64  `toml:"loss"`
	LossBack    *float64  `toml:"loss_back"`
}

type publishSpec struct {
	Site     string            `toml:"site"`
	Dataset  string            `toml:"dataset"`
	Datasets *int              `toml:"datasets"`
	Apart    duration          `toml:"apart"`
	At       duration          `toml:"at"`
	Every    duration          `toml:"every"`
	Files    *int              `toml:"files"`
	Size     *sizeDistribution `toml:"size"`
	Index    string            `toml:"index"`
}

type subscribeSpec struct {
	Sites   string   `toml:"sites"`
	Pattern string   `toml:"pattern"`
	At      duration `toml:"at"`
}

type pullSpec struct {
	Sites    string   `toml:"sites"`
	Pattern  string   `toml:"pattern"`
	At       duration `toml:"at"`
	Count    *int     `toml:"count"`
	Every    duration `toml:"every"`
	Zipf     *float64 `toml:"zipf"`
	Keep     bool     `toml:"keep"`
	Priority int      `toml:"priority"`
	Group    string   `toml:"group"`
}

type faultSpec struct {
	Kind    string    `toml:"kind"`
	Sites   string    `toml:"sites"`
	Link    []string  `toml:"link"`
	At      duration  `toml:"at"`
	For     *duration `toml:"for"`
	Forever bool      `toml:"forever"`
	Count   *int      `toml:"count"`
	Within  duration  `toml:"within"`
	Rate    *rate     `toml:"rate"`
	Down    *float64  `toml:"down"`
	Outage  *duration `toml:"outage"`
}

// Quantities are written with their units. A duration and a rate are structs so that the TOML decoder refuses a bare
// number, which might be read in a unit that its author did not mean.
type (
	duration = units.Period
	rate     struct{ bytes float64 } // bytes a second
	size     int64                   // bytes
)

func (r *rate) UnmarshalText(text []byte) (err error) {
	r.bytes, err = units.ParseRate(string(text))
	return err
}

func (s *size) UnmarshalText(text []byte) error {
	value, err := units.ParseSize(strings.ReplaceAll(string(text), "_", ""))
	*s = size(value)
	return err
}

// valueOr returns the value of an optional key, or the default if the key was not given.
func valueOr[T any](p *T, otherwise T) T {
	if p == nil {
		return otherwise
	}
	return *p
}

// durationOr is valueOr for a duration.
func durationOr(p *duration, otherwise time.Duration) time.Duration {
	if p == nil {
		return otherwise
	}
	return p.Duration
}
