package decide

import (
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
)

// maxNamed is how many sites a reason names.
const maxNamed = 6

// A RuleState is where a rule stands.
type RuleState string

// The states, from best to worst.
const (
	// RuleOK has all its copies, at sites that have just said so.
	RuleOK RuleState = "ok"
	// RuleReplicating gets there by itself, and RuleStuck does not until something changes.
	RuleReplicating RuleState = "replicating"
	RuleStuck       RuleState = "stuck"
)

// State says where a rule stands for a dataset at a version, and why. For a rule that is ok, the words only name
// the copies that count as one.
func (p *Placement) State(version catalog.Version) (RuleState, string) {
	if len(p.Lacking()) > 0 {
		return RuleStuck, p.describeShortage()
	}
	var troubles, notes []string
	waits := p.Uncompared()
	for _, c := range p.Sites {
		switch share, m := p.Shares[c.Subject], c.On(p.Rule); {
		case len(share) == 0:
			if note := p.sharingNote(c); note != "" {
				notes = append(notes, note)
			}
		case c.Absence != "":
			waits = append(waits, fmt.Sprintf("%s %s, and another site takes over in %ds", c.Name, c.Absence, (p.Rule.Grace-c.Away+999)/1000))
		case isSubset(share, m.Has) && c.Version == version:
		case c.Trouble != "":
			troubles = append(troubles, c.Name+": "+c.Trouble)
		case c.Version != version:
			waits = append(waits, c.Name+" knows another version")
		case !isSubset(share, m.Assigned):
			waits = append(waits, c.Name+" is about to take it up")
		case p.Rule.Tape && isSubset(share, c.Disk.Has.Union(m.Has)):
			waits = append(waits, c.Name+" waits for its archive")
		default:
			waits = append(waits, c.Name+" is fetching it")
		}
	}
	switch {
	case len(troubles) > 0:
		return RuleStuck, joinReasons(append(troubles, waits...))
	case len(waits) > 0:
		return RuleReplicating, joinReasons(append(waits, notes...))
	default:
		return RuleOK, joinReasons(notes)
	}
}

func (p *Placement) describeShortage() string {
	placed := 0
	for isSubset(Whole(), p.layers[placed]) {
		placed++
	}
	var reasons []string
	for _, c := range p.Sites {
		switch why := p.whyUnable(c); {
		case isSubset(Whole(), p.Shares[c.Subject]):
		case why != "":
			reasons = append(reasons, c.Name+" "+why)
		case len(p.needed(c)) == 0 && p.sharingNote(c) != "":
			reasons = append(reasons, p.sharingNote(c))
		case len(p.needed(c)) == 0 && p.Rule.Spread != "":
			reasons = append(reasons, fmt.Sprintf("%s has the same %s as another", c.Name, p.Rule.Spread))
		default:
			reasons = append(reasons, fmt.Sprintf("%s has room for %s of %s", c.Name, units.Size(c.Capacity), units.Size(p.sizeOf(Whole()))))
		}
	}
	if len(p.Sites) < p.Rule.Copies {
		reasons = append([]string{"the rule covers only " + units.Count(int64(len(p.Sites)), "site")}, reasons...)
	}
	return fmt.Sprintf("there is a place for %d of %s: %s", placed, countCopies(p.Rule.Copies), joinReasons(reasons))
}

func joinReasons(reasons []string) string {
	if more := len(reasons) - maxNamed; more > 0 {
		reasons = append(reasons[:maxNamed], fmt.Sprintf("and %d more", more))
	}
	return strings.Join(reasons, "; ")
}
