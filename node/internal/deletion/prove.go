package deletion

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// This file has the keepers prove their copies, with no more reading than the risk calls for.

// proveAll asks for proofs until the files pass. Where a copy fails, it looks for another keeper.
func (b *batch) proveAll(ctx context.Context) {
	for more := true; more && ctx.Err() == nil; more = b.findKeepers(ctx) {
		b.prove(ctx)
	}
}

// undecided reports whether some files do not pass yet, and still could.
func (b *batch) undecided(g fileGroup) bool { return b.check(g) != nil && b.couldPass(g) == nil }

// lacksStrongProof reports whether some files still could pass, and lack a copy that is proven well enough.
func (b *batch) lacksStrongProof(g fileGroup) bool {
	return b.undecided(g) && !b.factsFor(g).Secured(g.keepers)
}

// prove goes from the cheapest step to the dearest.
func (b *batch) prove(ctx context.Context) {
	// A keeper of the first release has to send every byte, so it goes last.
	keepers := slices.DeleteFunc(slices.Clone(b.keepers), func(k *keeper) bool { return k.firstRelease })
	for _, k := range b.keepers {
		if k.firstRelease {
			keepers = append(keepers, k)
		}
	}

	for _, k := range keepers {
		b.checkTape(ctx, k, confirmTape, b.withTape(k, decide.Claimed, b.undecided))
	}
	for _, k := range keepers {
		mustHash := func(g fileGroup) bool { return b.undecided(g) && !b.factsFor(g).SamplingWouldDo(g.keepers) }
		b.checkDisk(ctx, k, hashDisk, b.withDisk(k, decide.Claimed, mustHash))
		b.checkDisk(ctx, k, sampleDisk, b.withDisk(k, decide.Claimed, b.undecided))
	}

	// A copy that was only sampled has to be hashed after all if another has failed.
	for _, k := range keepers {
		b.checkDisk(ctx, k, hashDisk, b.withDisk(k, decide.Checked, b.lacksStrongProof))
	}
	for _, k := range keepers {
		if !k.firstRelease {
			b.checkTape(ctx, k, readTape, b.withTape(k, decide.Checked, b.lacksStrongProof))
		}
	}
}

// sampleAll takes only the cheap steps, for a dry run.
func (b *batch) sampleAll(ctx context.Context) {
	always := func(fileGroup) bool { return true }
	for _, k := range b.keepers {
		b.checkTape(ctx, k, confirmTape, b.withTape(k, decide.Claimed, always))
		b.checkDisk(ctx, k, sampleDisk, b.withDisk(k, decide.Claimed, always))
	}
}

// withDisk returns the files that pass a test, and of which a keeper has a copy of its own with some evidence.
func (b *batch) withDisk(k *keeper, level decide.Evidence, test func(fileGroup) bool) ranges.Set {
	return b.where(func(g fileGroup) bool {
		known := g.keeper(k.id)
		return known.Disk.Evidence == level && b.factsFor(g).Remains(known) && test(g)
	})
}

func (b *batch) withTape(k *keeper, level decide.Evidence, test func(fileGroup) bool) ranges.Set {
	return b.where(func(g fileGroup) bool { return g.keeper(k.id).Tape.Evidence == level && test(g) })
}

// checkDisk has a keeper sample or hash some files on its disk. Those that fail no longer count there.
func (b *batch) checkDisk(ctx context.Context, k *keeper, action step, files ranges.Set) {
	if len(files) == 0 {
		return
	}
	parts := b.parts(files)
	reply, ok := b.ask(ctx, k.id, action, parts)
	if !ok {
		return
	}
	good := b.covered(files, parts, reply.Disk)

	level := decide.Checked
	if action == hashDisk {
		level = decide.Proven
	}
	// The reply tells which release answered, since a site may have been downgraded after its claim.
	if action == hashDisk && reply.Step == legacyCheck {
		good = b.readOverTheWire(ctx, k, good)
	}

	b.setDisk(good, k.id, level)
	b.setDisk(files.Subtract(good), k.id, decide.NoCopy)
	if good.Len() < files.Len() {
		b.note(k.id, "it did not find all of its files")
	}
}

// readOverTheWire proves the copies of a keeper that cannot hash them itself, and returns the good ones. The keeper has
// just found them under their names.
func (b *batch) readOverTheWire(ctx context.Context, k *keeper, files ranges.Set) ranges.Set {
	if len(files) == 0 {
		return nil
	}
	parts := b.parts(files)
	proof, err := b.Mesh.ReadBack(ctx, b.request.Dataset, k.id, parts)

	if reason := errors.Join(err, proof.Flaw); reason != nil {
		b.note(k.id, fmt.Sprintf("it runs the first release of ferry, so its copy must be read over the network: %v", reason))
	}
	if err != nil {
		return nil
	}
	return b.covered(files, parts, proof.Good)
}

// checkTape has a keeper confirm or read back some files on its tape. Those that fail no longer count there.
func (b *batch) checkTape(ctx context.Context, k *keeper, action step, files ranges.Set) {
	if len(files) == 0 {
		return
	}
	parts := b.parts(files)
	reply, ok := b.ask(ctx, k.id, action, parts)
	if !ok {
		return
	}

	var proven ranges.Set
	if reply.Step != legacyCheck {
		proven = b.covered(files, parts, reply.ProvenTape)
	}
	good := b.covered(files, parts, reply.Tape)
	if action == readTape {
		good = proven
	}

	b.setTape(files.Subtract(good), k.id, decide.NoCopy)
	b.setTape(good, k.id, decide.Checked)
	b.setTape(proven, k.id, decide.Proven)
	if good.Len() < files.Len() {
		b.note(k.id, "its archive lacks some of the files, or they cannot be read back")
	}
}
