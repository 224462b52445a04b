package replica

import (
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// One physical file can be the copy of several datasets: a folder may be published twice, or part of a replica may be
// published under another name. Such a file must stay while any of the datasets needs it. The content index yields the
// suspects, which have the same content and base name. Probes then tell which suspects are the same physical file.

// A suspectGroup is a set of files that have the same content and base name, and so may be one physical file.
type suspectGroup struct {
	// own has the files that the caller wants to remove or replace.
	own []Copy
	// others has the remaining files.
	others []otherUse
}

// An otherUse is a file that the site needs: a copy, an offline copy, a bad copy in place, or a registered file.
type otherUse struct {
	location
	place Place
}

// OtherUses returns, by path, the datasets that also need some of a dataset's physical files, because they count the
// files as their own copies or have registered them. If a probe cannot rule a dataset out, the dataset is listed too.
//
// OtherUses fails while a dataset that the site is still recovering may need any of the files.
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
	for _, group := range all {
		for _, other := range group.others {
			list := byDataset[other.Dataset]
			if len(list) == 0 || list[len(list)-1] != group {
				byDataset[other.Dataset] = append(list, group)
			}
		}
	}

	uses := map[string][]catalog.Name{}
	for other, suspects := range byDataset {
		shared, err := s.probeSuspects(name, other, suspects)
		if err != nil {
			return nil, err
		}
		for i, group := range suspects {
			if !shared.Covers(ranges.One(int64(i))) {
				continue
			}
			for _, own := range group.own {
				uses[own.Path] = append(uses[own.Path], other)
			}
		}
	}
	for _, names := range uses {
		slices.Sort(names)
	}
	return uses, nil
}

// findSuspects returns a group for each of the files that may have another use. It rules out as much as it can without
// probes.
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
		if !place.Managed() {
			return false
		}
		if _, known := enclosed[name]; !known {
			enclosed[name] = s.replica(name).Enclosed()
		}
		return enclosed[name]
	}

	var found []*suspectGroup
	for _, group := range byKey {
		others, err := s.usesOf(name, group.own[0].Hash, group.own[0].Path)
		if err != nil {
			return nil, err
		}
		if len(others) == 0 {
			continue
		}

		// Two replicas cannot share a file if both lie in the pool with no link or mount on the way.
		if !slices.ContainsFunc(group.own, func(c Copy) bool { return !inOwnPool(name, c.Place) }) {
			others = slices.DeleteFunc(others, func(u otherUse) bool { return inOwnPool(u.Dataset, u.place) })
		}
		// Different paths in one place are different files.
		if !slices.ContainsFunc(group.own, func(c Copy) bool { return c.Folder != group.own[0].Folder }) {
			others = slices.DeleteFunc(others, func(u otherUse) bool {
				return u.Dataset == name && u.place.Folder == group.own[0].Folder
			})
		}
		// The caller's own files are not other uses of each other.
		others = slices.DeleteFunc(others, func(u otherUse) bool {
			return u.Dataset == name && slices.ContainsFunc(group.own, func(c Copy) bool { return c.Path == u.Path })
		})

		if len(others) > 0 {
			group.others = others
			found = append(found, group)
		}
	}
	return found, nil
}

// usesOf returns the files that the site needs, and that have a hash and the same base name as path. It returns nothing
// if the only such file is the named dataset's file at that path. Along the way it removes the rows of the content
// index that are out of date.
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

// pruneIndex removes the rows of the content index for locations that no longer have a content.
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

// placesAt returns the places at which the site has a location's file with a hash, or expects to find that file again.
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

	// The user may have restored a bad copy in place since it was last checked.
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

// probeSuspects returns the indexes of the groups in which a file of the dataset name may be the same physical file as
// a file of the dataset other.
func (s *Store) probeSuspects(name, other catalog.Name, suspects []*suspectGroup) (ranges.Set, error) {
	ownFolders := map[subfolder]ranges.Set{}
	otherFolders := map[subfolder]ranges.Set{}
	for i, group := range suspects {
		for _, c := range group.own {
			at := subfolderOf(c.Place, c.Path)
			ownFolders[at] = ownFolders[at].Append(ranges.One(int64(i)))
		}
		for _, u := range group.others {
			if u.Dataset == other {
				at := subfolderOf(u.place, u.Path)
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
