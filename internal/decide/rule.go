package decide

import (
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

// Limits on a rule.
const (
	maxCopies        = 1000
	maxSiteExprBytes = 4096
	// The grace period is in milliseconds, from a second to a year.
	minGrace = 1000
	maxGrace = 365 * 24 * 3600 * 1000
	// MaxPriority is the highest priority of a rule, a job or a subscription. Its negative is the lowest.
	MaxPriority = 1000
)

const rulePrefix = "r-"

// A RuleID names a rule. It comes from the hash of the rule's record, and so is the same at every site.
type RuleID string

// IsRuleID reports whether text is meant as the ID of a rule, and not of a job or a dataset.
func IsRuleID(text string) bool {
	return strings.HasPrefix(text, rulePrefix) && !strings.Contains(text, ":")
}

// A Rule asks for copies of every present and future dataset that matches its pattern. It is the payload of a signed
// record. A Rule that does not come from [ReadRule] must pass [Rule.Prepare] before it is used.
type Rule struct {
	// ID and Author come from the record that carries the rule.
	ID      RuleID          `cbor:"-"`
	Author  peer.ID         `cbor:"-"`
	Pattern catalog.Pattern `cbor:"1,keyasint"`
	Copies  int             `cbor:"2,keyasint,omitempty"`
	// On is a site expression that chooses the sites whose copies count.
	On string `cbor:"3,keyasint,omitempty"`
	// Spread, if set, names a tag. No two copies may be at sites with the same value of that tag.
	Spread string `cbor:"4,keyasint,omitempty"`
	// Tape counts the copies that an archive has confirmed, in place of the copies on disk.
	Tape bool `cbor:"5,keyasint,omitempty"`
	// Priority is the priority of the transfers that the rule causes.
	Priority int `cbor:"6,keyasint,omitempty"`
	// Grace is how many milliseconds a holder may be offline or failing before another site takes over.
	Grace int64 `cbor:"7,keyasint,omitempty"`
	// Expires is when the rule ends, in Unix milliseconds. Zero means never.
	Expires int64 `cbor:"8,keyasint,omitempty"`
	// Ends, if set, makes this record the removal of another rule, which must have the same pattern.
	Ends RuleID `cbor:"9,keyasint,omitempty"`

	sites siteexpr.Expr // On, parsed by Prepare
}

// ReadRule decodes and checks the rule in a record.
func ReadRule(r record.Record) (Rule, error) {
	rule, err := wire.Decode[Rule](r.Payload)
	rule.ID = RuleID(rulePrefix + r.ID.String()[:12])
	rule.Author = r.Author
	if err != nil {
		return rule, err
	}
	if r.Topic != record.Rules {
		return rule, errkind.Invalid("a rule is filed under scope %q", r.Scope)
	}

	err = rule.Prepare()
	return rule, err
}

// Prepare checks a rule, and parses its site expression.
func (r *Rule) Prepare() error {
	if _, err := catalog.ParsePattern(string(r.Pattern)); err != nil {
		return err
	}
	if r.Ends != "" {
		return nil // A removal has only a pattern.
	}

	switch {
	case r.Copies < 1 || r.Copies > maxCopies:
		return errkind.Invalid("a rule must ask for from 1 copy to the limit of %d", maxCopies)
	case r.Grace < minGrace || r.Grace > maxGrace:
		return errkind.Invalid("a grace time must be from a second to the limit of a year")
	case len(r.On) > maxSiteExprBytes:
		return errkind.Invalid("a rule's site expression of %d bytes is over the limit of %d",
			len(r.On), maxSiteExprBytes)
	}
	if r.Spread != "" {
		if err := trust.CheckName("tag name", r.Spread); err != nil {
			return err
		}
	}
	if err := CheckPriority(r.Priority); err != nil {
		return err
	}

	var err error
	r.sites, err = siteexpr.Parse(r.On, siteexpr.AnyWord)
	return err
}

// CheckPriority returns an error if a priority is outside its limits.
func CheckPriority(priority int) error {
	if priority < -MaxPriority || priority > MaxPriority {
		return errkind.Invalid("priority %d is outside the limits of -%d and %d", priority, MaxPriority, MaxPriority)
	}
	return nil
}

// Expired reports whether the rule has ended at the given time, which is in Unix milliseconds.
func (r Rule) Expired(now int64) bool { return r.Expires != 0 && now >= r.Expires }

// Covers reports whether a member's copies can count for the rule.
func (r Rule) Covers(m trust.Member) bool {
	_, tagged := m.Tags[r.Spread]
	return m.IsSite() && !m.Revoked && (tagged || r.Spread == "") && r.sites(m.Name, m.Tags)
}

// spreadGroup returns the group that a site belongs to for this rule. Each group can hold only one of the rule's
// copies. Without Spread, each site is a group by itself.
func (r Rule) spreadGroup(m trust.Member) string {
	if r.Spread == "" {
		return string(m.Subject)
	}
	return m.Tags[r.Spread]
}

// Describe puts the rule's demand into words, such as "2 copies at tier=1, one for each country".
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
