package decide

import (
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
)

// maxNamed is how many sites an explanation names before it says "and N more".
const maxNamed = 6

// A RuleState says how far a rule is satisfied.
type RuleState string

// The states, from best to worst.
const (
	// RuleOK means that sites have just reported all the copies that the rule asks for.
	RuleOK RuleState = "ok"
	// RuleReplicating means that the rule will be satisfied without anyone's help.
	RuleReplicating RuleState = "replicating"
	// RuleStuck means that the rule will not be satisfied until something changes.
	RuleStuck RuleState = "stuck"
)

// State returns the rule's state for one version of the dataset, with an explanation for a person. If the state is ok,
// the explanation only mentions copies that count as one, and is usually empty.
func (p *Placement) State(version catalog.Version) (RuleState, string) {
	if len(p.Lacking()) > 0 {
		return RuleStuck, p.describeShortage()
	}

	var troubles, notes []string
	waits := p.Uncompared()
	for _, c := range p.Sites {
		share := p.Shares[c.Subject]
		m := c.On(p.Rule)
		switch {
		case len(share) == 0:
			if note := p.sharingNote(c); note != "" {
				notes = append(notes, note)
			}
		case c.Absence != "":
			seconds := (p.Rule.Grace - c.Away + 999) / 1000
			waits = append(waits, fmt.Sprintf("%s %s, and another site takes over in %ds", c.Name, c.Absence, seconds))
		case isSubset(share, m.Has) && c.Version == version:
			// The site has its whole share.
		case c.Trouble != "":
			troubles = append(troubles, c.Name+": "+c.Trouble)
		case c.Version != version:
			waits = append(waits, c.Name+" knows another version")
		case !isSubset(share, m.Assigned):
			waits = append(waits, c.Name+" is about to accept its assignment")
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

// describeShortage says how many whole copies could be placed, and why each site cannot take more.
// Some shards must be lacking.
func (p *Placement) describeShortage() string {
	placed := 0
	for isSubset(Whole(), p.layers[placed]) {
		placed++
	}

	var reasons []string
	if len(p.Sites) < p.Rule.Copies {
		reasons = append(reasons, "the rule covers only "+units.Count(int64(len(p.Sites)), "site"))
	}
	for _, c := range p.Sites {
		if !isSubset(Whole(), p.Shares[c.Subject]) {
			reasons = append(reasons, p.whyNoWholeCopy(c))
		}
	}
	return fmt.Sprintf("there is a place for %d of %s: %s", placed, countCopies(p.Rule.Copies), joinReasons(reasons))
}

// whyNoWholeCopy explains why a site was not assigned a whole copy, although the rule is short of copies.
func (p *Placement) whyNoWholeCopy(c Candidate) string {
	if why := p.whyUnable(c); why != "" {
		return c.Name + " " + why
	}

	if len(p.needed(c)) == 0 {
		if note := p.sharingNote(c); note != "" {
			return note
		}
		if p.Rule.Spread != "" {
			return fmt.Sprintf("%s has the same %s as another", c.Name, p.Rule.Spread)
		}
	}
	return fmt.Sprintf("%s has room for %s of %s", c.Name, units.Size(c.Capacity), units.Size(p.sizeOf(Whole())))
}

// joinReasons joins the first maxNamed reasons into one line, and counts the rest.
func joinReasons(reasons []string) string {
	if more := len(reasons) - maxNamed; more > 0 {
		reasons = append(reasons[:maxNamed], fmt.Sprintf("and %d more", more))
	}
	return strings.Join(reasons, "; ")
}
