// Package policy answers two questions about a mesh, offline: on which sites would a rule place a dataset, and may a
// site delete its copy?
//
// A [Rule] asks for a number of copies at sites that an expression chooses. Describe the mesh as a slice of [Site]
// values, and call [Place] or [CanDelete]. [ParseSites] tries a site expression by itself. The package does no I/O and
// reads no clock, so it suits planning: what would happen with one more rule, or one site fewer?
//
// # Where the decisions live
//
// This package makes no decisions of its own. It converts its arguments and calls internal/decide, which is the code
// that every node runs, so the same facts give the same answers. That package also decides who may publish and read,
// and which copies are evicted.
//
// A running node knows more facts than a Site can state: sites that are offline or failing, copies of only a part of a
// dataset, and files that another dataset uses too. To ask a real mesh, use package node's Node.PlanRule, or
// "ferry rule add --dry-run".
package policy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/internal/decide"
)

// A Rule asks for copies of a dataset. Its fields mean the same as the flags of "ferry rule add".
type Rule struct {
	// Name identifies the rule in errors, and may be empty.
	Name string
	// Copies is the number of independent copies, from 1 to 1,000.
	Copies int
	// On is a site expression that chooses the sites whose copies count. See [ParseSites].
	On string
	// Spread, if set, names a tag. No two copies may be at sites with the same value of that tag,
	// and a site without the tag does not count.
	Spread string
	// Tape counts copies on tape in place of copies on disk.
	Tape bool
}

// prepare checks the rule, and converts it to the form that nodes use.
func (r Rule) prepare() (decide.Rule, error) {
	// The grace period matters only for sites that are offline or failing, and no Site is.
	const anHour = 3600 * 1000

	rule := decide.Rule{
		ID:      decide.RuleID(cmp.Or(r.Name, "(unnamed)")),
		Pattern: "*",
		Copies:  r.Copies,
		On:      strings.TrimSpace(r.On),
		Spread:  r.Spread,
		Tape:    r.Tape,
		Grace:   anHour,
	}
	if err := rule.Prepare(); err != nil {
		return decide.Rule{}, fmt.Errorf("rule %s: %w", rule.ID, err)
	}
	return rule, nil
}
