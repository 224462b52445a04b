package deletion

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// This file finds the keepers of a batch.

const (
	// A second keeper lets samples stand in for hashing every byte. From samplingFrom bytes on, a deletion searches
	// for a second keeper, for a second for each searchRate bytes, up to maxSearch.
	minBytesForSampling = 1 << 30
	searchRate          = 20 << 30
	maxSearch           = 10 * time.Second
)

// A holderFinder lists the sites that may keep an attempt's files. Its batches share what it has found.
type holderFinder struct {
	attempt *attempt
	sites   []peer.ID

	rulesAsked    int // This is how many rules the attempt had when their holders were listed.
	searched      bool
	searchedAhead bool
}

func (f *holderFinder) add(id peer.ID) {
	if !slices.Contains(f.sites, id) {
		f.sites = append(f.sites, id)
	}
}

// addRuleHolders lists the holders that the rules cover, unless that has been done for the same rules.
func (f *holderFinder) addRuleHolders(ctx context.Context) {
	a := f.attempt
	if f.rulesAsked == len(a.rules) {
		return
	}
	f.rulesAsked = len(a.rules)
	for _, id := range a.Mesh.RuleHolders(ctx, a.dataset, a.rules) {
		f.add(id)
	}
}

// search looks through the mesh for holders, until enough returns true for one of them or none is left.
func (f *holderFinder) search(ctx context.Context, enough func(peer.ID) bool) {
	if f.searched {
		return
	}
	for id := range f.attempt.Mesh.SearchHolders(ctx, f.attempt.request.Dataset) {
		f.add(id)
		if enough(id) {
			return
		}
	}
	f.searched = ctx.Err() == nil
}

// findKeepers recruits keepers until the files could pass or no site is left to ask, and probes their storage. It
// reports whether it found any.
func (b *batch) findKeepers(ctx context.Context) bool {
	found := false
	for b.recruit(ctx) {
		found = true
		b.probeDisks(ctx)
		b.compareTapes(ctx)
	}
	return found
}

// needsKeeper reports whether a group of files cannot be deleted yet, for a reason that another keeper could remove.
func (b *batch) needsKeeper(g fileGroup) bool {
	err := b.couldPass(g)
	return err != nil && !errors.Is(err, decide.ErrInUse)
}

// needsSearch reports whether it is worth searching the mesh for a keeper of some files. It is not if they await a rule,
// since the holders that count for a rule are found without a search.
func (b *batch) needsSearch(g fileGroup) bool {
	err := b.couldPass(g)
	if errors.Is(err, decide.ErrLastCopy) {
		return b.request.AllOrNothing || len(b.factsFor(g).Awaited) == 0
	}
	return errors.Is(err, decide.ErrUnproven)
}

// needsHashing reports whether some files could pass only if a keeper hashed all their bytes.
func (b *batch) needsHashing(g fileGroup) bool {
	onTape := slices.ContainsFunc(g.keepers, func(k decide.Keeper) bool { return k.Tape.Evidence != decide.NoCopy })
	return b.couldPass(g) == nil && !onTape && !b.factsFor(g).SamplingWouldDo(g.keepers)
}

func (b *batch) anyGroup(test func(fileGroup) bool) bool { return slices.ContainsFunc(b.groups, test) }

// recruit asks more sites what they have, and reports whether any of them is a new keeper.
func (b *batch) recruit(ctx context.Context) bool {
	before := len(b.keepers)
	if b.request.OwnTape != TapeIsNoCopy {
		b.askForClaim(ctx, b.Host.ID())
	}

	if b.anyGroup(b.needsKeeper) {
		b.finder.addRuleHolders(ctx)
	}
	b.askKnownSites(ctx, b.needsKeeper)
	if b.anyGroup(b.needsSearch) {
		b.finder.search(ctx, func(id peer.ID) bool {
			b.askForClaim(ctx, id)
			return !b.anyGroup(b.needsSearch)
		})
	}

	if b.bytes >= minBytesForSampling && b.request.Action != DryRun {
		b.recruitForSampling(ctx)
	}
	return len(b.keepers) > before
}

func (b *batch) askKnownSites(ctx context.Context, while func(fileGroup) bool) {
	for i := 0; i < len(b.finder.sites) && b.anyGroup(while); i++ {
		b.askForClaim(ctx, b.finder.sites[i])
	}
}

