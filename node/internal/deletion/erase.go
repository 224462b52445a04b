package deletion

import (
	"context"
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// This file has the last three steps of a batch: hiding the files, having them proven, and erasing them.

// hideProveErase hides this site's copies, has the keepers prove theirs, and erases the files that pass the check. It
// puts all other files back, whatever happens.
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

// keepOnlyHidden removes from the batch the files that could not be hidden. It reports whether the batch should go on.
//
// A managed file that has changed or is gone stays in the batch. Such a file is not erased, but it stops counting along
// with the erased files.
func (b *batch) keepOnlyHidden(hidden *replica.Hidden) bool {
	var notHidden ranges.Set
	changed := pathsOf(hidden.Changed)
	for number := range b.remaining().All() {
		item := b.items[number]
		stuck := hidden.Stuck[item.Path]
		switch {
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

// erase makes the final decision on the latest facts, and erases the files that pass. This is where [Service.Delete]
// decides that a copy may be deleted.
func (b *batch) erase(ctx context.Context, hidden *replica.Hidden) error {
	name := b.request.Dataset
	if b.request.Lock != nil {
		unlock, err := b.request.Lock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
	}

	// The proof may have taken hours. Meanwhile, rules may have been added, or the files published under another name.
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
	return b.eraseRemaining(hidden)
}

// eraseRemaining erases the files that are still in the batch, all of which have passed the check. A file that has
// changed, or that another dataset uses, stays on the disk and only stops counting for this dataset.
func (b *batch) eraseRemaining(hidden *replica.Hidden) error {
	name := b.request.Dataset
	defer b.Site.CopiesDeleted(name)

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
