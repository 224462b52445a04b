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
	return trust.Member{
		Certificate: trust.Certificate{Subject: peer.ID(name), Name: name, Grant: trust.Grant{Role: trust.Site}},
		PeerRecord:  trust.PeerRecord{Tags: tags},
	}
}

func rule(copies int, spread string) Rule {
	r := Rule{Pattern: "*", Copies: copies, On: "*", Spread: spread, Grace: 1000}
	err := r.Prepare()
	return check.Must(r, err)
}

// drawSites returns up to eight sites in four countries. Some have little room, and some have a copy already.
func drawSites(t *rapid.T) []Candidate {
	var sites []Candidate
	for i := range rapid.IntRange(0, 8).Draw(t, "sites") {
		country := fmt.Sprint(rapid.IntRange(1, 4).Draw(t, "country"))
		c := Candidate{Member: site(fmt.Sprint(i), map[string]string{"country": country})}
		c.Capacity = rapid.SampledFrom([]int64{0, 300, 700, 5000}).Draw(t, "capacity")
		if rapid.IntRange(0, 5).Draw(t, "has") == 0 {
			c.Disk.Has = Whole()
			c.Capacity = max(c.Capacity, ShardCount)
		}
		sites = append(sites, c)
	}
	return sites
}

func TestAPlacementKeepsToItsRuleAndIsStable(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		copies := rapid.IntRange(1, 3).Draw(t, "copies")
		r := rule(copies, rapid.SampledFrom([]string{"", "country"}).Draw(t, "spread"))
		sizeOf := Shards.Len // Each shard has one byte.
		sites := drawSites(t)

		p := Place(r, "a:b", sizeOf, sites)
		check.Equal(t, Place(r, "a:b", sizeOf, rapid.Permutation(sites).Draw(t, "order")).Shares, p.Shares)

		for number := int64(0); number < ShardCount; number += 37 {
			shard := ranges.New(number, number+1)
			var groups []string
			for _, c := range sites {
				if !p.Shares[c.Subject].Covers(shard) {
					continue
				}
				group := r.spreadGroup(c.Member)
				check.That(t, !slices.Contains(groups, group), "%s has a second copy in its group", c.Name)
				check.That(t, sizeOf(p.Shares[c.Subject]) <= c.Capacity, "%s has too much", c.Name)
				groups = append(groups, group)
			}
			check.That(t, len(groups) <= copies, "shard %d has %d copies", number, len(groups))
			check.Equal(t, p.Lacking().Covers(shard), len(groups) < copies)
		}

		// Once the sites have accepted their shares, a newcomer with plenty of room gets only the lacking shards.
		for i := range sites {
			sites[i].Disk.Assigned = p.Shares[sites[i].Subject]
		}
		newcomer := Candidate{Member: site("new", map[string]string{"country": "new"})}
		newcomer.Capacity = 5000
		after := Place(r, "a:b", sizeOf, append(sites, newcomer))
		check.Equal(t, after.Shares["new"], p.Lacking())
		for id, share := range p.Shares {
			check.Equal(t, after.Shares[id], share)
		}
	})
}

func TestAWeightScalesASitesShare(t *testing.T) {
	sites := []trust.Member{
		site("a", nil),
		site("b", map[string]string{"weight": "3"}),
		site("c", map[string]string{"weight": "NaN"}),
	}
	firsts := map[string]int{}
	for i := range 5000 {
		Rank(catalog.Name(fmt.Sprint("a:", i)), sites)
		firsts[sites[0].Name]++
	}
	check.That(t, firsts["b"] > 2850 && firsts["b"] < 3150, "first places: %v", firsts)
	check.That(t, firsts["a"] > 900 && firsts["c"] > 900, "first places: %v", firsts)
}

func TestOnlyAReaderChangesTheReaders(t *testing.T) {
	member := func(id peer.ID) trust.Member { return site(string(id), nil) }
	// With no readers, a statement opens the dataset to every member.
	statement := func(author peer.ID, serial int64, readers ...peer.ID) catalogdb.Statement {
		access := catalogdb.Access{Serial: serial, Open: len(readers) == 0, Members: readers}
		return catalogdb.Statement{Access: access, Author: author}
	}
	statements := []catalogdb.Statement{
		statement("a", 1, "a", "b"),
		// x tries to keep the dataset open, and then to take it over.
		statement("x", 1),
		statement("x", 2),
		statement("x", 7, "x"),
		// Two readers make concurrent changes, which leave d out.
		statement("a", 2, "a", "b", "c", "d"),
		statement("b", 2, "b", "c"),
		statement("d", 3),
	}

	want := catalogdb.Access{Serial: 2, Members: []peer.ID{"b", "c"}}
	check.Property(t, func(t *rapid.T) {
		check.Equal(t, Readers(rapid.Permutation(statements).Draw(t, "order"), member), want)
	})
}
