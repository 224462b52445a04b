// Package link manages a site's side of its links: their states, limits and shares, and what they
// have been measured to carry.
package link

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Limits on settings.
const (
	MaxLanes       = 64
	MaxConcurrency = 256
	MaxCost        = 365 * 24 * time.Hour
	MaxWeight      = 1_000_000
	// A lane must show life now and then, which a lower limit would not pay for.
	MinLimit = 10e3

	MinTCPBuffer = 4 << 10
	MaxTCPBuffer = 1 << 30
)

// A State says what work one direction of a link takes.
type State string

// The states.
const (
	Active State = "active"
	// Drain finishes the work that was accepted before it began.
	Drain State = "drain"
	// Inactive starts nothing, and work may wait for it.
	Inactive State = "inactive"
	// Stopped starts nothing, and is not worth waiting for.
	Stopped State = "stopped"
	// Halted is never set by hand. It follows repeated failures, and ends when a probe succeeds.
	Halted State = "halted"
)

// Others stands, among shares, for each group that is not named.
const Others = "*"

// Rules govern one direction of a link. In each number, zero is no limit, or one found by trial.
type Rules struct {
	State State
	Since time.Time // of the state
	// Limit is in bytes a second.
	Limit float64
	Cost  time.Duration
	// Lanes is for each transfer, and Concurrency counts transfers.
	Lanes, Concurrency, TCPBuffer int
	// Shares are the weights of groups. With none, groups are not told apart.
	Shares map[string]int
	// OwnFirst ranks the site's own pulls above what it relays.
	OwnFirst bool
}

// Settings are the rules that have been set. What is nil follows the default.
type Settings struct {
	State       *State         `cbor:"1,keyasint,omitempty"`
	Since       int64          `cbor:"2,keyasint,omitempty"` // Unix milliseconds
	Limit       *float64       `cbor:"3,keyasint,omitempty"`
	Cost        *time.Duration `cbor:"4,keyasint,omitempty"`
	Lanes       *int           `cbor:"5,keyasint,omitempty"`
	Concurrency *int           `cbor:"6,keyasint,omitempty"`
	TCPBuffer   *int           `cbor:"7,keyasint,omitempty"`
	Shares      map[string]int `cbor:"8,keyasint,omitempty"`
}

// Check checks the values.
func (s Settings) Check() error {
	r := s.applyTo(Rules{State: Active})
	switch {
	case r.State == Halted:
		return errkind.Invalid("a link is halted only by its own failures; to close it, set it to stopped")
	case !slices.Contains([]State{Active, Drain, Inactive, Stopped}, r.State):
		return errkind.Invalid("state %q is not active, drain, inactive or stopped", r.State)
	case r.Cost < 0 || r.Cost > MaxCost:
		return errkind.Invalid("a cost must be from 0 to the limit of %.0f seconds", MaxCost.Seconds())
	case r.Lanes < 0 || r.Lanes > MaxLanes:
		return errkind.Invalid("lanes must be from 1 to the limit of %d, or 0 to have it found", MaxLanes)
	case r.TCPBuffer != 0 && (r.TCPBuffer < MinTCPBuffer || r.TCPBuffer > MaxTCPBuffer):
		return errkind.Invalid("a TCP buffer must be from 4 KiB to the limit of 1 GiB, or 0 to leave it to the kernel")
	}
	return cmp.Or(CheckLimit(r.Limit), CheckConcurrency(r.Concurrency), checkShares(s.Shares))
}

// CheckLimit checks a rate limit.
func CheckLimit(limit float64) error {
	if limit == 0 || limit >= MinLimit {
		return nil
	}
	return errkind.Invalid("a rate limit must be at least 10 kB/s, or 0 for none; to pause a link, set it to inactive")
}

// CheckConcurrency checks a number of transfers at once.
func CheckConcurrency(n int) error {
	if n >= 0 && n <= MaxConcurrency {
		return nil
	}
	return errkind.Invalid("concurrency must be from 1 to the limit of %d, or 0 to have it found", MaxConcurrency)
}

func checkShares(shares map[string]int) error {
	if len(shares) > trust.MaxGroups {
		return errkind.Invalid("%d shares are over the limit of %d", len(shares), trust.MaxGroups)
	}
	for group, weight := range shares {
		if err := trust.CheckName("group name", group); err != nil && group != Others {
			return err
		}
		if weight < 0 || weight > MaxWeight {
			return errkind.Invalid("the share of %s must be from 1 to the limit of %d, or 0 to remove it", group, MaxWeight)
		}
	}
	return nil
}

// Amend returns the settings with a change made at a time. A share of zero is removed.
func (s Settings) Amend(change Settings, now time.Time) Settings {
	if change.State != nil && (s.State == nil || *s.State != *change.State) {
		s.State, s.Since = change.State, now.UnixMilli()
	}
	s.Limit, s.Cost, s.Lanes = cmp.Or(change.Limit, s.Limit), cmp.Or(change.Cost, s.Cost), cmp.Or(change.Lanes, s.Lanes)
	s.Concurrency, s.TCPBuffer = cmp.Or(change.Concurrency, s.Concurrency), cmp.Or(change.TCPBuffer, s.TCPBuffer)
	shares := map[string]int{}
	maps.Copy(shares, s.Shares)
	maps.Copy(shares, change.Shares)
	maps.DeleteFunc(shares, func(_ string, weight int) bool { return weight == 0 })
	s.Shares = shares
	return s
}

func (s Settings) applyTo(r Rules) Rules {
	if s.State != nil {
		r.State, r.Since = *s.State, time.UnixMilli(s.Since+1)
	}
	r.Limit, r.Cost, r.Lanes = *cmp.Or(s.Limit, &r.Limit), *cmp.Or(s.Cost, &r.Cost), *cmp.Or(s.Lanes, &r.Lanes)
	r.Concurrency, r.TCPBuffer = *cmp.Or(s.Concurrency, &r.Concurrency), *cmp.Or(s.TCPBuffer, &r.TCPBuffer)
	if len(s.Shares) > 0 {
		r.Shares = s.Shares
	}
	return r
}

// A Config is all that has been set for one link, or as the default for all.
type Config struct {
	// Clear drops encryption from lanes, if the other site has set it too.
	Clear *bool    `cbor:"1,keyasint,omitempty"`
	In    Settings `cbor:"3,keyasint"`
	Out   Settings `cbor:"4,keyasint"`
}
