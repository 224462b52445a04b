package deletion

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// evidence records what is known about the other copies of a batch's files. A file's number is its index in items, and
// a set of files is a set of such numbers. Files with identical evidence form a group, so that one check judges
// thousands of files.
type evidence struct {
	items []manifest.Item
	// groups have the files that are still in the batch.
	groups []fileGroup
}

// A fileGroup is a set of files that have the same keepers, the same evidence from each keeper, and the same other
// uses.
type fileGroup struct {
	files   ranges.Set
	keepers []decide.Keeper
	// usedBy has the other datasets at this site that use the same physical files.
	usedBy []catalog.Name
}

func newEvidence(items []manifest.Item) *evidence {
	e := &evidence{items: items}
	e.groups = []fileGroup{{files: e.all()}}
	return e
}

// all returns all the files, including the files that have left the batch.
func (e *evidence) all() ranges.Set { return ranges.Of(ranges.New(0, int64(len(e.items)))) }

// remaining returns the files that are still in the batch.
func (e *evidence) remaining() ranges.Set { return e.where(func(fileGroup) bool { return true }) }

// where returns the files of the groups that pass a test.
func (e *evidence) where(pass func(fileGroup) bool) ranges.Set {
	var sets []ranges.Set
	for _, g := range e.groups {
		if pass(g) {
			sets = append(sets, g.files)
		}
	}
	return ranges.UnionOf(sets)
}

// keeper returns the evidence about one site's copies of the group's files. It returns the zero value if the site is
// not a keeper of the group.
func (g fileGroup) keeper(id peer.ID) decide.Keeper {
	for _, k := range g.keepers {
		if k.Subject == id {
			return k
		}
	}
	return decide.Keeper{}
}

// update changes the evidence about some files. It first splits each group that also has other files.
func (e *evidence) update(files ranges.Set, change func(*fileGroup)) {
	var updated []fileGroup
	for _, g := range e.groups {
		if inside := g.files.Intersect(files); len(inside) > 0 {
			split := fileGroup{files: inside, keepers: slices.Clone(g.keepers), usedBy: slices.Clip(g.usedBy)}
			change(&split)
			updated = append(updated, split)
		}
		if outside := g.files.Subtract(files); len(outside) > 0 {
			g.files = outside
			updated = append(updated, g)
		}
	}
	e.groups = updated
}

// updateKeeper changes the evidence about one keeper's copies of some files.
func (e *evidence) updateKeeper(files ranges.Set, id peer.ID, change func(*decide.Keeper)) {
	e.update(files, func(g *fileGroup) {
		for i := range g.keepers {
			if g.keepers[i].Subject == id {
				change(&g.keepers[i])
			}
		}
	})
}

// remove takes some files out of the batch.
func (e *evidence) remove(files ranges.Set) {
	for i := range e.groups {
		e.groups[i].files = e.groups[i].files.Subtract(files)
	}
	e.groups = slices.DeleteFunc(e.groups, func(g fileGroup) bool { return len(g.files) == 0 })
}

// parts converts a set of files to parts, which is how the protocols name files.
func (e *evidence) parts(files ranges.Set) []catalogdb.Part {
	var parts []catalogdb.Part
	for number := range files.All() {
		parts = include(parts, e.items[number])
	}
	return parts
}

// covered converts a keeper's reply to a set of files. It returns the asked files whose chunks are all in the reply.
// The reply has one set of chunks for each of the parts.
func (e *evidence) covered(asked ranges.Set, parts []catalogdb.Part, reply []ranges.Set) ranges.Set {
	byPage := map[chunk.Hash]ranges.Set{}
	for i, part := range parts {
		byPage[part.Page] = reply[i]
	}

	var files ranges.Set
	for number := range asked.All() {
		item := e.items[number]
		if byPage[item.Page].Covers(item.Chunks) {
			files = files.Append(ranges.One(number))
		}
	}
	return files
}