// recruitForSampling looks briefly for a second keeper of files that have only one.
func (b *batch) recruitForSampling(ctx context.Context) {
	b.askKnownSites(ctx, b.needsHashing)
	if b.finder.searchedAhead || !b.anyGroup(b.needsHashing) {
		return
	}
	b.finder.searchedAhead = true

	timeout := min(time.Duration(float64(b.bytes)/searchRate*float64(time.Second)), maxSearch)
	searching, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	b.finder.search(searching, func(id peer.ID) bool {
		b.askForClaim(ctx, id)
		return !b.anyGroup(b.needsHashing)
	})
}

// askForClaim asks a site what it has of the batch, unless it has been asked. This site is asked about its tape.
func (b *batch) askForClaim(ctx context.Context, id peer.ID) {
	member, _ := b.Roster.Member(id)
	isSelf := id == b.Host.ID()
	if b.asked[id] || !member.Holds() || member.Revoked || isSelf && b.request.OwnTape == TapeIsNoCopy {
		return
	}
	b.asked[id] = true

	files := b.all()
	parts := b.parts(files)
	reply, ok := b.ask(ctx, id, claim, parts)
	if !ok {
		return
	}
	onDisk, onTape := b.covered(files, parts, reply.Disk), b.covered(files, parts, reply.Tape)
	if isSelf {
		onDisk = nil
	}
	if len(onDisk)+len(onTape) == 0 {
		return
	}

	k := &keeper{id: id, firstRelease: reply.Step == legacyCheck, stamps: reply.Stamps}
	b.keepers = append(b.keepers, k)
	b.update(onDisk.Union(onTape), func(g *fileGroup) {
		g.keepers = append(g.keepers, decide.Keeper{Member: member, FirstRelease: k.firstRelease})
	})
	b.setDisk(onDisk, id, decide.Claimed)
	b.setTape(onTape, id, decide.Claimed)

	if k.firstRelease && len(onTape.Subtract(onDisk)) > 0 {
		b.note(id, "it runs the first release of ferry, which cannot prove a copy on tape; upgrade it")
	}
}

// ask has a keeper take a step. If that fails, it notes why, and the keeper no longer counts for any file.
func (b *batch) ask(ctx context.Context, id peer.ID, action step, parts []catalogdb.Part) (reply leaseReply, ok bool) {
	var err error
	if id == b.Host.ID() {
		reply, err = b.takeStep(ctx, leaseRequest{Dataset: b.request.Dataset, Parts: parts, Step: action})
	} else {
		reply, err = b.leases.ask(ctx, id, action, parts)
	}
	if err == nil {
		err = b.mergeRules(ctx, id, reply.Rules)
	}

	b.contended = b.contended || reply.Busy
	if err != nil {
		b.dropKeeper(id, err)
		return reply, false
	}
	if reply.Failure != "" {
		b.note(id, reply.Failure)
	}
	return reply, true
}

func (b *batch) dropKeeper(id peer.ID, reason error) {
	b.note(id, reason.Error())
	b.updateKeeper(b.all(), id, func(k *decide.Keeper) {
		k.Disk.Evidence, k.Tape.Evidence = decide.NoCopy, decide.NoCopy
	})
}

// dropExpiredKeepers stops counting the keepers whose leases can no longer be relied on, and those that have been revoked.
func (b *batch) dropExpiredKeepers() {
	for _, k := range b.keepers {
		switch member, _ := b.Roster.Member(k.id); {
		case k.id == b.Host.ID():
		case member.Revoked:
			b.dropKeeper(k.id, errors.New("it is no longer a member"))
		case !b.leases.isValid(k.id):
			b.dropKeeper(k.id, errLeaseExpired)
		}
	}
}

func (b *batch) setDisk(files ranges.Set, id peer.ID, to decide.Evidence) {
	b.updateKeeper(files, id, func(k *decide.Keeper) { k.Disk.Evidence = to })
}

func (b *batch) setTape(files ranges.Set, id peer.ID, to decide.Evidence) {
	b.updateKeeper(files, id, func(k *decide.Keeper) { k.Tape.Evidence = to })
}
