// Package scenario reads what a researcher wants simulated, and turns it and a seed into a plan in
// which nothing is left to chance.
package scenario

import (
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// version is that of the file format. docs/simulation.md explains each key.
const version = 1

type spec struct {
	Version  int      `toml:"version"`
	Name     string   `toml:"name"`
	Seed     int64    `toml:"seed"`
	Data     string   `toml:"data"`
	Stop     duration `toml:"stop"`
	Patience duration `toml:"patience"`
	Idle     duration `toml:"idle"`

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

func defaults() spec {
	return spec{
		Seed: 1, Data: "sizes", Patience: duration{Duration: 30 * time.Minute},
		Topology: topologySpec{Degree: 4, Rate: rate{10e9 / 8}, Latency: duration{Duration: 10 * time.Millisecond}, Firewall: "none", Window: 3 << 20, MTU: 1500},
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
	Site     string   `toml:"site"`
	Dataset  string   `toml:"dataset"`
	Datasets *int     `toml:"datasets"`
	Apart    duration `toml:"apart"`
	At       duration `toml:"at"`
	Every    duration `toml:"every"`
	Files    *int     `toml:"files"`
	Size     *sizes   `toml:"size"`
	Index    string   `toml:"index"`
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

// Quantities are written with their units. Being structs, the first two take no bare number, which
// would be read in some unit that its writer did not mean.
type (
	duration = units.Period
	rate     struct{ bytes float64 } // a second
	size     int64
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

// or returns what p points to, or a default.
func or[T any](p *T, otherwise T) T {
	if p == nil {
		return otherwise
	}
	return *p
}
