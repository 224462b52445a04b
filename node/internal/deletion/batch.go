package deletion

import (
	"context"
	"errors"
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

// A batch is the files that are proven and erased together.
type batch struct {
	*attempt
	*evidence

	// own has this site's copies on disk, by their index in the batch's items.
	own map[int64]replica.Copy
	// asked has the sites that have been asked what they have, and keepers those among them that have any.
	asked   map[peer.ID]bool
	keepers []*keeper
	// refused is set once a file of the batch has had to stay.
	refused bool
}

// A keeper is a site that claims some of a batch.
type keeper struct {
	id           peer.ID
	firstRelease bool
	// stamps are those of its files in place, for each of the batch's parts.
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

// factsFor returns the facts on which the fate of a group of files is decided.
func (b *batch) factsFor(g fileGroup) decide.Deletion {
	d := decide.Deletion{Site: b.self(), Rules: b.rules, UsedBy: g.usedBy}
	if b.request.GiveUpShared {
		d.UsedBy = nil // Such files are not erased.
	}

	onOwnTape := g.keeper(d.Site.Subject).Tape.Evidence != decide.NoCopy
	if !onOwnTape || b.request.OwnTape != TapeIsEnough {
		d.Awaited = slices.DeleteFunc(slices.Clone(b.rules), func(r decide.Rule) bool { return !b.request.Awaited(r) })
	}
	return d
}

func (b *batch) check(g fileGroup) error     { return b.factsFor(g).Check(g.keepers) }
func (b *batch) couldPass(g fileGroup) error { return b.factsFor(g).CouldPass(g.keepers) }

// preview finds out whether all files are claimed elsewhere. It reads and changes no file.
func (b *batch) preview(ctx context.Context) error {
	if err := b.findOtherUses(); err != nil {
		return err
	}
	b.recruit(ctx)
	b.keepOnly(b.couldPass)
	return nil
}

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

// keepOnly takes the files that fail a check out of the batch, and counts them as left. It reports whether the batch
// should go on with the others.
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

// countSafe counts the files that pass a check, for an action that leaves them alone.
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

func (b *batch) countGivenUp(item manifest.Item, usedBy []catalog.Name) {
	b.result.GivenUp.Add(item.Totals())
	for _, name := range usedBy {
		if !slices.Contains(b.result.SharedWith, name) {
			b.result.SharedWith = append(b.result.SharedWith, name)
		}
	}
}

// creditKeepers names in the result the sites that keep the files which are still in the batch.
func (b *batch) creditKeepers() {
	names := b.result.KeptAt
	for _, g := range b.groups {
		for _, k := range g.keepers {
			if k.Tape.Evidence >= decide.Checked || k.Disk.Evidence >= decide.Checked && b.factsFor(g).Remains(k) {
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

func (b *batch) hideProveErase(ctx context.Context) (err error) {
	if !b.hidingBegun && b.request.BeforeHiding != nil {
		if err := b.request.BeforeHiding(); err != nil {
			return err
		}
	}
	b.hidingBegun = true

	hidden, err := b.Copies.Hide(ctx, b.request.Dataset, b.ownCopies())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, hidden.Close()) }()
	if !b.keepOnlyHidden(hidden) {
		return nil
	}

	b.proveAll(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return b.erase(ctx, hidden)
}

// keepOnlyHidden takes out of the batch the files that could not be hidden. It reports whether the batch should go on.
//
// A managed file that has changed or gone stays in the batch. It is not erased, but it stops counting with the others.
func (b *batch) keepOnlyHidden(hidden *replica.Hidden) bool {
	var notHidden ranges.Set
	changed := pathsOf(hidden.Changed)
	for number := range b.remaining().All() {
		item := b.items[number]
		switch stuck := hidden.Stuck[item.Path]; {
		case stuck != nil:
			b.countLeft(item, fmt.Errorf("it cannot be moved: %w", stuck))
			b.refused = true
		case hidden.Has(item.Path), changed[item.Path] && b.own[number].Managed():
			continue
		}
		notHidden = notHidden.Append(ranges.One(number))
	}

	b.remove(notHidden)
	return b.keepOnly(b.couldPass)
}

func pathsOf(copies []replica.Copy) map[string]bool {
	paths := map[string]bool{}
	for _, c := range copies {
		paths[c.Path] = true
	}
	return paths
}

// erase decides for the last time, on the latest facts, and erases the files that pass.
func (b *batch) erase(ctx context.Context, hidden *replica.Hidden) error {
	name := b.request.Dataset
	if b.request.Lock != nil {
		unlock, err := b.request.Lock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
	}

	// The proof may have taken hours, in which rules were made or the files were published under another name.
	for _, rule := range b.Rules.For(name) {
		b.addRule(rule)
	}
	if err := b.findOtherUses(); err != nil {
		return err
	}
	b.dropExpiredKeepers()
	if err := b.readErrors(); err != nil {
		return err
	}
	if !b.keepOnly(b.check) {
		return nil
	}
	b.creditKeepers()
	defer b.Site.Shrunk(name)

	var erasing []string
	var forgetting []replica.Copy
	for _, g := range b.groups {
		for number := range g.files.All() {
			held := b.own[number]
			if hidden.Has(held.Path) && len(g.usedBy) == 0 {
				erasing = append(erasing, held.Path)
				continue
			}
			forgetting = append(forgetting, held)
			if len(g.usedBy) > 0 {
				b.countGivenUp(held.Item, g.usedBy)
			}
		}
	}

	freed, err := hidden.Erase(erasing)
	b.result.Freed.Add(freed)
	if err != nil {
		return err
	}
	return b.Copies.Forget(name, forgetting)
}
