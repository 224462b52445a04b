package policy

import (
	"math"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// A Dataset is the data that a rule places.
type Dataset struct {
	Name catalog.Name
	// Bytes is the size of the dataset. It is ignored if Files is not empty.
	Bytes int64
	// Files optionally has the size of each file, by its path. It matters only when a copy fits at no single site and
	// is split by whole files. Without Files, the sizes of the parts are estimates.
	Files map[string]int64
}

// A Placement says which sites a rule would have keep a dataset.
type Placement struct {
	// Shares has one element for each site that would keep something, with the most preferred site first.
	Shares []Share
	// Shortage is empty if the shares satisfy the rule. Otherwise it explains to a person why they do not.
	Shortage string
}

// A Share is what one site would keep.
type Share struct {
	// Site is the site's name.
	Site  string
	Bytes int64
	// Whole is false if the site keeps only a part of the dataset.
	Whole bool
}

// Place works out which sites a rule would have keep a dataset. The order of sites does not matter.
//
// Sites that are already assigned come first, then sites that have a copy, and then sites with room for a whole copy.
// A copy that fits at no site is split among several. An error means that an argument is invalid; a rule that cannot be
// satisfied is reported in Placement.Shortage.
func Place(rule Rule, dataset Dataset, sites []Site) (Placement, error) {
	prepared, err := rule.prepare()
	if err != nil {
		return Placement{}, err
	}
	if _, err := catalog.ParseName(string(dataset.Name)); err != nil {
		return Placement{}, err
	}
	sizeOf, err := dataset.sizer()
	if err != nil {
		return Placement{}, err
	}
	if err := checkSites(sites); err != nil {
		return Placement{}, err
	}

	candidates := make([]decide.Candidate, len(sites))
	for i, site := range sites {
		candidates[i] = site.candidate(sites)
	}
	decided := decide.Place(prepared, dataset.Name, sizeOf, candidates)

	var placement Placement
	for _, site := range decided.Sites {
		if shards := decided.Shares[site.Subject]; len(shards) > 0 {
			share := Share{Site: site.Name, Bytes: sizeOf(shards), Whole: shards.Len() == decide.ShardCount}
			placement.Shares = append(placement.Shares, share)
		}
	}
	if len(decided.Lacking()) > 0 {
		_, placement.Shortage = decided.State("")
	}
	return placement, nil
}

// sizer returns a function that gives the bytes in some of the dataset's shards.
func (d Dataset) sizer() (func(decide.Shards) int64, error) {
	if len(d.Files) == 0 {
		if d.Bytes < 0 {
			return nil, errkind.Invalid("the size of dataset %s is negative", d.Name)
		}
		return func(shards decide.Shards) int64 { return decide.EstimateSize(d.Bytes, shards) }, nil
	}

	// before[i] becomes the number of bytes in the shards below i.
	before := make([]int64, decide.ShardCount+1)
	for path, size := range d.Files {
		if size < 0 {
			return nil, errkind.Invalid("the size of file %q is negative", path)
		}
		before[decide.ShardOf(path).Hi] += size
	}
	for i := range decide.ShardCount {
		before[i+1] += before[i]
	}

	return func(shards decide.Shards) int64 {
		var bytes int64
		for _, run := range shards {
			bytes += before[run.Hi] - before[run.Lo]
		}
		return bytes
	}, nil
}

// candidate converts the site to the report that it would give to other nodes.
func (s Site) candidate(sites []Site) decide.Candidate {
	capacity := max(s.Capacity, 0)
	if s.Capacity == 0 {
		capacity = math.MaxInt64
	}

	return decide.Candidate{
		Member: s.member(),
		SiteReport: decide.SiteReport{
			Disk:     s.Disk.medium(),
			Tape:     s.Tape.medium(),
			Capacity: capacity,
			Archives: s.HasArchive,
		},
		DiskSharing: sameStorage(s.sharers(sites, false)),
		TapeSharing: sameStorage(s.sharers(sites, true)),
	}
}

func (c Copy) medium() decide.Medium {
	var m decide.Medium
	if c.Assigned {
		m.Assigned = decide.Whole()
	}
	if c.Evidence != NoCopy {
		m.Has = decide.Whole()
	}
	return m
}

func sameStorage(sharers []Site) decide.Comparisons {
	comparisons := decide.Comparisons{}
	for _, site := range sharers {
		comparisons[site.id()] = decide.Comparison{Relation: decide.Same}
	}
	return comparisons
}
