package decide

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/trust"
)

// The refusals of [Deletion.Check].
var (
	// ErrLastCopy refuses to delete a file of which no other copy is known.
	ErrLastCopy = errors.New("no other site vouches for it")
	// ErrUnproven refuses to delete a file whose one remaining copy has not been read in full.
	ErrUnproven = errors.New("the one copy that would remain has not been proven")
	// ErrRule refuses to delete a file that a rule needs. The rule's ID and needs follow its one word.
	ErrRule = errors.New("rule")
	// ErrInUse refuses to delete a file that another dataset at the site counts as its copy.
	ErrInUse = errors.New("the same file is this site's copy of another dataset")
)

// Evidence says how much is known of a copy. Each level includes the levels before it.
type Evidence uint8

// The levels of evidence.
const (
	// NoCopy means that there is no copy, or that it has failed a check.
	NoCopy Evidence = iota
	// Claimed means that the site's database has the copy.
	Claimed
	// Checked means that the site has just opened the file and read samples, or that its archive has just confirmed it.
	Checked
	// Proven means that every byte has just been hashed. A copy on tape is proven if it has been read back since it
	// was written, or matches a checksum that the archive computed.
	Proven
)

// A Keeper is a site that has promised to keep its copies of some files.
type Keeper struct {
	trust.Member
	Disk, Tape Held
	// FirstRelease is set for a site that can neither probe for shared storage nor prove its tape.
	FirstRelease bool
}

// Held describes a keeper's copy on one medium.
type Held struct {
	Evidence Evidence
	// SameAs has the sites whose copies are not known to be apart from this one. They all count as one copy.
	SameAs []peer.ID
}

// On returns the keeper's copy on tape or on disk.
func (k Keeper) On(tape bool) Held {
	if tape {
		return k.Tape
	}
	return k.Disk
}

// A Deletion is a site's wish to delete some files from its disk. Every deletion of data passes its Check.
type Deletion struct {
	Site trust.Member
	// Rules are those in force for the dataset. A rule that counts the site's disk must hold without it.
	Rules []Rule
	// Awaited are the rules that must hold too, whether or not they count the site's disk.
	Awaited []Rule
	// UsedBy has the other datasets that count the same physical files as their copies at this site.
	UsedBy []catalog.Name
	// OwnerConsents is set if an owner of the dataset has knowingly replaced, withdrawn or destroyed the files.
	OwnerConsents bool
}

// Check returns nil if the files may go, given who keeps them. The site itself is a keeper if its tape has the files.
func (d Deletion) Check(keepers []Keeper) error {
	if len(d.UsedBy) > 0 {
		return fmt.Errorf("%w, %s", ErrInUse, d.UsedBy[0])
	}
	if d.OwnerConsents {
		return nil
	}

	if len(d.remainingCopies(keepers, false))+len(d.remainingCopies(keepers, true)) == 0 {
		return ErrLastCopy
	}
	if err := d.checkRules(keepers); err != nil {
		return err
	}
	if !d.Secured(keepers) {
		return ErrUnproven
	}
	return nil
}

// CouldPass is Check as it would end if every copy that is claimed were proven. It tells whether proofs are worth
// asking for, and never allows a deletion.
func (d Deletion) CouldPass(keepers []Keeper) error {
	hoped := slices.Clone(keepers)
	for i := range hoped {
		k := &hoped[i]
		if k.Disk.Evidence != NoCopy {
			k.Disk.Evidence = Proven
		}
		if k.Tape.Evidence != NoCopy && !k.FirstRelease {
			k.Tape.Evidence = Proven
		}
	}
	return d.Check(hoped)
}

// Secured reports whether the evidence matches the risk: one remaining copy is proven, or several independent copies on
// disk are checked.
func (d Deletion) Secured(keepers []Keeper) bool {
	onDisk := d.remainingCopies(keepers, false)
	if slices.ContainsFunc(onDisk, func(k Keeper) bool { return k.Disk.Evidence == Proven }) {
		return true
	}
	if slices.ContainsFunc(keepers, func(k Keeper) bool { return k.Tape.Evidence == Proven }) {
		return true
	}

	probed := slices.DeleteFunc(onDisk, func(k Keeper) bool { return k.FirstRelease })
	return countApart(probed, false, func(m trust.Member) string { return string(m.Subject) }) >= 2
}

// SamplingWouldDo reports whether the files would be secured if every copy on disk that is claimed were checked.
func (d Deletion) SamplingWouldDo(keepers []Keeper) bool {
	hoped := slices.Clone(keepers)
	for i := range hoped {
		if hoped[i].Disk.Evidence == Claimed {
			hoped[i].Disk.Evidence = Checked
		}
	}
	return d.Secured(hoped)
}

// Remains reports whether a keeper has a copy on disk that the deletion would leave.
func (d Deletion) Remains(k Keeper) bool {
	return k.Disk.Evidence != NoCopy && !slices.Contains(k.Disk.SameAs, d.Site.Subject)
}

// remainingCopies returns the keepers with a checked copy on one medium that the deletion would leave.
func (d Deletion) remainingCopies(keepers []Keeper, tape bool) []Keeper {
	return slices.DeleteFunc(slices.Clone(keepers), func(k Keeper) bool {
		return k.On(tape).Evidence < Checked || !tape && !d.Remains(k)
	})
}

func (d Deletion) checkRules(keepers []Keeper) error {
	counting := slices.DeleteFunc(slices.Clone(d.Rules), func(r Rule) bool { return r.Tape || !r.Covers(d.Site) })

	for _, rule := range slices.Concat(counting, d.Awaited) {
		covered := slices.DeleteFunc(d.remainingCopies(keepers, rule.Tape), func(k Keeper) bool { return !rule.Covers(k.Member) })
		if count := countApart(covered, rule.Tape, rule.spreadGroup); count < rule.Copies {
			return fmt.Errorf("%w %s needs %s, and would have %d", ErrRule, rule.ID, rule.Describe(), count)
		}
	}
	return nil
}

// countApart counts copies of which no two share storage or are in the same group. It picks them greedily, those that
// share with the fewest first, so the count is never too high.
func countApart(keepers []Keeper, tape bool, group func(trust.Member) string) int {
	keepers = slices.Clone(keepers)
	slices.SortStableFunc(keepers, func(a, b Keeper) int {
		return cmp.Compare(len(a.On(tape).SameAs), len(b.On(tape).SameAs))
	})

	var counted []Keeper
	for _, k := range keepers {
		overlaps := func(other Keeper) bool {
			return group(k.Member) == group(other.Member) ||
				slices.Contains(k.On(tape).SameAs, other.Subject) ||
				slices.Contains(other.On(tape).SameAs, k.Subject)
		}
		if !slices.ContainsFunc(counted, overlaps) {
			counted = append(counted, k)
		}
	}
	return len(counted)
}
