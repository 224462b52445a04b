// Package link manages a site's side of its links to other members: whether each link takes work, how fast it may
// go, how groups share it, and what it has been measured to carry.
//
// The [Table] has the stored settings, and a [Link] for each member. A link has two values of [Direction], in and out.
// One more Link stands for all the site's links together, and enforces the site's overall limits.
//
// A transfer, described by a [Work], moves its data in spans: batched requests. While choosing a route, it asks each
// direction what to expect with [Direction.Quote]. For each span it then calls [Direction.Reserve] to get a
// [Reservation], waits for the reservation to admit the bytes, reports them with [Reservation.Moved], and ends with
// [Reservation.Release].
//
// Inside each Direction, a limiter decides whose bytes go next, and a capacityProbe keeps the groups' shares from
// leaving the link idle.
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
	// MinLimit is the lowest rate limit, in bytes a second. Each lane must send a few bytes now and then to show that
	// it is alive, and a lower limit would not cover those.
	MinLimit = 10e3

	MinTCPBuffer = 4 << 10
	MaxTCPBuffer = 1 << 30
)

// A State says which transfers one direction of a link accepts.
type State string

// The states.
const (
	// Active accepts all transfers.
	Active State = "active"
	// Drain finishes the transfers that were accepted before it was set, and refuses new transfers.
	Drain State = "drain"
	// Inactive is a pause. Nothing moves, but transfers may wait for the link.
	Inactive State = "inactive"
	// Stopped moves nothing, and transfers should not wait for the link.
	Stopped State = "stopped"
	// Halted is never set by hand. It follows repeated failures, and ends when a probe succeeds.
	Halted State = "halted"
)

// Others is the key in Rules.Shares whose weight applies to each group that is not listed.
const Others = "*"

// Rules are the settings in force for one direction of a link, with the defaults filled in.
type Rules struct {
	State State
	// Since is when State was set.
	Since time.Time
	// Limit is the highest rate, in bytes a second. Zero means no limit.
	Limit float64
	// Cost is added to the estimated time of a route that uses the link, to make the route less attractive.
	Cost time.Duration
	// Lanes is the most lanes for each transfer, and Concurrency is the most transfers at once.
	// Zero leaves the number to be tuned automatically.
	Lanes, Concurrency int
	// TCPBuffer is the size of each lane's socket buffer in bytes. Zero leaves it to the kernel.
	TCPBuffer int
	// Shares has the weights by which groups divide the link. If it is empty, the link is not divided among groups.
	Shares map[string]int
	// OwnFirst ranks the site's own pulls above the transfers that it relays for others.
	OwnFirst bool
}

// Settings are the parts of Rules that an operator has set for one direction. A nil field follows the default.
type Settings struct {
	State       *State         `cbor:"1,keyasint,omitempty"`
	Since       int64          `cbor:"2,keyasint,omitempty"` // when State was set, in Unix milliseconds
	Limit       *float64       `cbor:"3,keyasint,omitempty"`
	Cost        *time.Duration `cbor:"4,keyasint,omitempty"`
	Lanes       *int           `cbor:"5,keyasint,omitempty"`
	Concurrency *int           `cbor:"6,keyasint,omitempty"`
	TCPBuffer   *int           `cbor:"7,keyasint,omitempty"`
	Shares      map[string]int `cbor:"8,keyasint,omitempty"`
}

// Check returns an error if a value is invalid or outside its limits.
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
		return errkind.Invalid("lanes must be from 1 to the limit of %d, or 0 to tune it automatically", MaxLanes)
	case r.TCPBuffer != 0 && (r.TCPBuffer < MinTCPBuffer || r.TCPBuffer > MaxTCPBuffer):
		return errkind.Invalid("a TCP buffer must be from 4 KiB to the limit of 1 GiB, or 0 to leave it to the kernel")
	}

	if err := CheckLimit(r.Limit); err != nil {
		return err
	}
	if err := CheckConcurrency(r.Concurrency); err != nil {
		return err
	}
	return checkShares(s.Shares)
}

// CheckLimit checks a rate limit in bytes a second.
func CheckLimit(limit float64) error {
	if limit == 0 || limit >= MinLimit {
		return nil
	}
	return errkind.Invalid("a rate limit must be at least 10 kB/s, or 0 for none; to pause a link, set it to inactive")
}

// CheckConcurrency checks a setting for the most transfers at once.
func CheckConcurrency(n int) error {
	if n >= 0 && n <= MaxConcurrency {
		return nil
	}
	return errkind.Invalid("concurrency must be from 1 to the limit of %d, or 0 to tune it automatically",
		MaxConcurrency)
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
			return errkind.Invalid("the share of %s must be from 1 to the limit of %d, or 0 to remove it",
				group, MaxWeight)
		}
	}
	return nil
}

// Amend returns the settings with the non-nil fields of change applied. A share whose new weight is zero is removed.
// If the state changes, now is recorded as the time of the change.
func (s Settings) Amend(change Settings, now time.Time) Settings {
	if change.State != nil && (s.State == nil || *s.State != *change.State) {
		s.State = change.State
		s.Since = now.UnixMilli()
	}
	s.Limit = cmp.Or(change.Limit, s.Limit)
	s.Cost = cmp.Or(change.Cost, s.Cost)
	s.Lanes = cmp.Or(change.Lanes, s.Lanes)
	s.Concurrency = cmp.Or(change.Concurrency, s.Concurrency)
	s.TCPBuffer = cmp.Or(change.TCPBuffer, s.TCPBuffer)

	shares := map[string]int{}
	maps.Copy(shares, s.Shares)
	maps.Copy(shares, change.Shares)
	maps.DeleteFunc(shares, func(_ string, weight int) bool { return weight == 0 })
	s.Shares = shares
	return s
}

// applyTo returns r with the fields that are set in s replaced.
func (s Settings) applyTo(r Rules) Rules {
	if s.State != nil {
		r.State = *s.State
		// Rounding up lets a drain finish a transfer that was accepted earlier in the same millisecond.
		r.Since = time.UnixMilli(s.Since + 1)
	}
	override(&r.Limit, s.Limit)
	override(&r.Cost, s.Cost)
	override(&r.Lanes, s.Lanes)
	override(&r.Concurrency, s.Concurrency)
	override(&r.TCPBuffer, s.TCPBuffer)
	if len(s.Shares) > 0 {
		r.Shares = s.Shares
	}
	return r
}

// override stores a setting in field, unless the setting is nil.
func override[T any](field, setting *T) {
	if setting != nil {
		*field = *setting
	}
}

// A Config has everything that an operator has set for one link, or as the default for all links.
type Config struct {
	// Clear makes lanes unencrypted, if the other site has set Clear too.
	Clear *bool    `cbor:"1,keyasint,omitempty"`
	In    Settings `cbor:"3,keyasint"`
	Out   Settings `cbor:"4,keyasint"`
}
