package catalogdb

import (
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Contender is one side of a conflict.
type Contender struct {
	Entry manifest.Entry
	// Version is a version of the dataset in which this entry wins the path.
	Version Version
}

// Contenders returns the differing entries that concurrent publications have put at a path, with the winner first.
// It returns nil if the path has no conflict.
func (c *Catalog) Contenders(name Name, path string) (all []Contender, err error) {
	w, _, err := c.winner(name, path)
	if !w.conflicted() {
		return nil, err
	}

	for _, each := range append([]rankedEntry{w.rankedEntry}, w.Rivals...) {
		if !slices.ContainsFunc(all, func(c Contender) bool { return c.Entry.SameContent(&each.Entry) }) {
			all = append(all, Contender{each.Entry, versionOf([]head{{Rank: each.Rank}})})
		}
	}
	return all, nil
}

// Conflicts yields the paths that have a conflict, in order.
func (c *Catalog) Conflicts(name Name) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for row, err := range conflicts.Scan(c.db, folderOf(name)) {
			if !yield(row.Key, err) {
				return
			}
		}
	}
}
