package deletion

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// This file asks the keepers to prove their copies. It asks for no more reading than the deletion's risk calls for.

// proveAll asks for proofs until the files pass the check. If a copy fails its proof, proveAll looks for another
// keeper, and stops when it finds none.
func (b *batch) proveAll(ctx context.Context) {
	for ctx.Err() == nil {
		b.prove(ctx)
		if !b.findKeepers(ctx) {
			return
		}
	}
}

// undecided reports whether a group of files does not pass the check yet, but could with more proof.
func (b *batch) undecided(g fileGroup) bool { return b.check(g) != nil && b.couldPass(g) == nil }

// lacksStrongProof reports whether a group of files is undecided, and has neither a fully proven copy nor two sampled
// copies.
func (b *batch) lacksStrongProof(g fileGroup) bool {
	return b.undecided(g) && !b.factsFor(g).Secured(g.keepers)
}

// prove asks the known keepers for the proofs that are still needed, from the cheapest step to the most expensive.
func (b *batch) prove(ctx context.Context) {
	// A keeper of the first release has to send every byte over the network, so it is asked last.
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

	// A copy that was only sampled has to be hashed after all if another keeper's copy has failed.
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

// withDisk returns the files that pass a test, and of which a keeper has a copy on disk with exactly the given level of
// evidence. It leaves out a copy that is the same physical file as this site's.
func (b *batch) withDisk(k *keeper, level decide.Evidence, test func(fileGroup) bool) ranges.Set {
	return b.where(func(g fileGroup) bool {
		known := g.keeper(k.id)
		return known.Disk.Evidence == level && b.factsFor(g).Remains(known) && test(g)
	})
}

// withTape is like withDisk, for copies on tape.
func (b *batch) withTape(k *keeper, level decide.Evidence, test func(fileGroup) bool) ranges.Set {
	return b.where(func(g fileGroup) bool { return g.keeper(k.id).Tape.Evidence == level && test(g) })
}

// checkDisk asks a keeper to sample or hash some files on its disk, and records the evidence. A copy that fails no
// longer counts.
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

// readOverTheWire downloads and verifies the copies of a keeper that cannot hash them on request, and returns the good
// files. The keeper has just found these files under their names.
func (b *batch) readOverTheWire(ctx context.Context, k *keeper, files ranges.Set) ranges.Set {
	if len(files) == 0 {
		return nil
	}
	parts := b.parts(files)
	proof, err := b.Mesh.ReadBack(ctx, b.request.Dataset, k.id, parts)

	if reason := errors.Join(err, proof.Failure); reason != nil {
		const note = "it runs the first release of ferry, so its copy must be read over the network: %v"
		b.note(k.id, fmt.Sprintf(note, reason))
	}
	if err != nil {
		return nil
	}
	return b.covered(files, parts, proof.Good)
}

// checkTape asks a keeper to confirm or read back some files on its tape, and records the evidence. A copy that fails
// no longer counts.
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
