package link

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// precedence is how many times more a priority gets than the next lower one that is at work. The
// lower one is thus behind, and never starved.
const precedence = 16

// A kind is all the work that has the same claim on a link.
type kind struct {
	relayed  bool // and so ranked below the site's own
	group    string
	priority int
}

// weigh returns the part of a link that each kind of work is due. The parts sum to one.
func weigh(r Rules, kinds []kind) []float64 {
	parts := make([]float64, len(kinds))
	for i, k := range kinds {
		var tiers, groups, priorities []kind
		for _, other := range kinds {
			tiers = append(tiers, kind{relayed: other.relayed})
			if other.relayed == k.relayed {
				if groups = append(groups, kind{group: other.group}); other.group == k.group {
					priorities = append(priorities, other)
				}
			}
		}
		parts[i] = part(kind{relayed: k.relayed}, tiers, func(k kind) float64 {
			if k.relayed {
				return 1
			}
			return precedence
		}) * part(kind{group: k.group}, groups, func(k kind) float64 {
			return float64(r.weight(k.group))
		}) * part(k, priorities, func(k kind) float64 {
			above := slices.DeleteFunc(slices.Clone(priorities), func(other kind) bool { return other.priority <= k.priority })
			return math.Pow(precedence, -float64(min(len(above), 2)))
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

// rivals reports whether one kind of work is held to its share beside another. With no shares set,
// groups are left alone, so that the link's other end can share it out.
func (r Rules) rivals(a, b kind) bool { return len(r.Shares) > 0 || r.OwnFirst || a.group == b.group }

// A valve keeps shares from wasting a link.
//
// Work that is ahead of its share is held back, which is right if the other work then takes its
// place, and wrong if that is slowed by something else. Nobody knows the link's capacity, so the valve
// finds out: it lets anyone through while the total is below its rate, which stays a little under
// what the link has carried, and is raised now and then to see whether the total follows.
type valve struct {
	bucket
	step float64 // of the trial under way, or zero
	rest int     // epochs until the next one

	since        time.Time
	total, freed float64 // bytes in this epoch: all, and those that it let through
	held         bool
	carried      float64 // bytes a second in the last epoch
}

const (
	valveEpoch = time.Second
	// The valve closes to this part of what is carried, and opens by a step that doubles.
	valveLow, firstStep = 0.85, 0.08
	valveRest           = 6
)

// review ends an epoch, if it is time.
func (v *valve) review(now time.Time) {
	elapsed := now.Sub(v.since)
	if elapsed < valveEpoch {
		return
	}
	v.carried = v.total / elapsed.Seconds()
	v.rest--
	switch {
	case !v.held:
		v.step, v.rest = 0, valveRest/2
	case v.step > 0 && v.carried < 0.96*v.rate:
		v.step, v.rest = 0, valveRest
	case v.step > 0:
		v.step = min(2*v.step, 2)
	case v.rest <= 0, v.rest != valveRest/2-1 && v.freed > v.total/20:
		v.step = firstStep
	}
	if v.rate = v.carried * valveLow; v.step > 0 {
		v.rate, v.tokens = v.carried*(1+v.step), max(v.tokens, 0)
	}
	v.since, v.total, v.freed, v.held = now, 0, 0, false
}

func (v *valve) count(bytes float64) {
	v.total += bytes
	v.tokens = max(v.tokens-bytes, min(-bytes, -v.rate/2))
}

// A bucket fills with bytes at a rate.
type bucket struct {
	rate, tokens float64
	filled       time.Time
}

// burst is how much of a pause can be made up for.
const burst = 100 * time.Millisecond

// fill brings the bucket up to date. It holds a burst, and as much more as someone waits for.
func (b *bucket) fill(now time.Time, awaited float64) {
	b.tokens, b.filled = min(b.tokens+b.rate*now.Sub(b.filled).Seconds(), b.rate*burst.Seconds()+awaited), now
}

func (b *bucket) timeFor(bytes float64) time.Duration {
	return time.Duration(min((bytes-b.tokens)/max(b.rate, 1), 1) * float64(time.Second))
}
