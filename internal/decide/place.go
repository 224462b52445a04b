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
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
)

// ShardCount is how many shards a dataset's files fall into, by their paths. A copy that fits at no site is
// shared out in those.
const ShardCount = 1024

// Shards are some of a dataset's.
type Shards = ranges.Set

// Whole returns all the shards.
func Whole() Shards { return ranges.Of(ranges.New(0, ShardCount)) }

// ShardOf returns the one that a path falls into.
func ShardOf(path string) ranges.Range {
	sum := chunk.Sum([]byte(path))
	shard := int64(binary.BigEndian.Uint16(sum[:]) % ShardCount)
	return ranges.New(shard, shard+1)
}

// A SiteReport is a site's own account of its part in one dataset.
type SiteReport struct {
	Version catalog.Version `cbor:"1,keyasint,omitempty"`
	Disk    Medium          `cbor:"2,keyasint"`
	Tape    Medium          `cbor:"3,keyasint"`
	// Bytes are on its disks, and Capacity is the most that could be, if what it does not need made way.
	Bytes    int64 `cbor:"4,keyasint,omitempty"`
	Capacity int64 `cbor:"5,keyasint,omitempty"`
	Archives bool  `cbor:"6,keyasint,omitempty"`
	// Refusal says why it keeps no copy for any rule. If it is Reluctant, it does only where no other site can.
	Refusal    string `cbor:"7,keyasint,omitempty"`
	LastResort bool   `cbor:"8,keyasint,omitempty"`
	// Trouble says what keeps it from getting on, and Failing for how many milliseconds that has been its own fault.
	Trouble string `cbor:"9,keyasint,omitempty"`
	Failing int64  `cbor:"10,keyasint,omitempty"`
	// Storage says where its copies on disk lie, and ArchiveID is the name that its admin has given its archive.
	Storage   replica.Storage `cbor:"11,keyasint"`
	ArchiveID string          `cbor:"12,keyasint,omitempty"`
}

// A Medium is what a site has undertaken to keep on disk or on tape, and what it has there in full.
type Medium struct {
	Assigned Shards `cbor:"1,keyasint,omitempty"`
	Has      Shards `cbor:"2,keyasint,omitempty"`
}

// Valid reports whether a stake that a peer has sent is well formed.
func (s SiteReport) Valid() bool {
	return !slices.ContainsFunc([]Shards{s.Disk.Assigned, s.Disk.Has, s.Tape.Assigned, s.Tape.Has}, func(shards Shards) bool {
		return !shards.Valid() || !isSubset(shards, Whole())
	})
}

// On returns the medium that a rule counts.
func (s *SiteReport) On(rule Rule) *Medium {
	if rule.Tape {
		return &s.Tape
	}
	return &s.Disk
}

func isSubset(some, all Shards) bool { return len(some.Subtract(all)) == 0 }

// A Candidate is a site with the latest that is known of its stake.
type Candidate struct {
	trust.Member
	SiteReport
	// Absence says why it cannot be relied on now, if it cannot, and Away for how many milliseconds.
	Absence string
	Away    int64
	// DiskSharing and TapeSharing say with whom its copies may be one physical thing.
	DiskSharing, TapeSharing Comparisons
}

// Rank orders sites for a dataset, the first choice first. A site's tag "weight" scales its chance of each place.
func Rank(name catalog.Name, sites []trust.Member) {
	scores := make(map[peer.ID]float64, len(sites))
	for _, site := range sites {
		scores[site.Subject] = score(name, site)
	}
	slices.SortFunc(sites, func(a, b trust.Member) int { return cmp.Compare(scores[b.Subject], scores[a.Subject]) })
}

func score(name catalog.Name, site trust.Member) float64 {
	weight, err := strconv.ParseFloat(site.Tags["weight"], 64)
	if err != nil || !(weight > 0) || weight > 1e18 {
		weight = 1
	}
	sum := chunk.Sum([]byte(string(site.Subject) + string(name)))
	return -weight / math.Log((float64(binary.BigEndian.Uint64(sum[:])>>12)+0.5)/(1<<52))
}

// A Placement says on whom a rule falls, for one dataset.
type Placement struct {
	Rule Rule
	// Sites are those that the rule covers, in the order in which it falls on them.
	Sites  []Candidate
	Shares map[peer.ID]Shards

	sizeOf func(Shards) int64
	layers []Shards // the i'th has those with more than i copies
	groups map[string]Shards
}

