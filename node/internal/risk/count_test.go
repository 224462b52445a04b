package risk

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A holder describes one site of a test case. It fills in the site's report, and returns the site's inventory, or nil
// if the site gives none.
type holder func(*decide.Candidate) *inventory

func between(lo, hi int64) ranges.Set { return ranges.Of(ranges.New(lo, hi)) }

// chunks returns some files of a dataset that has one page.
func chunks(lo, hi int64) fileSet { return fileSet{chunk.Hash{1}: between(lo, hi)} }

// withShards reports some whole shards on disk.
func withShards(lo, hi int64) holder {
	return func(site *decide.Candidate) *inventory {
		site.Disk.Has = between(lo, hi)
		return nil
	}
}

// withInventory reports no whole shard, and gives an inventory.
func withInventory(i inventory) holder { return func(*decide.Candidate) *inventory { return &i } }

// wholeBut reports the whole dataset on disk, and then changes the report.
func wholeBut(change func(*decide.Candidate)) holder {
	return func(site *decide.Candidate) *inventory {
		site.Disk.Has = decide.Whole()
		change(site)
		return nil
	}
}

func TestCopiesAreCountedFileByFile(t *testing.T) {
	whole := withShards(0, decide.ShardCount)
	alsoOnTape := wholeBut(func(site *decide.Candidate) { site.Tape.Has = decide.Whole() })
	guest := wholeBut(func(site *decide.Candidate) { site.Role = trust.Guest })
	absent := wholeBut(func(site *decide.Candidate) { site.Absence = "is down" })
	outdated := wholeBut(func(site *decide.Candidate) { site.Version = "older" })
	onDisk := func(lo, hi int64) holder { return withInventory(inventory{disk: chunks(lo, hi)}) }
	onTape := func(lo, hi int64) holder { return withInventory(inventory{tape: chunks(lo, hi)}) }

	// The sites of a case are called a, b and c.
	inFolderOfA := wholeBut(func(site *decide.Candidate) {
		site.DiskSharing = decide.Comparisons{"a": {Relation: decide.Same}}
	})
	inRootOfA := withInventory(inventory{disk: chunks(0, 10), rootOwner: "a"})

	on := func(kind replica.StorageKind) holder {
		return wholeBut(func(site *decide.Candidate) {
			site.Bytes = 1
			site.Storage.Kind = kind
		})
	}
	firstRelease := on(replica.UnstatedStorage)

	for name, c := range map[string]struct {
		holders         []holder
		copies, unclear int
	}{
		"nobody":            {nil, 0, 0},
		"one whole":         {[]holder{whole}, 1, 0},
		"two whole":         {[]holder{whole, whole}, 2, 0},
		"disk and tape":     {[]holder{alsoOnTape}, 2, 0},
		"a guest":           {[]holder{whole, guest}, 1, 0},
		"an absent site":    {[]holder{whole, absent}, 1, 0},
		"an older version":  {[]holder{whole, outdated}, 1, 1},
		"split":             {[]holder{onDisk(0, 5), onDisk(5, 10)}, 1, 0},
		"split with a gap":  {[]holder{onDisk(0, 6), onDisk(2, 9)}, 0, 0},
		"whole and partial": {[]holder{whole, onDisk(0, 9)}, 1, 0},
		"whole and split":   {[]holder{whole, onDisk(0, 5), onTape(5, 10)}, 2, 0},
		"split by shards":   {[]holder{withShards(0, 100), withShards(100, decide.ShardCount)}, 1, 2},
		"one folder":        {[]holder{whole, inFolderOfA}, 1, 0},
		"root and old site": {[]holder{on(replica.OwnPool), firstRelease}, 2, 0},
		"in place and old":  {[]holder{on(replica.UnclearStorage), firstRelease}, 1, 1},
		"one storage root":  {[]holder{whole, inRootOfA}, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			e := evidence{version: "now", files: chunks(0, 10), inventories: map[peer.ID]inventory{}}
			for i, describe := range c.holders {
				var site decide.Candidate
				site.Subject = peer.ID(rune('a' + i))
				site.Role = trust.Site
				site.Version = e.version
				if given := describe(&site); given != nil {
					e.inventories[site.Subject] = *given
				}
				e.sites = append(e.sites, site)
			}

			got := count(e)
			check.Equal(t, got.Copies, c.copies)
			check.Equal(t, len(got.Unclear), c.unclear)
		})
	}
}
