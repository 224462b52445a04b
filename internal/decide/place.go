package decide

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"sort"
	"strconv"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Rank sorts sites into the order of preference for a dataset, with the first choice first. The order differs for each
// dataset, which spreads the load. A site's tag "weight" scales its chance of coming first.
func Rank(name catalog.Name, sites []trust.Member) {
	scores := make(map[peer.ID]float64, len(sites))
	for _, site := range sites {
		scores[site.Subject] = score(name, site)
	}
	slices.SortFunc(sites, func(a, b trust.Member) int { return cmp.Compare(scores[b.Subject], scores[a.Subject]) })
}

// score ranks a site for a dataset by weighted rendezvous hashing: every node computes the same scores, and adding or
// removing a site does not change the order of the others.
func score(name catalog.Name, site trust.Member) float64 {
	weight, err := strconv.ParseFloat(site.Tags["weight"], 64)
	if err != nil || math.IsNaN(weight) || weight <= 0 || weight > 1e18 {
		weight = 1
	}

	sum := chunk.Sum([]byte(string(site.Subject) + string(name)))
	uniform := (float64(binary.BigEndian.Uint64(sum[:])>>12) + 0.5) / (1 << 52) // strictly between 0 and 1
	return -weight / math.Log(uniform)
}

// A Placement says which sites must keep which parts of one dataset, for one rule.
type Placement struct {
	Rule Rule
	// Sites has the sites that the rule covers, in order of preference.
	Sites []Candidate
	// Shares has the shards that are assigned to each site. A site with no share is not listed.
	Shares map[peer.ID]Shards

	sizeOf func(Shards) int64
	layers []Shards          // layers[i] has the shards that are assigned to more than i sites
	groups map[string]Shards // the shards that are assigned to each spread group
}

// Place assigns a rule's copies of a dataset to sites. The result does not depend on the order of sites.
// SizeOf returns the number of bytes in some of the dataset's shards.
func Place(rule Rule, name catalog.Name, sizeOf func(Shards) int64, sites []Candidate) Placement {
	p := Placement{
		Rule:   rule,
		Sites:  slices.DeleteFunc(slices.Clone(sites), func(c Candidate) bool { return !rule.Covers(c.Member) }),
		Shares: map[peer.ID]Shards{},
		sizeOf: sizeOf,
		layers: make([]Shards, rule.Copies),
		groups: map[string]Shards{},
	}
	slices.SortFunc(p.Sites, func(a, b Candidate) int {
		if order := cmp.Compare(p.preference(a), p.preference(b)); order != 0 {
			return order
		}
		return cmp.Compare(score(name, b.Member), score(name, a.Member))
	})
	able := slices.DeleteFunc(slices.Clone(p.Sites), func(c Candidate) bool { return p.whyUnable(c) != "" })

	// First, sites keep the assignments that they have accepted, so that data does not move without need.
	for _, c := range able {
		assigned := c.On(rule).Assigned
		if len(assigned) > 0 && !p.isLastResort(c) && p.fits(c, assigned) {
			p.assign(c, assigned.Intersect(p.needed(c)))
		}
	}

	// Next, a site takes all that is still needed, if that fits. Sites that have a copy already come early.
	for _, c := range able {
		needed := p.needed(c)
		if len(needed) > 0 && p.fits(c, needed.Union(p.Shares[c.Subject])) {
			p.assign(c, needed)
		}
	}

	// Last, the rest is split among the sites that have some room.
	for _, c := range able {
		p.assignWhatFits(c, c.On(rule).Assigned)
		p.assignWhatFits(c, Whole())
	}
	return p
}

func (p *Placement) isLastResort(c Candidate) bool { return c.LastResort && !p.Rule.Tape }

// preference returns a site's class in the order of preference. A lower class goes first.
func (p *Placement) preference(c Candidate) int {
	m := c.On(p.Rule)
	assigned := len(m.Assigned) > 0
	hasWholeCopy := isSubset(Whole(), m.Has)
	present := c.Absence == ""

	switch {
	case p.isLastResort(c):
		return 5
	case present && assigned && isSubset(m.Assigned, m.Has):
		return 0
	case present && assigned:
		return 1
	case present && hasWholeCopy:
		return 2
	case assigned || hasWholeCopy:
		return 3
	default:
		return 4
	}
}

