package link

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// priorityFactor is how many times more of a link a priority gets than the next lower priority that is in use.
// The lower priority is therefore slow, but never starved.
const priorityFactor = 32

// A kind identifies the transfers that are entitled to the same share of a link.
type kind struct {
	relayed  bool // the site relays the transfer, and has been set to rank its own pulls first
	group    string
	priority int
}

// sharesOf returns the fraction of a link that each of some distinct kinds is entitled to. The fractions sum to one.
//
// The link is divided in three steps: between the site's own and relayed transfers, then among the groups by their
// weights, and then among the priorities within each group.
func sharesOf(r Rules, kinds []kind) []float64 {
	tierWeight := func(relayed bool) float64 {
		if relayed {
			return 1
		}
		return priorityFactor
	}
	groupWeight := func(group string) float64 { return float64(r.weight(group)) }

	shares := make([]float64, len(kinds))
	for i, k := range kinds {
		// Collect the alternatives that k competes with in each step.
		var tiers []bool
		var groups []string
		var priorities []int
		for _, other := range kinds {
			tiers = append(tiers, other.relayed)
			if other.relayed != k.relayed {
				continue
			}
			groups = append(groups, other.group)
			if other.group == k.group {
				priorities = append(priorities, other.priority)
			}
		}

		shares[i] = fraction(k.relayed, tiers, tierWeight) *
			fraction(k.group, groups, groupWeight) *
			fraction(k.priority, priorities, func(p int) float64 { return priorityWeight(p, priorities) })
	}
	return shares
}

// priorityWeight returns the weight of a priority among those in use. Only the rank matters, and all ranks from the
// third down have the same weight.
func priorityWeight(priority int, inUse []int) float64 {
	higher := 0
	for _, other := range inUse {
		if other > priority {
			higher++
		}
	}
	return math.Pow(priorityFactor, -float64(min(higher, 2)))
}

// fraction returns the weight of one value, divided by the total weight of the distinct values in all.
func fraction[T comparable](one T, all []T, weight func(T) float64) float64 {
	sum := 0.0
	for i, value := range all {
		if slices.Index(all, value) == i {
			sum += weight(value)
		}
	}
	return weight(one) / sum
}

// weight returns a group's weight. A group that is not listed gets the weight of Others or, failing that, the lowest
// weight in the list.
func (r Rules) weight(group string) int {
	if len(r.Shares) == 0 {
		return 1
	}
	return cmp.Or(r.Shares[group], r.Shares[Others], slices.Min(slices.Collect(maps.Values(r.Shares))))
}

// compete reports whether two kinds are held to their shares against each other. If no shares are set, different groups
// are not, so that the shares that are set at the link's other end can take effect.
func (r Rules) compete(a, b kind) bool { return len(r.Shares) > 0 || r.OwnFirst || a.group == b.group }