// Place shares a rule out: first to those who have taken it up, then to copies that exist, then to sites with room
// for all that is lacking, and last in pieces. Weigh returns the bytes in some shards.
func Place(rule Rule, name catalog.Name, sizeOf func(Shards) int64, sites []Candidate) Placement {
	p := Placement{Rule: rule, Shares: map[peer.ID]Shards{}, sizeOf: sizeOf, layers: make([]Shards, rule.Copies), groups: map[string]Shards{}}
	p.Sites = slices.DeleteFunc(slices.Clone(sites), func(c Candidate) bool { return !rule.Covers(c.Member) })
	slices.SortFunc(p.Sites, func(a, b Candidate) int {
		if order := cmp.Compare(p.preference(a), p.preference(b)); order != 0 {
			return order
		}
		return cmp.Compare(score(name, b.Member), score(name, a.Member))
	})
	able := slices.DeleteFunc(slices.Clone(p.Sites), func(c Candidate) bool { return p.whyUnable(c) != "" })
	for _, c := range able {
		if assigned := c.On(rule).Assigned; len(assigned) > 0 && !p.isLastResort(c) && p.fits(c, assigned) {
			p.assign(c, assigned.Intersect(p.needed(c)))
		}
	}
	for _, c := range able {
		if open := p.needed(c); len(open) > 0 && p.fits(c, open.Union(p.Shares[c.Subject])) {
			p.assign(c, open)
		}
	}
	for _, c := range able {
		p.assignWhatFits(c, c.On(rule).Assigned)
		p.assignWhatFits(c, Whole())
	}
	return p
}

func (p *Placement) isLastResort(c Candidate) bool { return c.LastResort && !p.Rule.Tape }

func (p *Placement) preference(c Candidate) int {
	m := c.On(p.Rule)
	assigned, whole := len(m.Assigned) > 0, isSubset(Whole(), m.Has)
	return slices.Index([]bool{
		!p.isLastResort(c) && assigned && c.Absence == "" && isSubset(m.Assigned, m.Has),
		!p.isLastResort(c) && assigned && c.Absence == "",
		!p.isLastResort(c) && whole && c.Absence == "",
		!p.isLastResort(c) && (assigned || whole),
		!p.isLastResort(c),
		true,
	}, true)
}

// whyUnable says why a site gets no share whatever the others do.
func (p *Placement) whyUnable(c Candidate) string {
	switch m := c.On(p.Rule); {
	case c.Absence != "" && (c.Away >= p.Rule.Grace || len(m.Assigned) == 0 && !isSubset(Whole(), m.Has)):
		return c.Absence
	case c.Refusal != "":
		return c.Refusal
	case p.Rule.Tape && !c.Archives:
		return "has no archive"
	case c.Failing >= p.Rule.Grace && !isSubset(Whole(), m.Has):
		return "keeps failing: " + c.Trouble
	default:
		return ""
	}
}

// fits is true of any tape copy, which passes through the disk a little at a time.
func (p *Placement) fits(c Candidate, shards Shards) bool {
	m := c.On(p.Rule)
	if c.Absence != "" {
		return isSubset(shards, m.Assigned) || isSubset(Whole(), m.Has)
	}
	return p.Rule.Tape || isSubset(Whole(), m.Has) || p.sizeOf(shards) <= c.Capacity
}

// needed returns the shards for which a copy at a site would count.
func (p *Placement) needed(c Candidate) Shards {
	open := p.Lacking().Subtract(p.groups[p.Rule.spreadGroup(c.Member)])
	for other, comparison := range c.Compared(p.Rule.Tape) {
		if comparison.CountsAsOne() {
			open = open.Subtract(p.Shares[other])
		}
	}
	return open
}

// Lacking returns the shards that have too few copies even once all sites have their shares.
func (p *Placement) Lacking() Shards { return Whole().Subtract(p.layers[len(p.layers)-1]) }

func (p *Placement) assign(c Candidate, shards Shards) {
	if len(shards) == 0 {
		return
	}
	group := p.Rule.spreadGroup(c.Member)
	p.Shares[c.Subject], p.groups[group] = p.Shares[c.Subject].Union(shards), p.groups[group].Union(shards)
	for i := 0; len(shards) > 0; i++ {
		p.layers[i], shards = p.layers[i].Union(shards), shards.Intersect(p.layers[i])
	}
}

// assignWhatFits takes the shards with the fewest copies first, and none if that would be no file at all.
func (p *Placement) assignWhatFits(c Candidate, among Shards) {
	var taken Shards
	for _, layer := range p.layers {
		for _, run := range among.Intersect(p.needed(c)).Subtract(layer.Union(taken)) {
			for run.Len() > 0 {
				fitting := int64(sort.Search(int(run.Len()), func(n int) bool {
					return !p.fits(c, p.Shares[c.Subject].Union(taken).Union(ranges.Of(ranges.New(run.Lo, run.Lo+int64(n)+1))))
				}))
				if fitting > 0 {
					taken = taken.Union(ranges.Of(ranges.New(run.Lo, run.Lo+fitting)))
				}
				run.Lo = min(run.Lo+fitting+1, run.Hi)
			}
		}
	}
	if len(taken) > 0 && (len(p.Shares[c.Subject]) > 0 || p.sizeOf(taken) > 0) {
		p.assign(c, taken)
	}
}

// Pending returns the sites that are there and have yet to take up their shares.
func (p *Placement) Pending() (sites []peer.ID) {
	for _, c := range p.Sites {
		if c.Absence == "" && !isSubset(p.Shares[c.Subject], c.On(p.Rule).Assigned) {
			sites = append(sites, c.Subject)
		}
	}
	return sites
}

// Full reports whether the rule has all its copies at sites that each take a whole one. Hearing of more sites can
// then bring no share to one that has none.
func (p *Placement) Full() bool { return len(p.Lacking()) == 0 && len(p.Shares) == p.Rule.Copies }
