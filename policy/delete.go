package policy

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// The reasons for which [CanDelete] refuses. Test for them with errors.Is.
var (
	// ErrLastCopy means that no checked copy would remain.
	ErrLastCopy = decide.ErrLastCopy
	// ErrRule means that a rule would be left with too few copies.
	ErrRule = decide.ErrRule
	// ErrUnproven means that copies would remain, but none is proven and fewer than two on disk are checked.
	ErrUnproven = decide.ErrUnproven
)

// CanDelete returns nil if the named site may delete its copy of a dataset from disk, as "ferry drop" would.
// The rules are those that apply to the dataset, and sites must include the deleting site.
//
// Only copies that are at least [Checked] count, and a copy on the deleting site's own Storage does not. Each rule for
// disk that covers the site must be satisfied without the site. If the site is assigned a copy on tape that it has not
// written yet, its rules for tape must be satisfied too. Finally, one remaining copy must be [Proven], unless two
// independent copies on disk are checked.
//
// A real deletion gathers its evidence afresh, so a nil result here is a forecast and not a permission.
func CanDelete(site string, rules []Rule, sites []Site) error {
	if err := checkSites(sites); err != nil {
		return err
	}
	i := slices.IndexFunc(sites, func(s Site) bool { return s.Name == site })
	if i < 0 {
		return errkind.Invalid("the deleting site %q is not among the sites", site)
	}
	deleter := sites[i]

	deletion := decide.Deletion{Site: deleter.member()}
	owesTapeCopy := deleter.Tape.Assigned && deleter.Tape.Evidence == NoCopy
	for _, rule := range rules {
		prepared, err := rule.prepare()
		if err != nil {
			return err
		}
		deletion.Rules = append(deletion.Rules, prepared)
		if owesTapeCopy && rule.Tape && prepared.Covers(deletion.Site) {
			deletion.Awaited = append(deletion.Awaited, prepared)
		}
	}

	keepers := make([]decide.Keeper, len(sites))
	for j, s := range sites {
		keepers[j] = decide.Keeper{Member: s.member(), Disk: s.held(sites, false), Tape: s.held(sites, true)}
	}
	keepers[i].Disk = decide.Held{} // This is the copy that would be deleted.
	return deletion.Check(keepers)
}

// held converts the site's copy on one medium to the form that a deletion judges.
func (s Site) held(sites []Site, tape bool) decide.Held {
	held := decide.Held{Evidence: evidenceLevels[s.copyOn(tape).Evidence]}
	for _, other := range s.sharers(sites, tape) {
		held.SameAs = append(held.SameAs, other.id())
	}
	return held
}
