package decide

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Limits on a rule. Times are in milliseconds.
const (
	maxCopies, maxSiteExprBytes = 1000, 4096
	minGrace, maxGrace          = 1000, 365 * 24 * 3600 * 1000
	// MaxPriority bounds that of a rule, a job or a subscription, either way.
	MaxPriority = 1000
)

const rulePrefix = "r-"

// A RuleID names a rule at every site.
type RuleID string

// IsRuleID tells the name of a rule from that of a job or a dataset.
func IsRuleID(text string) bool {
	return strings.HasPrefix(text, rulePrefix) && !strings.Contains(text, ":")
}

// A Rule asks for copies of the datasets that match it, present and future.
type Rule struct {
	ID      RuleID          `cbor:"-"`
	Author  peer.ID         `cbor:"-"`
	Pattern catalog.Pattern `cbor:"1,keyasint"`
	Copies  int             `cbor:"2,keyasint,omitempty"`
	// On is a site expression. No two copies are at sites with the same value of the tag Spread.
	On     string `cbor:"3,keyasint,omitempty"`
	Spread string `cbor:"4,keyasint,omitempty"`
	// Tape counts the copies that an archive has confirmed, in place of those on disk.
	Tape     bool `cbor:"5,keyasint,omitempty"`
	Priority int  `cbor:"6,keyasint,omitempty"`
	// Grace is how long a holder may be away, in milliseconds. Expires is in Unix milliseconds, or zero for never.
	Grace   int64 `cbor:"7,keyasint,omitempty"`
	Expires int64 `cbor:"8,keyasint,omitempty"`
	// Ends, if set, makes this only the removal of that rule, which must have the same pattern.
	Ends RuleID `cbor:"9,keyasint,omitempty"`

	sites siteexpr.Expr
}

// ReadRule checks and decodes a record.
func ReadRule(r record.Record) (Rule, error) {
	rule, err := wire.Decode[Rule](r.Payload)
	rule.ID, rule.Author = RuleID(rulePrefix+r.ID.String()[:12]), r.Author
	if err == nil && r.Topic != record.Rules {
		err = errkind.Invalid("a rule is filed under scope %q", r.Scope)
	}
	return rule, cmp.Or(err, rule.Prepare())
}

// Prepare checks a rule, and makes it ready for use.
func (r *Rule) Prepare() (err error) {
	if _, err = catalog.ParsePattern(string(r.Pattern)); err != nil || r.Ends != "" {
		return err
	}
	switch {
	case r.Copies < 1 || r.Copies > maxCopies:
		return errkind.Invalid("a rule must ask for from 1 copy to the limit of %d", maxCopies)
	case r.Grace < minGrace || r.Grace > maxGrace:
		return errkind.Invalid("a grace time must be from a second to the limit of a year")
	case len(r.On) > maxSiteExprBytes:
		return errkind.Invalid("a rule's site expression of %d bytes is over the limit of %d", len(r.On), maxSiteExprBytes)
	case r.Spread != "":
		err = trust.CheckName("tag name", r.Spread)
	}
	if err = cmp.Or(err, CheckPriority(r.Priority)); err == nil {
		r.sites, err = siteexpr.Parse(r.On, func(string) error { return nil })
	}
	return err
}

// CheckPriority holds one to its limits.
func CheckPriority(priority int) error {
	if priority < -MaxPriority || priority > MaxPriority {
		return errkind.Invalid("priority %d is outside the limits of -%d and %d", priority, MaxPriority, MaxPriority)
	}
	return nil
}

// Expired reports whether a rule's lifetime is over at a time in Unix milliseconds.
func (r Rule) Expired(now int64) bool { return r.Expires != 0 && now >= r.Expires }

// Covers reports whether a member's copies can count for the rule.
func (r Rule) Covers(m trust.Member) bool {
	_, tagged := m.Tags[r.Spread]
	return m.Holds() && !m.Revoked && (tagged || r.Spread == "") && r.sites(m.Name, m.Tags)
}

// spreadGroup returns what no two of the rule's copies may share.
func (r Rule) spreadGroup(m trust.Member) string {
	if r.Spread == "" {
		return string(m.Subject)
	}
	return m.Tags[r.Spread]
}

// Describe says what the rule asks for.
func (r Rule) Describe() string {
	words := countCopies(r.Copies)
	if r.Tape {
		words += " on tape"
	}
	words += " at " + r.On
	if r.Spread != "" {
		words += ", one for each " + r.Spread
	}
	return words
}

func countCopies(n int) string {
	if n == 1 {
		return "1 copy"
	}
	return fmt.Sprint(n, " copies")
}