// whyUnable says why a site gets no share whatever the other sites do, or returns "". An absent site keeps its place
// during the rule's grace period, provided that it has an assignment or a whole copy.
func (p *Placement) whyUnable(c Candidate) string {
	m := c.On(p.Rule)
	hasWholeCopy := isSubset(Whole(), m.Has)
	worthWaitingFor := c.Away < p.Rule.Grace && (len(m.Assigned) > 0 || hasWholeCopy)

	switch {
	case c.Absence != "" && !worthWaitingFor:
		return c.Absence
	case c.Refusal != "":
		return c.Refusal
	case p.Rule.Tape && !c.Archives:
		return "has no archive"
	case c.Failing >= p.Rule.Grace && !hasWholeCopy:
		return "keeps failing: " + c.Trouble
	default:
		return ""
	}
}

// fits reports whether a site can keep some shards. An absent site can take on nothing new. A copy on tape always
// fits, since it passes through the disk a little at a time.
func (p *Placement) fits(c Candidate, shards Shards) bool {
	m := c.On(p.Rule)
	if c.Absence != "" {
		return isSubset(shards, m.Assigned) || isSubset(Whole(), m.Has)
	}
	return p.Rule.Tape || isSubset(Whole(), m.Has) || p.sizeOf(shards) <= c.Capacity
}

// needed returns the shards for which a copy at the site would count: they are short of copies, and are not assigned
// to a site in the same spread group or with the same storage.
func (p *Placement) needed(c Candidate) Shards {
	needed := p.Lacking().Subtract(p.groups[p.Rule.spreadGroup(c.Member)])
	for other, comparison := range c.Compared(p.Rule.Tape) {
		if comparison.CountsAsOne() {
			needed = needed.Subtract(p.Shares[other])
		}
	}
	return needed
}

// Lacking returns the shards that are assigned to fewer sites than the rule asks for.
func (p *Placement) Lacking() Shards { return Whole().Subtract(p.layers[len(p.layers)-1]) }

// assign adds shards to a site's share. They must be among the shards that are needed there.
func (p *Placement) assign(c Candidate, shards Shards) {
	if len(shards) == 0 {
		return
	}
	group := p.Rule.spreadGroup(c.Member)
	p.Shares[c.Subject] = p.Shares[c.Subject].Union(shards)
	p.groups[group] = p.groups[group].Union(shards)

	// A shard that is in a layer already is carried to the next layer.
	for i := 0; len(shards) > 0; i++ {
		carried := shards.Intersect(p.layers[i])
		p.layers[i] = p.layers[i].Union(shards)
		shards = carried
	}
}

// assignWhatFits assigns a site as many of the given shards as are needed and fit, starting with the shards that have
// the fewest copies. It does not give a site a share that consists only of empty shards.
func (p *Placement) assignWhatFits(c Candidate, among Shards) {
	var taken Shards
	for _, layer := range p.layers {
		for _, run := range among.Intersect(p.needed(c)).Subtract(layer.Union(taken)) {
			for run.Len() > 0 {
				fitting := p.countFitting(c, p.Shares[c.Subject].Union(taken), run)
				if fitting > 0 {
					taken = taken.Union(ranges.Of(ranges.New(run.Lo, run.Lo+fitting)))
				}
				run.Lo = min(run.Lo+fitting+1, run.Hi) // Skip the shard that did not fit; a later one may be smaller.
			}
		}
	}

	if len(taken) > 0 && (len(p.Shares[c.Subject]) > 0 || p.sizeOf(taken) > 0) {
		p.assign(c, taken)
	}
}

// countFitting returns how many shards from the start of a run fit at a site, on top of the shards in base.
func (p *Placement) countFitting(c Candidate, base Shards, run ranges.Range) int64 {
	return int64(sort.Search(int(run.Len()), func(n int) bool {
		first := ranges.Of(ranges.New(run.Lo, run.Lo+int64(n)+1))
		return !p.fits(c, base.Union(first))
	}))
}

// Pending returns the sites that are present and have not yet accepted their whole share.
func (p *Placement) Pending() (sites []peer.ID) {
	for _, c := range p.Sites {
		if c.Absence == "" && !isSubset(p.Shares[c.Subject], c.On(p.Rule).Assigned) {
			sites = append(sites, c.Subject)
		}
	}
	return sites
}

// Full reports whether each of the rule's copies is assigned whole to one site. Learning of more sites can then give
// no share to a site that has none, so the caller can stop asking.
func (p *Placement) Full() bool { return len(p.Lacking()) == 0 && len(p.Shares) == p.Rule.Copies }
