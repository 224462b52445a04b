package decide

import (
	"cmp"
	"math"
	"slices"

	"github.com/ferrymesh/ferry/internal/replica"
)

// A Quota bounds the bytes in a site's storage root. A dataset counts for the group that its scope is named after.
type Quota struct {
	// Site is zero for no bound, and a group that is not listed has none of its own.
	Site   int64            `cbor:"1,keyasint,omitempty"`
	Groups map[string]int64 `cbor:"2,keyasint,omitempty"`
}

// Usage is bytes by group.
type Usage map[string]int64

// Total returns those of all groups.
func (u Usage) Total() (bytes int64) {
	for _, each := range u {
		bytes += each
	}
	return bytes
}

// Unbounded reports whether there is no quota at all.
func (q Quota) Unbounded() bool { return q.Site == 0 && len(q.Groups) == 0 }

// Room returns how many more bytes the site may have, and how many a group may by its own quota. Either is
// negative if it has too many.
func (q Quota) Room(used Usage, group string) (site, own int64) {
	site, own = cmp.Or(q.Site, math.MaxInt64/2)-used.Total(), cmp.Or(q.Groups[group], math.MaxInt64/2)-used[group]
	return site, own
}

// Evictions returns those of some unneeded copies whose going would help a group to so many more bytes, the
// least recently used first.
func (q Quota) Evictions(used Usage, group string, bytes int64, unneeded []replica.DiskUsage) []replica.DiskUsage {
	site, own := q.Room(used, group)
	helpful := slices.DeleteFunc(slices.Clone(unneeded), func(s replica.DiskUsage) bool {
		// What the group itself must give up helps the site too, and so goes first.
		return own < bytes && s.Dataset.Scope() != group || min(site, own) >= bytes
	})
	slices.SortFunc(helpful, func(a, b replica.DiskUsage) int {
		return cmp.Or(cmp.Compare(a.Used, b.Used), cmp.Compare(a.Dataset, b.Dataset))
	})
	return helpful
}
