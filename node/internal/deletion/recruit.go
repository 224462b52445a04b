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

// With two keepers, samples are proof enough, and neither has to hash every byte. So a large deletion that has one
// keeper spends a little time on searching for a second.
const (
	// minBytesForSampling is the smallest deletion for which that search is made.
	minBytesForSampling = 1 << 30
	// searchRate is how many bytes to delete justify one second of searching.
	searchRate = 20 << 30
	// maxSearch is the longest that the search lasts.
	maxSearch = 10 * time.Second
)

// A holderFinder lists the sites that may have an attempt's files. All batches of the attempt share the list.
type holderFinder struct {
	attempt *attempt
	sites   []peer.ID

	// rulesAsked is how many rules the attempt had when their holders were last listed.
	rulesAsked int
	// searched is set once a search of the mesh has run to its end.
	searched bool
	// searchedForSecond is set once the attempt has made its one search for a second keeper.
	searchedForSecond bool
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

// search searches the mesh for holders, and calls enough with each. It stops when enough returns true, or when no
// holder is left. Once a search has run to its end, later calls do nothing.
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

// findKeepers recruits keepers until the files could pass the check or no site is left to ask, and probes the keepers'
// storage. It reports whether it found any new keeper.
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

// needsSearch reports whether it is worth searching the mesh for a keeper of a group of files. Files that wait for a
// rule usually need no search, since the holders that count for a rule are known without one.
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

// recruit asks more sites which of the files they have, and reports whether any of those sites is a new keeper.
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

// askKnownSites asks the sites that have been found so far for their claims, as long as while is true for some group.
func (b *batch) askKnownSites(ctx context.Context, while func(fileGroup) bool) {
	for _, id := range b.finder.sites {
		if !b.anyGroup(while) {
			return
		}
		b.askForClaim(ctx, id)
	}
}

// recruitForSampling looks briefly for a second keeper of files that have only one.
func (b *batch) recruitForSampling(ctx context.Context) {
	b.askKnownSites(ctx, b.needsHashing)
	if b.finder.searchedForSecond || !b.anyGroup(b.needsHashing) {
		return
	}
	b.finder.searchedForSecond = true

	timeout := min(time.Duration(float64(b.bytes)/searchRate*float64(time.Second)), maxSearch)
	searching, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	b.finder.search(searching, func(id peer.ID) bool {
		b.askForClaim(ctx, id)
		return !b.anyGroup(b.needsHashing)
	})
}

// askForClaim asks a site which files of the batch it has, unless the site has been asked already. A site that has any
// becomes a keeper. This site itself is asked only about its tape.
func (b *batch) askForClaim(ctx context.Context, id peer.ID) {
	member, _ := b.Roster.Member(id)
	isSelf := id == b.Host.ID()
	mayKeep := member.IsSite() && !member.Revoked && (!isSelf || b.request.OwnTape != TapeIsNoCopy)
	if b.asked[id] || !mayKeep {
		return
	}
	b.asked[id] = true

	files := b.all()
	parts := b.parts(files)
	reply, ok := b.ask(ctx, id, claim, parts)
	if !ok {
		return
	}

	onDisk := b.covered(files, parts, reply.Disk)
	onTape := b.covered(files, parts, reply.Tape)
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

// ask asks a keeper to take a step. If the request fails, ask notes why, and the keeper no longer counts for any file.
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

// dropKeeper stops counting a keeper's copies of all the batch's files, and notes the reason.
func (b *batch) dropKeeper(id peer.ID, reason error) {
	b.note(id, reason.Error())
	b.updateKeeper(b.all(), id, func(k *decide.Keeper) {
		k.Disk.Evidence = decide.NoCopy
		k.Tape.Evidence = decide.NoCopy
	})
}

// dropExpiredKeepers stops counting the keepers whose leases can no longer be relied on, and the keepers that have been
// revoked.
func (b *batch) dropExpiredKeepers() {
	for _, k := range b.keepers {
		member, _ := b.Roster.Member(k.id)
		switch {
		case k.id == b.Host.ID(): // This site's own tape needs no lease.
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
