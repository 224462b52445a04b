// Package risk finds the datasets that are at risk: some file of the dataset has only one reachable copy, or none.
//
// A [Counter] counts a dataset's copies. It starts from the site reports that placement uses, which name only whole
// shards. If these show too few copies, it asks the partial holders for inventories, which say file by file what a
// site has ([Protocol]). If there are still too few, it searches for more holders.
//
// A [Monitor] repeats the counts in the background, for the datasets that this site holds, has published or is meant
// to hold. Its [Monitor.Summary] feeds the site's alarms.
package risk

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// Safe is the number of copies at which a dataset is no longer at risk. Counting stops there.
const Safe = 2

// A fileSet is a set of a dataset's files. For each page of the list of files, it has the chunks of these files.
type fileSet map[chunk.Hash]ranges.Set

// unknownPage stands in for a page when copies are counted by shards, without the list of files.
var unknownPage chunk.Hash

// shardSet wraps shards as a fileSet, so that the same code can count copies of shards and of files.
func shardSet(shards decide.Shards) fileSet { return fileSet{unknownPage: shards} }

// A Count says how many copies of a dataset are at reachable sites.
type Count struct {
	// Copies is the number of copies of the file that has the fewest, up to Safe.
	Copies int
	// Holders are the reachable sites that have some of the dataset.
	Holders []peer.ID
	// Unclear are the holders that gave no inventory when one was needed, or that cannot show that their folder is not
	// another holder's. The real number of copies may then be higher. The first release cannot answer either question.
	Unclear []peer.ID

	// shortPages lists the pages that have a file with too few copies. It has only unknownPage if the count is by
	// shards.
	shortPages []chunk.Hash
}

// evidence is the input of a count.
type evidence struct {
	// version is the dataset's current version.
	version catalog.Version
	// files has all the dataset's files. It is nil if neither this site nor any inventory has the list of files.
	files fileSet
	// sites has the report of each site that was asked.
	sites []decide.Candidate
	// inventories has the inventories that the sites have given.
	inventories map[peer.ID]inventory
}

// A storage is a disk or a tape library. It is identified by one of the sites that use it.
type storage struct {
	site peer.ID
	tape bool
}

// count counts the copies of each file, on disk and on tape. Sites that share storage hold one copy between them.
//
// It counts twice: by the whole shards in the site reports, and by the files in the inventories. Either count may be
// too low but never too high, so the higher count is the result.
func count(e evidence) Count {
	sites := slices.DeleteFunc(slices.Clone(e.sites), func(site decide.Candidate) bool {
		return site.Absence != "" || !site.IsSite()
	})
	byShard, byFile := e.contentsOfStorage(sites)

	var result Count
	result.Copies, result.shortPages = fewestCopies(shardSet(decide.Whole()), byShard)
	if e.files != nil && result.Copies < Safe {
		copies, shortPages := fewestCopies(e.files, byFile)
		if copies >= result.Copies {
			result.Copies = copies
			result.shortPages = shortPages
		}
	}

	for _, site := range sites {
		details, answered := e.inventories[site.Subject]
		if site.Bytes == 0 && len(site.Disk.Has)+len(site.Tape.Has)+len(details.disk)+len(details.tape) == 0 {
			continue
		}
		result.Holders = append(result.Holders, site.Subject)
		lacksInventory := !answered && needsInventory(site, e.version)
		mayShareFolder := cannotProbe(site) && slices.ContainsFunc(sites, holdsInPlace)
		if result.Copies < Safe && (lacksInventory || mayShareFolder) {
			result.Unclear = append(result.Unclear, site.Subject)
		}
	}
	return result
}

// contentsOfStorage returns the shards and the files that each disk and tape library of some sites has.
func (e evidence) contentsOfStorage(sites []decide.Candidate) (byShard, byFile map[storage]fileSet) {
	byShard = map[storage]fileSet{}
	byFile = map[storage]fileSet{}

	for _, tape := range []bool{false, true} {
		representatives := groupByStorage(sites, e.inventories, tape)
		for _, site := range sites {
			shards := site.Disk.Has
			files := e.inventories[site.Subject].disk
			if tape {
				shards = site.Tape.Has
				files = e.inventories[site.Subject].tape
			}
			if site.Version != e.version { // The shards of another version may lack files of this version.
				shards = nil
			}
			if isWhole(shards) {
				files = e.files
			}

			where := storage{site: representatives[site.Subject], tape: tape}
			byShard[where] = byShard[where].with(shardSet(shards))
			byFile[where] = byFile[where].with(files)
		}
	}
	return byShard, byFile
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

// fewestCopies returns the lowest number of copies of any file in all, up to Safe. It also returns the pages that have
// a file with fewer than Safe copies.
func fewestCopies(all fileSet, held map[storage]fileSet) (copies int, shortPages []chunk.Hash) {
	copies = Safe
	for page, chunks := range all {
		var once, twice ranges.Set // The chunks that have at least one copy, and at least two.
		for _, files := range held {
			twice = twice.Union(once.Intersect(files[page]))
			once = once.Union(files[page])
		}

		if len(chunks.Subtract(twice)) > 0 {
			copies = min(copies, 1)
			shortPages = append(shortPages, page)
		}
		if len(chunks.Subtract(once)) > 0 {
			copies = 0
		}
	}
	return copies, shortPages
}

// groupByStorage groups the sites that share a disk or, if tape is set, a tape library. It maps each site to one
// representative of its group, which it finds by union-find.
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
			root := find(site.Subject)
			otherRoot := find(other)
			if root != otherRoot {
				parents[root] = otherRoot
			}
		}
	}

	representatives := map[peer.ID]peer.ID{}
	for _, site := range sites {
		representatives[site.Subject] = find(site.Subject)
	}
	return representatives
}

// sharers returns the sites that may share a site's disk or, if tape is set, its tape library.
func sharers(
	site decide.Candidate, sites []decide.Candidate, inventories map[peer.ID]inventory, tape bool,
) []peer.ID {
	found := slices.Collect(maps.Keys(site.Compared(tape)))
	own := inventories[site.Subject]
	if !tape && own.rootOwner != "" {
		found = append(found, own.rootOwner)
	}

	// A site of the first release cannot probe, so it may have adopted the very folder that this site has in place.
	if !tape && holdsInPlace(site) {
		for _, other := range sites {
			if cannotProbe(other) {
				found = append(found, other.Subject)
			}
		}
	}

	// A census probes only the archives that have whole shards. An archive with only some files is assumed to be shared
	// with every other archive, unless the archives' IDs differ.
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

// holdsInPlace reports whether a site says that some of its copy lies outside its own storage root.
func holdsInPlace(site decide.Candidate) bool {
	kind := site.Storage.Kind
	return site.Bytes > 0 && kind != replica.OwnPool && kind != replica.UnstatedStorage
}

// cannotProbe reports whether a site has a copy and runs the first release, which says nothing about its storage.
func cannotProbe(site decide.Candidate) bool {
	return site.Bytes > 0 && site.Storage.Kind == replica.UnstatedStorage
}
