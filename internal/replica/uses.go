package replica

import (
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// One physical file can be the copy of several datasets: a folder may be published twice, or a part of a replica may be
// published under another name. The index of contents gives the suspects, and probes tell which are the very same file.

// A suspectGroup is the files that are about to go with one content and one name, and the other copies that have both.
type suspectGroup struct {
	own    []Copy
	others []otherUse
}

// An otherUse is a copy, a bad copy or a registered file.
type otherUse struct {
	location
	place Place
}

// OtherUses returns, by path, the other datasets that count some of a dataset's physical files as their own copies or
// have registered them. A file for which that cannot be ruled out is listed too.
//
// OtherUses fails while a dataset that the site is still recovering may use any of the files.
func (s *Store) OtherUses(name catalog.Name, files []Copy) (map[string][]catalog.Name, error) {
	if err := s.newRecoveryGuard(name).check(files...); err != nil {
		return nil, err
	}
	return s.countedUses(name, files)
}

// countedUses is OtherUses for a caller that has checked the files with a [recoveryGuard].
func (s *Store) countedUses(name catalog.Name, files []Copy) (map[string][]catalog.Name, error) {
	all, err := s.findSuspects(name, files)
	if err != nil {
		return nil, err
	}

	byDataset := map[catalog.Name][]*suspectGroup{}
	for _, n := range all {
		for _, other := range n.others {
			if list := byDataset[other.Dataset]; len(list) == 0 || list[len(list)-1] != n {
				byDataset[other.Dataset] = append(list, n)
			}
		}
	}

	uses := map[string][]catalog.Name{}
	for other, suspects := range byDataset {
		shared, err := s.probeSuspects(name, other, suspects)
		if err != nil {
			return nil, err
		}
		for i, n := range suspects {
			if !shared.Covers(ranges.One(int64(i))) {
				continue
			}
			for _, own := range n.own {
				uses[own.Path] = append(uses[own.Path], other)
			}
		}
	}
	for _, names := range uses {
		slices.Sort(names)
	}
	return uses, nil
}

// findSuspects returns the namesakes of some files that have another use which may be the same physical file.
func (s *Store) findSuspects(name catalog.Name, files []Copy) ([]*suspectGroup, error) {
	sole, err := s.soleLocations(files)
	if err != nil {
		return nil, err
	}

	byKey := map[string]*suspectGroup{}
	for i, file := range files {
		isUnique := sole[i] == location{Dataset: name, Path: file.Path}
		if isUnique || file.Kind == manifest.Folder {
			continue
		}
		key := contentNameKey(file.Hash, file.Path)
		if byKey[key] == nil {
			byKey[key] = &suspectGroup{}
		}
		byKey[key].own = append(byKey[key].own, file)
	}

	enclosed := map[catalog.Name]bool{}
	inOwnPool := func(name catalog.Name, place Place) bool {
		if _, known := enclosed[name]; !known && place.Managed() {
			enclosed[name] = s.replica(name).Enclosed()
		}
		return place.Managed() && enclosed[name]
	}

	var found []*suspectGroup
	for _, n := range byKey {
		others, err := s.usesOf(name, n.own[0].Hash, n.own[0].Path)
		if err != nil {
			return nil, err
		}
		if len(others) == 0 {
			continue
		}

		// Two replicas that both lie plainly in the pool cannot share a file.
		if !slices.ContainsFunc(n.own, func(c Copy) bool { return !inOwnPool(name, c.Place) }) {
			others = slices.DeleteFunc(others, func(u otherUse) bool { return inOwnPool(u.Dataset, u.place) })
		}
		// Different paths in one place are different files.
		if !slices.ContainsFunc(n.own, func(c Copy) bool { return c.Folder != n.own[0].Folder }) {
			others = slices.DeleteFunc(others, func(u otherUse) bool {
				return u.Dataset == name && u.place.Folder == n.own[0].Folder
			})
		}
		// A file that is going itself is no other use.
		others = slices.DeleteFunc(others, func(u otherUse) bool {
			return u.Dataset == name && slices.ContainsFunc(n.own, func(c Copy) bool { return c.Path == u.Path })
		})

		if len(others) > 0 {
			n.others = others
			found = append(found, n)
		}
	}
	return found, nil
}

// usesOf returns all that this site counts with some content, under the same file name as a path of a dataset. It
// removes the rows of the index that it finds to be out of date.
func (s *Store) usesOf(name catalog.Name, hash chunk.Hash, path string) ([]otherUse, error) {
	locations, err := s.locationsOf(hash, path)
	if err != nil {
		return nil, err
	}
	if len(locations) == 1 && locations[0] == (location{Dataset: name, Path: path}) {
		return nil, nil
	}

	var uses []otherUse
	var stale []location
	for _, at := range locations {
		places, err := placesAt(s.db, at, hash)
		if err != nil {
			return nil, err
		}
		for _, place := range places {
			uses = append(uses, otherUse{at, place})
		}
		if len(places) == 0 {
			stale = append(stale, at)
		}
	}
	return uses, s.pruneIndex(hash, stale)
}

func (s *Store) pruneIndex(hash chunk.Hash, stale []location) error {
	if len(stale) == 0 {
		return nil
	}
	return s.db.Update(func(tx *kv.Tx) error {
		for _, at := range stale {
			places, err := placesAt(tx, at, hash) // A copy may have come back meanwhile.
			if err != nil {
				return err
			}
			if len(places) == 0 {
				moreContents.Delete(tx, at.key(hash))
			}
		}
		return nil
	})
}

// placesAt returns where the site has, or expects to find again, some content under a location.
func placesAt(from kv.Reader, at location, hash chunk.Hash) ([]Place, error) {
	var places []Place
	key := rowKey(at.Dataset, at.Path)

	held, found, err := copies.Get(from, key)
	if err != nil {
		return nil, err
	}
	if found && held.Entry.Hash == hash {
		places = append(places, held.Place)
	}

	offline, found, err := offlineCopies.Get(from, key)
	if err != nil {
		return nil, err
	}
	if found && offline.Entry.Hash == hash {
		places = append(places, offline.Place)
	}

	// A bad copy in place may have been put right since it was last looked at.
	bad, found, err := badCopies.Get(from, key)
	if err != nil {
		return nil, err
	}
	if found && bad.Hash == hash && !bad.Place.Managed() {
		places = append(places, bad.Place)
	}

	registered, found, err := registeredFiles.Get(from, key)
	if err != nil {
		return nil, err
	}
	if found && registered.Entry.Hash == hash {
		places = append(places, registered.Place)
	}
	return places, nil
}

// probeSuspects returns the indexes of the suspects in which a file of one dataset may be a file of another too.
func (s *Store) probeSuspects(name, other catalog.Name, suspects []*suspectGroup) (ranges.Set, error) {
	ownFolders, otherFolders := map[subfolder]ranges.Set{}, map[subfolder]ranges.Set{}
	for i, n := range suspects {
		for _, c := range n.own {
			at := subfolderOf(c.Place, c.Path)
			ownFolders[at] = ownFolders[at].Append(ranges.One(int64(i)))
		}
		for _, u := range n.others {
			if at := subfolderOf(u.place, u.Path); u.Dataset == other {
				otherFolders[at] = otherFolders[at].Append(ranges.One(int64(i)))
			}
		}
	}

	own, err := s.plant(name, ownFolders)
	if err != nil {
		return nil, err
	}
	defer own.Remove()
	theirs, err := s.plant(other, otherFolders)
	if err != nil {
		return nil, err
	}
	defer theirs.Remove()

	same, unknown := Overlap(
		ProbeResult{own.Unplanted, own.LookFor(theirs.Token)},
		ProbeResult{theirs.Unplanted, theirs.LookFor(own.Token)},
	)
	return same.Union(unknown), nil
}

// A ProbeResult is one side's account of a probe in both directions.
type ProbeResult struct {
	// Unplanted is that of this side's probe, and Sighting is what this side saw of the other side's.
	Unplanted ranges.Set
	Sighting  Sighting
}

// Overlap returns the files that two sides have in one folder, and the files of which their probes tell nothing. All
// other files are apart: one side planted its probe beside the file, and the other side looked and did not find it.
func Overlap(a, b ProbeResult) (same, unknown ranges.Set) {
	same = a.Sighting.Seen.Union(b.Sighting.Seen)
	failedFromA := a.Unplanted.Union(b.Sighting.Unsure)
	failedFromB := b.Unplanted.Union(a.Sighting.Unsure)
	return same, failedFromA.Intersect(failedFromB).Subtract(same)
}
