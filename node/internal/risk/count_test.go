package risk

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/trust"
)

func span(lo, hi int64) ranges.Set { return ranges.Of(ranges.New(lo, hi)) }

func chunks(lo, hi int64) fileSet { return fileSet{chunk.Hash{1}: span(lo, hi)} }

// A holder is what one site says. It gives no inventory if that is nil.
type holder struct {
	change    func(*decide.Candidate)
	inventory *inventory
}

func TestCopiesAreCountedFileByFile(t *testing.T) {
	whole := func(then func(*decide.Candidate)) holder {
		return holder{change: func(c *decide.Candidate) { c.Disk.Has = decide.Whole(); then(c) }}
	}
	partial := func(i inventory) holder { return holder{func(*decide.Candidate) {}, &i} }
	shards := func(lo, hi int64) holder {
		return holder{change: func(c *decide.Candidate) { c.Disk.Has = span(lo, hi) }}
	}
	onDisk := func(lo, hi int64) holder { return partial(inventory{disk: chunks(lo, hi)}) }
	sameAsFirst := decide.Comparisons{"a": {Relation: decide.Same}}
	full := whole(func(*decide.Candidate) {})

	for name, c := range map[string]struct {
		holders         []holder
		copies, unclear int
	}{
		"nobody":              {nil, 0, 0},
		"one whole":           {[]holder{full}, 1, 0},
		"two whole":           {[]holder{full, full}, 2, 0},
		"disk and tape":       {[]holder{whole(func(c *decide.Candidate) { c.Tape.Has = decide.Whole() })}, 2, 0},
		"a guest":             {[]holder{full, whole(func(c *decide.Candidate) { c.Role = trust.Guest })}, 1, 0},
		"a site that is away": {[]holder{full, whole(func(c *decide.Candidate) { c.Absence = "is down" })}, 1, 0},
		"an older version":    {[]holder{full, whole(func(c *decide.Candidate) { c.Version = "older" })}, 1, 1},
		"split":               {[]holder{onDisk(0, 5), onDisk(5, 10)}, 1, 0},
		"split with a gap":    {[]holder{onDisk(0, 6), onDisk(2, 9)}, 0, 0},
		"whole and partial":   {[]holder{full, onDisk(0, 9)}, 1, 0},
		"whole and split":     {[]holder{full, onDisk(0, 5), partial(inventory{tape: chunks(5, 10)})}, 2, 0},
		"split by shards":     {[]holder{shards(0, 100), shards(100, decide.ShardCount)}, 1, 2},
		"one folder":          {[]holder{full, whole(func(c *decide.Candidate) { c.DiskSharing = sameAsFirst })}, 1, 0},
		"one storage root":    {[]holder{full, partial(inventory{disk: chunks(0, 10), rootOwner: "a"})}, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := evidence{version: "now", files: chunks(0, 10), inventories: map[peer.ID]inventory{}}
			for i, h := range c.holders {
				var site decide.Candidate
				site.Subject, site.Role, site.Version = peer.ID(rune('a'+i)), trust.Site, f.version
				h.change(&site)
				f.sites = append(f.sites, site)
				if h.inventory != nil {
					f.inventories[site.Subject] = *h.inventory
				}
			}

			got := count(f)
			check.Equal(t, []int{got.Copies, len(got.Unclear)}, []int{c.copies, c.unclear})
		})
	}
}
