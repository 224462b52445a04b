package deletion

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// This file finds out which copies of a batch are physically separate, from each other and from this site's copy.
// Copies that cannot be shown to be separate count as one.

// keepersWith returns the keepers that have some file of the batch on tape or, if tape is false, on disk.
func (b *batch) keepersWith(tape bool) []*keeper {
	return slices.DeleteFunc(slices.Clone(b.keepers), func(k *keeper) bool {
		return !b.anyGroup(func(g fileGroup) bool { return g.keeper(k.id).On(tape).Evidence != decide.NoCopy })
	})
}

// probeDisks has this site and the keepers probe each other's folders. Wherever two sites have not shown that their
// files are in different folders, it marks their copies as one.
func (b *batch) probeDisks(ctx context.Context) {
	keepers := b.keepersWith(false)
	if len(keepers) == 0 || !b.anyGroup(func(g fileGroup) bool { return b.couldPass(g) == nil }) {
		return
	}
	parts := b.parts(b.all())
	b.compareStamps(keepers, parts)

	var probing []peer.ID
	for _, k := range keepers {
		if !k.firstRelease {
			probing = append(probing, k.id)
		}
	}
	if len(probing) == 0 {
		return
	}

	overlaps, failures := b.Sharing.Probe(ctx, b.request.Dataset, parts, probing)
	for id, err := range failures {
		b.note(id, "the probe for shared storage failed: "+err.Error())
	}
	for _, overlap := range overlaps {
		b.markSameDisk(overlap.Same, overlap.A, overlap.B, noteSameFiles)
		b.markSameDisk(overlap.Unknown, overlap.A, overlap.B, noteCannotProbe)
	}
}

// These notes say why a keeper's copy adds nothing to the copy of another site. The other site's name replaces the %s.
const (
	noteSameFiles    = "its files are the very same as those of %s, on a shared file system"
	noteCannotProbe  = "its folder cannot be told from that of %s, since neither site can write a probe there"
	noteFirstRelease = "it runs the first release of ferry, " +
		"and cannot show that its storage is apart from that of %s; upgrade it"
)

// markSameDisk makes two sites' copies of some files count as one copy. It records the note why against the second
// site.
func (b *batch) markSameDisk(files ranges.Set, first, second peer.ID, why string) {
	files = files.Intersect(b.where(func(g fileGroup) bool {
		hasCopy := func(id peer.ID) bool { return id == b.Host.ID() || g.keeper(id).Disk.Evidence != decide.NoCopy }
		return hasCopy(first) && hasCopy(second)
	}))
	if len(files) == 0 {
		return
	}

	b.updateKeeper(files, first, func(k *decide.Keeper) { addSameAs(&k.Disk.SameAs, second) })
	b.updateKeeper(files, second, func(k *decide.Keeper) { addSameAs(&k.Disk.SameAs, first) })

	member, _ := b.Roster.Member(first)
	b.note(second, fmt.Sprintf(why, member.Name))
}

// compareStamps compares, for every pair of sites, the stamps of their first files in place. Equal stamps reveal a
// single file that is mounted or linked into another folder, which a probe of the folders would miss.
//
// A keeper of the first release cannot probe, so stamps are all that it can show. If its files and another site's files
// both lie in place, they count as one copy. That caution is not needed against this site's own files if they are going
// to be hidden, since the keeper's proof then fails on a shared file.
func (b *batch) compareStamps(keepers []*keeper, parts []catalogdb.Part) {
	self := &keeper{id: b.Host.ID(), stamps: b.Copies.InPlaceStamps(b.request.Dataset, parts)}
	all := append([]*keeper{self}, keepers...)

	for i, first := range all {
		for _, second := range all[i+1:] {
			bothInPlace, same := compareInPlace(first.stamps, second.stamps)
			hidingWillShow := first == self && b.request.Action != ProveOnly
			switch {
			case same:
				b.markSameDisk(b.all(), first.id, second.id, noteSameFiles)
			case !bothInPlace || hidingWillShow: // Nothing suggests that the storage is shared.
			case second.firstRelease:
				b.markSameDisk(b.all(), first.id, second.id, noteFirstRelease)
			case first.firstRelease:
				b.markSameDisk(b.all(), second.id, first.id, noteFirstRelease)
			}
		}
	}
}

// compareInPlace takes two sites' stamps, one for each part. It reports whether both sites have some part in place, and
// whether the stamps of such a part show the same physical file.
func compareInPlace(a, b []disk.Stamp) (bothInPlace, same bool) {
	for i := range min(len(a), len(b)) {
		if a[i] != (disk.Stamp{}) && b[i] != (disk.Stamp{}) {
			bothInPlace = true
			same = same || (a[i] == b[i] && a[i].Inode != 0)
		}
	}
	return bothInPlace, same
}

// compareTapes makes two keepers' copies on tape count as one, unless the keepers show that their archives are
// separate. It does so only if a rule needs several copies on tape.
func (b *batch) compareTapes(ctx context.Context) {
	needsSeveral := func(rule decide.Rule) bool { return rule.Tape && rule.Copies > 1 && b.request.Awaited(rule) }
	if !slices.ContainsFunc(b.rules, needsSeveral) {
		return
	}

	keepers := b.keepersWith(true)
	for _, first := range keepers {
		for _, second := range keepers {
			if first.id >= second.id {
				continue
			}
			comparison := decide.Comparison{Obstacle: "one of them runs the first release of ferry; upgrade it"}
			if !first.firstRelease && !second.firstRelease {
				comparison = b.Sharing.Compare(ctx, first.id, sharing.Question{Other: second.id})
			}
			if comparison.Relation != decide.Apart {
				b.markSameTape(first.id, second.id, comparison)
			}
		}
	}
}

// markSameTape makes two sites' copies on tape count as one copy, and notes why against the second site.
func (b *batch) markSameTape(first, second peer.ID, comparison decide.Comparison) {
	b.updateKeeper(b.all(), second, func(k *decide.Keeper) { addSameAs(&k.Tape.SameAs, first) })

	one, _ := b.Roster.Member(first)
	other, _ := b.Roster.Member(second)
	b.note(second, "on tape, "+comparison.Describe(other.Name, one.Name))
}

// addSameAs appends a site to a list. It copies the list first, because groups that were split share their lists.
func addSameAs(list *[]peer.ID, site peer.ID) { *list = append(slices.Clip(*list), site) }
