package decide

import (
	"cmp"
	"math"
	"slices"

	"github.com/ferrymesh/ferry/internal/replica"
)

// A Quota limits the bytes in a site's storage root. A dataset counts against the group that has its scope's name.
type Quota struct {
	// Site limits all datasets together. Zero means no limit.
	Site int64 `cbor:"1,keyasint,omitempty"`
	// Groups has the limits of single groups. A group that is not listed is limited only by Site.
	Groups map[string]int64 `cbor:"2,keyasint,omitempty"`
}

// Usage is the number of bytes that each group uses.
type Usage map[string]int64

// Total returns the bytes that all groups use together.
func (u Usage) Total() (bytes int64) {
	for _, each := range u {
		bytes += each
	}
	return bytes
}

// Unbounded reports whether there is no quota at all.
func (q Quota) Unbounded() bool { return q.Site == 0 && len(q.Groups) == 0 }

// Room returns how many more bytes the site's limit allows, and how many more the group's own limit allows.
// A result is negative if that limit has been exceeded.
func (q Quota) Room(used Usage, group string) (site, own int64) {
	const noLimit = math.MaxInt64 / 2 // Callers can add to this without overflow.
	site = cmp.Or(q.Site, noLimit) - used.Total()
	own = cmp.Or(q.Groups[group], noLimit) - used[group]
	return site, own
}

// Evictions returns every candidate whose deletion would help a group to store the given number of further bytes.
// The least recently used copy comes first. If those bytes fit already, Evictions returns nothing. It does not check
// whether a copy is still wanted, or safe to delete.
func (q Quota) Evictions(used Usage, group string, bytes int64, candidates []replica.DiskUsage) []replica.DiskUsage {
	site, own := q.Room(used, group)
	fits := min(site, own) >= bytes
	helpful := slices.DeleteFunc(slices.Clone(candidates), func(s replica.DiskUsage) bool {
		// While the group's own limit is in the way, only the group's copies help. They free room for the site too.
		return fits || (own < bytes && s.Dataset.Scope() != group)
	})

	slices.SortFunc(helpful, func(a, b replica.DiskUsage) int {
		return cmp.Or(cmp.Compare(a.Used, b.Used), cmp.Compare(a.Dataset, b.Dataset))
	})
	return helpful
}
