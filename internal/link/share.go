package link

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// priorityFactor is how many times more a priority gets than the next lower one that is at work. The
// lower one is thus behind, and never starved.
const priorityFactor = 32

// A kind is all the work that has the same claim on a link.
type kind struct {
	relayed  bool // and so ranked below the site's own
	group    string
	priority int
}

// sharesOf returns the part of a link that each kind of work is due. The parts sum to one.
func sharesOf(r Rules, kinds []kind) []float64 {
	parts := make([]float64, len(kinds))
	for i, k := range kinds {
		var tiers, groups, priorities []kind
		for _, other := range kinds {
			tiers = append(tiers, kind{relayed: other.relayed})
			if other.relayed == k.relayed {
				groups = append(groups, kind{group: other.group})
				if other.group == k.group {
					priorities = append(priorities, other)
				}
			}
		}
		parts[i] = part(kind{relayed: k.relayed}, tiers, func(k kind) float64 {
			if k.relayed {
				return 1
			}
			return priorityFactor
		}) * part(kind{group: k.group}, groups, func(k kind) float64 {
			return float64(r.weight(k.group))
		}) * part(k, priorities, func(k kind) float64 {
			above := slices.DeleteFunc(slices.Clone(priorities), func(other kind) bool { return other.priority <= k.priority })
			return math.Pow(priorityFactor, -float64(min(len(above), 2)))
		})
	}
	return parts
}

// part returns the weight of one among the distinct ones of all.
func part(one kind, all []kind, weight func(kind) float64) float64 {
	sum := 0.0
	for i, k := range all {
		if slices.Index(all, k) == i {
			sum += weight(k)
		}
	}
	return weight(one) / sum
}

// weight gives a group that has no share that of the others, or else the least there is.
func (r Rules) weight(group string) int {
	if len(r.Shares) == 0 {
		return 1
	}
	return cmp.Or(r.Shares[group], r.Shares[Others], slices.Min(slices.Collect(maps.Values(r.Shares))))
}

// compete reports whether one kind of work is held to its share beside another. With no shares set,
// groups are left alone, so that the link's other end can share it out.
func (r Rules) compete(a, b kind) bool { return len(r.Shares) > 0 || r.OwnFirst || a.group == b.group }
