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

// The reasons for which [Deletion.Check] refuses.
var (
	// ErrLastCopy refuses to delete a file of which no other checked copy is known.
	ErrLastCopy = errors.New("no other reachable site has a copy that counts")
	// ErrUnproven refuses to delete a file whose one remaining copy has not been read in full.
	ErrUnproven = errors.New("the one copy that would remain has not been proven")
	// ErrRule refuses to delete a file that a rule needs. Its text is only the first word of the message, which goes
	// on with the rule's ID and what the rule needs.
	ErrRule = errors.New("rule")
	// ErrInUse refuses to delete a file that another dataset at the site counts as its copy.
	ErrInUse = errors.New("the same file is this site's copy of another dataset")
)

// Evidence says how well a copy is known to be intact. Each level includes the levels before it.
type Evidence uint8

// The levels of evidence.
const (
	// NoCopy means that there is no copy, or that the copy has failed a check.
	NoCopy Evidence = iota
	// Claimed means that the site's database lists the copy.
	Claimed
	// Checked means that the site has just opened the file and read samples, or that its archive has just
	// confirmed the file.
	Checked
	// Proven means that every byte has just been hashed. A copy on tape is proven if it has been read back since it
	// was written, or matches a checksum that the archive computed.
	Proven
)

// A Keeper is a site that has promised to keep its copies of some files while another site deletes its own.
type Keeper struct {
	trust.Member
	Disk, Tape Held
	// FirstRelease is set for a site that runs ferry's first release, which can neither probe for shared storage nor
	// prove its copies on tape.
	FirstRelease bool
}

// Held describes a keeper's copy on one medium.
type Held struct {
	Evidence Evidence
	// SameAs lists the sites whose copies may be the same physical file as this copy. Such copies count as one.
	SameAs []peer.ID
}

// On returns the keeper's copy on tape or on disk.
func (k Keeper) On(tape bool) Held {
	if tape {
		return k.Tape
	}
	return k.Disk
}

// A Deletion has the facts about a site that wants to delete some files from its disk.
// Every deletion of data must pass [Deletion.Check].
type Deletion struct {
	// Site is the site that deletes.
	Site trust.Member
	// Rules are the rules in force for the dataset. Each rule that counts this site's disk must be satisfied without
	// this site.
	Rules []Rule
	// Awaited are further rules that must be satisfied, even if they do not count this site's disk.
	Awaited []Rule
	// UsedBy lists the other datasets that count the same physical files as their copies at this site.
	UsedBy []catalog.Name
	// OwnerConsents is set if an owner of the dataset has knowingly replaced, withdrawn or destroyed the files.
	// No other copy is needed then.
	OwnerConsents bool
}

// Check returns nil if the files may be deleted, given their keepers. The deleting site is itself a keeper if it has
// the files on tape.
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

// CouldPass returns what Check would return if every claimed copy were proven. It tells the caller whether proofs are
// worth asking for. A nil result does not allow the deletion.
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

// Secured reports whether the evidence is strong enough for a deletion: either one remaining copy is proven, or at
// least two independent copies on disk are checked.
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

// SamplingWouldDo reports whether the files would be secured if every claimed copy on disk were checked by sampling.
// If so, no keeper has to hash its whole copy.
func (d Deletion) SamplingWouldDo(keepers []Keeper) bool {
	hoped := slices.Clone(keepers)
	for i := range hoped {
		if hoped[i].Disk.Evidence == Claimed {
			hoped[i].Disk.Evidence = Checked
		}
	}
	return d.Secured(hoped)
}

// Remains reports whether a keeper has a copy on disk that is separate from the copy being deleted.
func (d Deletion) Remains(k Keeper) bool {
	return k.Disk.Evidence != NoCopy && !slices.Contains(k.Disk.SameAs, d.Site.Subject)
}

// remainingCopies returns the keepers that would still have a checked copy on one medium after the deletion.
func (d Deletion) remainingCopies(keepers []Keeper, tape bool) []Keeper {
	var remaining []Keeper
	for _, k := range keepers {
		if k.On(tape).Evidence >= Checked && (tape || d.Remains(k)) {
			remaining = append(remaining, k)
		}
	}
	return remaining
}

// checkRules returns an ErrRule if the deletion would leave a rule with too few copies.
func (d Deletion) checkRules(keepers []Keeper) error {
	affected := slices.DeleteFunc(slices.Clone(d.Rules), func(r Rule) bool { return r.Tape || !r.Covers(d.Site) })

	for _, rule := range slices.Concat(affected, d.Awaited) {
		remaining := d.remainingCopies(keepers, rule.Tape)
		covered := slices.DeleteFunc(remaining, func(k Keeper) bool { return !rule.Covers(k.Member) })
		if count := countApart(covered, rule.Tape, rule.spreadGroup); count < rule.Copies {
			return fmt.Errorf("%w %s needs %s, and would have %d", ErrRule, rule.ID, rule.Describe(), count)
		}
	}
	return nil
}

// countApart counts independent copies: no two of them share storage or are in the same group. It picks copies
// greedily, starting with the keepers that share storage with the fewest others. The count may be too low, which is
// safe, but is never too high.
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
