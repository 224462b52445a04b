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

// This file finds out which copies of a batch are apart, from each other and from the copy that is to go.

// keepersWith returns the keepers that have some file of the batch on tape or, if tape is false, on disk.
func (b *batch) keepersWith(tape bool) []*keeper {
	return slices.DeleteFunc(slices.Clone(b.keepers), func(k *keeper) bool {
		return !b.anyGroup(func(g fileGroup) bool { return g.keeper(k.id).On(tape).Evidence != decide.NoCopy })
	})
}

// probeDisks marks the files that two sites have not shown to be in different folders.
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

// These say why a keeper's copy adds nothing to that of another site, whose name fills the gap.
const (
	noteSameFiles    = "its files are the very same as those of %s, on a shared file system"
	noteCannotProbe  = "its folder cannot be told from that of %s, since neither site can write a probe there"
	noteFirstRelease = "it runs the first release of ferry, and cannot show that its storage is apart from that of %s; upgrade it"
)

// markSameDisk has two sites' copies of some files count as one. The note goes to the second site.
func (b *batch) markSameDisk(files ranges.Set, first, second peer.ID, why string) {
	files = files.Intersect(b.where(func(g fileGroup) bool {
		hasCopy := func(id peer.ID) bool { return id == b.Host.ID() || g.keeper(id).Disk.Evidence != decide.NoCopy }
		return hasCopy(first) && hasCopy(second)
	}))
	if len(files) == 0 {
		return
	}

	for id, other := range map[peer.ID]peer.ID{first: second, second: first} {
		b.updateKeeper(files, id, func(k *decide.Keeper) { k.Disk.SameAs = append(slices.Clip(k.Disk.SameAs), other) })
	}
	member, _ := b.Roster.Member(first)
	b.note(second, fmt.Sprintf(why, member.Name))
}

// compareStamps compares the first files in place of every two sites. Equal stamps show a file that is mounted or linked
// into another folder, which no probe finds.
//
// Stamps are also all that a keeper of the first release can show. If its files and another site's both lie in place,
// they count as one. Against this site's own files that is not needed if they are going to be hidden.
func (b *batch) compareStamps(keepers []*keeper, parts []catalogdb.Part) {
	self := &keeper{id: b.Host.ID(), stamps: b.Copies.InPlaceStamps(b.request.Dataset, parts)}
	all := append([]*keeper{self}, keepers...)

	for i, first := range all {
		for _, second := range all[i+1:] {
			bothInPlace, same := compareInPlace(first.stamps, second.stamps)
			hidingTells := first == self && b.request.Action != ProveOnly
			switch {
			case same:
				b.markSameDisk(b.all(), first.id, second.id, noteSameFiles)
			case !bothInPlace || hidingTells:
			case second.firstRelease:
				b.markSameDisk(b.all(), first.id, second.id, noteFirstRelease)
			case first.firstRelease:
				b.markSameDisk(b.all(), second.id, first.id, noteFirstRelease)
			}
		}
	}
}

// compareInPlace reports whether two sites both have some part in place, and whether that is one file.
func compareInPlace(a, b []disk.Stamp) (bothInPlace, same bool) {
	for i := range min(len(a), len(b)) {
		if a[i] != (disk.Stamp{}) && b[i] != (disk.Stamp{}) {
			bothInPlace = true
			same = same || a[i] == b[i] && a[i].Inode != 0
		}
	}
	return bothInPlace, same
}

// compareTapes marks the keepers that have not shown that their archives are apart, if a rule needs several.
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

func (b *batch) markSameTape(first, second peer.ID, comparison decide.Comparison) {
	b.updateKeeper(b.all(), second, func(k *decide.Keeper) { k.Tape.SameAs = append(slices.Clip(k.Tape.SameAs), first) })

	one, _ := b.Roster.Member(first)
	other, _ := b.Roster.Member(second)
	b.note(second, "on tape, "+comparison.Describe(other.Name, one.Name))
}
