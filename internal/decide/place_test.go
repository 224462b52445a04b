package decide

import (
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/trust"
)

func site(name string, tags map[string]string) trust.Member {
	return trust.Member{Certificate: trust.Certificate{Subject: peer.ID(name), Name: name, Grant: trust.Grant{Role: trust.Site}}, PeerRecord: trust.PeerRecord{Tags: tags}}
}

func rule(copies int, spread string) Rule {
	r := Rule{Pattern: "*", Copies: copies, On: "*", Spread: spread, Grace: 1000}
	return check.Must(r, r.Prepare())
}

func TestAPlacementKeepsToItsRuleAndIsStable(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		r, sizeOf := rule(rapid.IntRange(1, 3).Draw(t, "copies"), rapid.SampledFrom([]string{"", "country"}).Draw(t, "spread")), Shards.Len
		var sites []Candidate
		for i := range rapid.IntRange(0, 8).Draw(t, "sites") {
			c := Candidate{Member: site(fmt.Sprint(i), map[string]string{"country": fmt.Sprint(rapid.IntRange(1, 4).Draw(t, "country"))})}
			c.Capacity = rapid.SampledFrom([]int64{0, 300, 700, 5000}).Draw(t, "capacity")
			if rapid.IntRange(0, 5).Draw(t, "has") == 0 {
				c.Disk.Has, c.Capacity = Whole(), max(c.Capacity, ShardCount)
			}
			sites = append(sites, c)
		}
		p := Place(r, "a:b", sizeOf, sites)
		check.Equal(t, Place(r, "a:b", sizeOf, rapid.Permutation(sites).Draw(t, "order")).Shares, p.Shares)

		for shard := int64(0); shard < ShardCount; shard += 37 {
			var groups []string
			for _, c := range sites {
				if p.Shares[c.Subject].Covers(ranges.New(shard, shard+1)) {
					check.That(t, !slices.Contains(groups, r.spreadGroup(c.Member)) && sizeOf(p.Shares[c.Subject]) <= c.Capacity, "%s has too much", c.Name)
					groups = append(groups, r.spreadGroup(c.Member))
				}
			}
			check.That(t, len(groups) <= r.Copies && len(groups) < r.Copies == p.Lacking().Covers(ranges.New(shard, shard+1)), "shard %d has %d copies", shard, len(groups))
		}

		// Once the sites have taken their shares up, a newcomer with any amount of room gets only what was lacking.
		for i := range sites {
			sites[i].Disk.Assigned = p.Shares[sites[i].Subject]
		}
		after := Place(r, "a:b", sizeOf, append(sites, Candidate{Member: site("new", map[string]string{"country": "new"}), SiteReport: SiteReport{Capacity: 5000}}))
		check.Equal(t, after.Shares["new"], p.Lacking())
		for id, share := range p.Shares {
			check.Equal(t, after.Shares[id], share)
		}
	})
}

func TestAWeightScalesASitesShare(t *testing.T) {
	sites, firsts := []trust.Member{site("a", nil), site("b", map[string]string{"weight": "3"}), site("c", map[string]string{"weight": "NaN"})}, map[string]int{}
	for i := range 5000 {
		Rank(catalog.Name(fmt.Sprint("a:", i)), sites)
		firsts[sites[0].Name]++
	}
	check.That(t, firsts["b"] > 2850 && firsts["b"] < 3150 && firsts["a"] > 900 && firsts["c"] > 900, "first places: %v", firsts)
}

func TestOnlyAReaderChangesTheReaders(t *testing.T) {
	member := func(id peer.ID) trust.Member { return site(string(id), nil) }
	say := func(author peer.ID, serial int64, readers ...peer.ID) catalogdb.Statement {
		return catalogdb.Statement{Access: catalogdb.Access{Serial: serial, Open: len(readers) == 0, Members: readers}, Author: author}
	}
	said := []catalogdb.Statement{say("a", 1, "a", "b"), say("x", 1), say("x", 2), say("x", 7, "x"), say("a", 2, "a", "b", "c", "d"), say("b", 2, "b", "c"), say("d", 3)}
	check.Property(t, func(t *rapid.T) {
		check.Equal(t, Readers(rapid.Permutation(said).Draw(t, "order"), member), say("", 2, "b", "c").Access)
	})
}
