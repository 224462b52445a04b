// Package sitereport writes this site's report on a dataset: what it holds, how much room it has, and whether it is in
// trouble. Sites exchange such reports, and package placement works out from them which sites a rule is assigned to.
package sitereport

import (
	"math"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
	"github.com/ferrymesh/ferry/node/internal/tape"
)

// A Builder gathers the facts for a report from the parts of a node.
type Builder struct {
	Catalog   *catalogdb.Catalog
	Copies    *replica.Store
	Ledger    *ledger.Ledger
	Access    *access.Checker
	Root      *storageroot.Root
	Rules     *rulestore.Store
	Quota     *quota.Manager
	Archive   *tape.Archive
	Scheduler *jobs.Scheduler
	// IsBeingCleaned reports whether the site has been asked to delete a dataset's originals once they are safe.
	IsBeingCleaned func(catalog.Name) bool
}

// Complete fills in a report that has only the site's assignments.
func (b *Builder) Complete(name catalog.Name, report decide.SiteReport) decide.SiteReport {
	if err := b.Root.CheckOwner(name); err != nil {
		return decide.SiteReport{Refusal: err.Error()}
	}
	report.Refusal = b.refusal(name)
	report.LastResort = b.IsBeingCleaned(name)
	report.Storage = b.Copies.Storage(name)
	report.Archives = b.Archive.Exists()
	report.ArchiveID = b.Archive.ID()

	lacking := int64(math.MaxInt64)
	if b.Catalog.Has(name) {
		dataset, _ := b.Catalog.Dataset(name) // After a failure the version is empty, so the report counts as no copy.
		report.Version = dataset.Version
		b.addHoldings(name, &report)
		lacking = dataset.Bytes - report.Bytes
	}

	room, err := b.Quota.Room(name, lacking)
	if err != nil && b.Copies.ReplicaOnline(name) != nil {
		return decide.SiteReport{Refusal: "has the dataset's disk offline"}
	}
	if err != nil {
		report.Refusal = "cannot tell how much room it has"
	}
	report.Capacity = report.Bytes + room

	if isAssigned(report) {
		b.addTrouble(name, &report)
	}
	return report
}

func isAssigned(report decide.SiteReport) bool {
	return len(report.Disk.Assigned)+len(report.Tape.Assigned) > 0
}

// refusal returns why the site takes no share of a dataset's rules, or "" if it does.
func (b *Builder) refusal(name catalog.Name) string {
	all := b.Rules.For(name)
	hasWelcomeAuthor := slices.ContainsFunc(all, func(rule decide.Rule) bool { return !b.Access.Denies(rule.Author) })
	if len(all) > 0 && !hasWelcomeAuthor {
		return "denies " + b.Ledger.Name(all[0].Author)
	}
	return b.Quota.Settings().Refusal(name.Scope())
}

// addHoldings fills in what the site has on disk and on tape.
func (b *Builder) addHoldings(name catalog.Name, report *decide.SiteReport) {
	// A site that holds nothing can still have all that it is assigned, since a share may have no files.
	if !b.Copies.HasHeld(name) && !isAssigned(*report) {
		return
	}

	reader := b.Copies.Reader(name)
	defer reader.Close()
	sampleIsOnDisk := reader.QuickCheck()
	share, _, err := b.Copies.HeldTotals(name)
	report.Bytes = share.Bytes
	if !sampleIsOnDisk && len(report.Disk.Assigned) > 0 {
		b.Scheduler.Audit(name)
	}

	if err == nil && sampleIsOnDisk {
		report.Disk.Has = b.completeShards(name, report.Disk.Assigned, func(page chunk.Hash) ranges.Set {
			held, _ := b.Copies.Held(name, page) // Holdings that cannot be read count as none.
			return held
		})
	}
	if b.Archive.Has(name) || len(report.Tape.Assigned) > 0 {
		report.Tape.Has = b.completeShards(name, report.Tape.Assigned, func(page chunk.Hash) ranges.Set {
			return b.Archive.Taped(name, page)
		})
	}
}

// completeShards returns all shards if the site has every file of a dataset, and the assigned shards if it has every
// file of those. Otherwise it returns none. The function held gives the chunks that the site has of a page.
func (b *Builder) completeShards(
	name catalog.Name, assigned decide.Shards, held func(page chunk.Hash) ranges.Set,
) decide.Shards {
	if !b.Catalog.Resolved(name) {
		return nil
	}

	complete := decide.Whole()
	for lacking, err := range b.Catalog.Parts(name) {
		if err != nil {
			return nil
		}
		lacking.Chunks = lacking.Chunks.Subtract(held(lacking.Page))
		if len(lacking.Chunks) > 0 && len(assigned) == 0 {
			return nil
		}

		for item, err := range b.Catalog.Within(name, lacking) {
			if err != nil || assigned.Covers(decide.ShardOf(item.Path)) {
				return nil
			}
			complete = assigned
		}
	}
	return complete
}

// addTrouble fills in why the site cannot complete its share, if it cannot.
func (b *Builder) addTrouble(name catalog.Name, report *decide.SiteReport) {
	stuckFor, trouble := b.Archive.Trouble(name)
	if trouble == nil {
		stuckFor, trouble = b.Scheduler.Trouble(name)
	}
	if trouble == nil {
		return
	}

	report.Failing = stuckFor.Milliseconds()
	report.Trouble = trouble.Error()
	if b.Access.Restricted(name) { // Any member gets the report, and the reason may name a file.
		report.Trouble = "it is in trouble; `ferry why` there says more"
	}
}

// HeldChunks returns a function that says which chunks of a part this site has, on disk and on tape. The function
// trusts the database if a few sampled files are on the disk. Otherwise it looks for every file. Holdings that cannot
// be read count as none.
func (b *Builder) HeldChunks(name catalog.Name) func(catalogdb.Part) (onDisk, onTape ranges.Set) {
	reader := b.Copies.Reader(name)
	defer reader.Close()
	sampleIsOnDisk := reader.QuickCheck()

	return func(part catalogdb.Part) (onDisk, onTape ranges.Set) {
		onTape = b.Archive.Taped(name, part.Page)
		if sampleIsOnDisk {
			onDisk, _ = b.Copies.Held(name, part.Page)
			return onDisk, onTape
		}

		reader := b.Copies.Reader(name)
		defer reader.Close()
		found, _ := reader.Audit(part)
		return found.Chunks, onTape
	}
}
