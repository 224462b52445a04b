// Package risk finds the datasets that have no copy in reach, or only one.
//
// A [Counter] asks the likely holders and counts their copies. A [Monitor] keeps those counts, in the background, for
// the datasets that concern this site.
package risk

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Safe is the number of copies at which a dataset is no longer at risk. Counting stops there.
const Safe = 2

// A fileSet is some files of a dataset, as their chunks by manifest page.
type fileSet map[chunk.Hash]ranges.Set

// A Count says how many copies of a dataset are in reach.
type Count struct {
	// Copies is the number of copies of the file that has the fewest, up to Safe.
	Copies int
	// Holders are the sites in reach that have some of the dataset.
	Holders []peer.ID
	// Unclear are the holders that could not say which files they have, as the first release cannot.
	Unclear []peer.ID

	// shortPages has the pages that list a file with too few copies. The zero hash stands for unknown pages.
	shortPages []chunk.Hash
}

// evidence are all that a count rests on.
type evidence struct {
	version catalog.Version
	// files is nil if neither this site nor any other that was asked knows the dataset's list of files.
	files fileSet
	// sites are the sites that were asked, and inventories the answers of those that were asked for details.
	sites       []decide.Candidate
	inventories map[peer.ID]inventory
}

// A storage is a disk or a tape library, named by one of the sites that use it.
type storage struct {
	site peer.ID
	tape bool
}

// count counts the copies of each file, on disk and on tape. Sites that share storage hold one copy between them.
//
// Every site reports the shards that it has in full, and newer sites report single files too. Each kind of report
// gives a number that is never too high, so the higher one stands.
func count(f evidence) Count {
	var result Count
	sites := slices.DeleteFunc(slices.Clone(f.sites), func(s decide.Candidate) bool { return s.Absence != "" || !s.Holds() })
	byShard, byFile := map[storage]fileSet{}, map[storage]fileSet{}

	for _, tape := range []bool{false, true} {
		owners := groupByStorage(sites, f.inventories, tape)
		for _, site := range sites {
			shards, files := site.Disk.Has, f.inventories[site.Subject].disk
			if tape {
				shards, files = site.Tape.Has, f.inventories[site.Subject].tape
			}
			if site.Version != f.version {
				shards = nil
			}
			if isWhole(shards) {
				files = f.files
			}

			where := storage{owners[site.Subject], tape}
			byShard[where] = byShard[where].with(fileSet{{}: shards})
			byFile[where] = byFile[where].with(files)
		}
	}

	result.Copies, result.shortPages = fewestCopies(fileSet{{}: decide.Whole()}, byShard)
	if f.files != nil && result.Copies < Safe {
		copies, scarce := fewestCopies(f.files, byFile)
		if copies >= result.Copies {
			result.Copies, result.shortPages = copies, scarce
		}
	}

	for _, site := range sites {
		details, answered := f.inventories[site.Subject]
		if site.Bytes == 0 && len(site.Disk.Has)+len(site.Tape.Has)+len(details.disk)+len(details.tape) == 0 {
			continue
		}
		result.Holders = append(result.Holders, site.Subject)
		if result.Copies < Safe && !answered && needsInventory(site, f.version) {
			result.Unclear = append(result.Unclear, site.Subject)
		}
	}
	return result
}

func isWhole(shards decide.Shards) bool { return shards.Len() == decide.ShardCount }

// needsInventory reports whether a site may have files that its report of whole shards leaves out.
func needsInventory(site decide.Candidate, version catalog.Version) bool {
	return site.Version != version || !isWhole(site.Disk.Has) || site.Archives && !isWhole(site.Tape.Has)
}

// with returns the files that are in either set. It may change its receiver.
func (s fileSet) with(more fileSet) fileSet {
	if s == nil {
		s = fileSet{}
	}
	for page, chunks := range more {
		s[page] = s[page].Union(chunks)
	}
	return s
}

// fewestCopies returns how many copies the scarcest of some files has, up to Safe, and the pages that have too few.
func fewestCopies(all fileSet, held map[storage]fileSet) (copies int, scarce []chunk.Hash) {
	copies = Safe
	for page, chunks := range all {
		var once, twice ranges.Set
		for files := range maps.Values(held) {
			twice = twice.Union(once.Intersect(files[page]))
			once = once.Union(files[page])
		}

		if len(chunks.Subtract(twice)) > 0 {
			copies = min(copies, 1)
			scarce = append(scarce, page)
		}
		if len(chunks.Subtract(once)) > 0 {
			copies = 0
		}
	}
	return copies, scarce
}

// groupByStorage maps each site to one site that stands for all the sites that share its disk, or its tape library.
func groupByStorage(sites []decide.Candidate, inventories map[peer.ID]inventory, tape bool) map[peer.ID]peer.ID {
	parents := map[peer.ID]peer.ID{}
	find := func(id peer.ID) peer.ID {
		for parents[id] != "" {
			id = parents[id]
		}
		return id
	}

	for _, site := range sites {
		for _, other := range sharers(site, sites, inventories, tape) {
			if a, b := find(site.Subject), find(other); a != b {
				parents[a] = b
			}
		}
	}

	owners := map[peer.ID]peer.ID{}
	for _, site := range sites {
		owners[site.Subject] = find(site.Subject)
	}
	return owners
}

// sharers returns the sites whose disk or tape library has not been shown to be apart from a site's.
func sharers(site decide.Candidate, sites []decide.Candidate, inventories map[peer.ID]inventory, tape bool) []peer.ID {
	found := slices.Collect(maps.Keys(site.Compared(tape)))
	own := inventories[site.Subject]
	if !tape && own.rootOwner != "" {
		found = append(found, own.rootOwner)
	}

	// A census compares only the archives that have whole shards. Any other is apart only if its ID says so.
	if tape && len(site.Tape.Has) == 0 && len(own.tape) > 0 {
		for _, other := range sites {
			hasFiles := len(other.Tape.Has) > 0 || len(inventories[other.Subject].tape) > 0
			if hasFiles && decide.Compare(site.SiteReport, other.SiteReport, true) != decide.Apart {
				found = append(found, other.Subject)
			}
		}
	}
	return found
}
