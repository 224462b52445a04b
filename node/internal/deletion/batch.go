package deletion

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// A batch is a set of files that are proven and erased together. A file leaves the batch once it is clear that the file
// must stay.
type batch struct {
	*attempt
	*evidence

	// own has this site's copies on disk, by their index in the batch's items.
	own map[int64]replica.Copy
	// asked has the sites that have been asked which of the files they have.
	asked map[peer.ID]bool
	// keepers are the asked sites that have some of the files.
	keepers []*keeper
	// refused is set once a file of the batch has had to stay.
	refused bool
}

// A keeper is a site that claims to have some files of a batch. It is this site itself if its own tape counts.
type keeper struct {
	id peer.ID
	// firstRelease is set if the site runs ferry's first release, which can neither probe nor hash on request.
	firstRelease bool
	// stamps is the keeper's result of [replica.Store.InPlaceStamps] for the batch's parts.
	stamps []disk.Stamp
}

func (a *attempt) newBatch(parts []catalogdb.Part) (*batch, error) {
	var items []manifest.Item
	own := map[int64]replica.Copy{}
	for _, part := range parts {
		files, err := a.Copies.ListFiles(a.request.Dataset, part)
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			if file.Copy != nil {
				own[int64(len(items))] = *file.Copy
			}
			items = append(items, file.Item)
		}
	}
	return &batch{attempt: a, evidence: newEvidence(items), own: own, asked: map[peer.ID]bool{}}, nil
}

// factsFor returns the facts, apart from the keepers, that decide whether a group of files may be deleted.
func (b *batch) factsFor(g fileGroup) decide.Deletion {
	d := decide.Deletion{Site: b.self(), Rules: b.rules, UsedBy: g.usedBy}
	if b.request.GiveUpShared {
		d.UsedBy = nil // A shared file is only forgotten, so its other uses are no objection.
	}

	onOwnTape := g.keeper(d.Site.Subject).Tape.Evidence != decide.NoCopy
	if !onOwnTape || b.request.OwnTape != TapeIsEnough {
		d.Awaited = slices.DeleteFunc(slices.Clone(b.rules), func(r decide.Rule) bool { return !b.request.Awaited(r) })
	}
	return d
}

// check returns why a group of files may not be deleted on the evidence so far, or nil if it may.
func (b *batch) check(g fileGroup) error { return b.factsFor(g).Check(g.keepers) }

// couldPass is like check, but assumes that every claimed copy will be proven.
func (b *batch) couldPass(g fileGroup) error { return b.factsFor(g).CouldPass(g.keepers) }

// preview finds out whether other sites claim to have all the files. It reads no file, and deletes none.
func (b *batch) preview(ctx context.Context) error {
	if err := b.findOtherUses(); err != nil {
		return err
	}
	b.recruit(ctx)
	b.keepOnly(b.couldPass)
	return nil
}

// run finds keepers for the batch, and then takes the request's action.
func (b *batch) run(ctx context.Context) error {
	if err := b.findOtherUses(); err != nil {
		return err
	}
	b.findKeepers(ctx)
	if !b.keepOnly(b.couldPass) {
		return nil
	}

	switch b.request.Action {
	case DryRun:
		b.sampleAll(ctx)
		b.countSafe(b.couldPass)
		return nil
	case ProveOnly:
		b.proveAll(ctx)
		b.dropExpiredKeepers()
		b.countSafe(b.check)
		return nil
	default:
		return b.hideProveErase(ctx)
	}
}

// keepOnly removes from the batch the files that fail a check, and counts them as left. It reports whether the batch
// should go on with the remaining files.
func (b *batch) keepOnly(check func(fileGroup) error) bool {
	b.groups = slices.DeleteFunc(b.groups, func(g fileGroup) bool {
		objection := check(g)
		if objection == nil {
			return false
		}
		for number := range g.files.All() {
			b.countLeft(b.items[number], objection)
		}
		b.refused = true
		return true
	})
	return len(b.groups) > 0 && (!b.refused || !b.request.AllOrNothing)
}

// countSafe counts the files that pass a check as if they had been deleted. It serves the actions that delete nothing.
func (b *batch) countSafe(check func(fileGroup) error) {
	if !b.keepOnly(check) {
		return
	}
	for _, g := range b.groups {
		for number := range g.files.All() {
			if len(g.usedBy) > 0 {
				b.countGivenUp(b.items[number], g.usedBy)
			} else {
				b.result.Freed.Add(b.items[number].Totals())
			}
		}
	}
	b.creditKeepers()
}

// countGivenUp counts a file that stays on the disk only because other datasets use it.
func (b *batch) countGivenUp(item manifest.Item, usedBy []catalog.Name) {
	b.result.GivenUp.Add(item.Totals())
	for _, name := range usedBy {
		if !slices.Contains(b.result.SharedWith, name) {
			b.result.SharedWith = append(b.result.SharedWith, name)
		}
	}
}

// creditKeepers adds to the result the names of the sites that keep the files which are still in the batch.
func (b *batch) creditKeepers() {
	names := b.result.KeptAt
	for _, g := range b.groups {
		for _, k := range g.keepers {
			onTape := k.Tape.Evidence >= decide.Checked
			onDisk := k.Disk.Evidence >= decide.Checked && b.factsFor(g).Remains(k)
			if onTape || onDisk {
				names = append(names, k.Name)
			}
		}
	}
	slices.Sort(names)
	b.result.KeptAt = slices.Compact(names)
}

// ownCopies returns this site's copies of the files that are still in the batch.
func (b *batch) ownCopies() []replica.Copy {
	copies := make([]replica.Copy, 0, len(b.own))
	for number := range b.remaining().All() {
		if held, found := b.own[number]; found {
			copies = append(copies, held)
		}
	}
	return copies
}

// findOtherUses marks the files that other datasets at this site use too.
func (b *batch) findOtherUses() error {
	if b.request.Action == ProveOnly {
		return nil
	}
	uses, err := b.Copies.OtherUses(b.request.Dataset, b.ownCopies())
	if err != nil {
		return fmt.Errorf("find out which other datasets use the files: %w", err)
	}

	filesOf := map[catalog.Name]ranges.Set{}
	for number, item := range b.items {
		for _, other := range uses[item.Path] {
			filesOf[other] = filesOf[other].Append(ranges.One(int64(number)))
		}
	}
	for other, files := range filesOf {
		b.update(files, func(g *fileGroup) { g.usedBy = append(g.usedBy, other) })
	}
	return nil
}
