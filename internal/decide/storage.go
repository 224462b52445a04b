package decide

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/replica"
)

// A Relation says whether two sites' copies are the same physical files, as they can be on a shared file system or in
// a shared tape library.
type Relation uint8

// The relations. Only Apart lets two copies count as two.
const (
	// Pending means that the sites have not finished finding out.
	Pending Relation = iota
	// Apart means that the copies are on separate storage.
	Apart
	// Same means that the sites share the storage.
	Same
	// Unknowable means that the sites cannot find out, as when neither may write a probe to its folder.
	Unknowable
)

// A Comparison is the result of comparing two sites' storage.
type Comparison struct {
	Relation Relation `cbor:"1,keyasint,omitempty"`
	// Obstacle may say why the Relation is still Pending.
	Obstacle string `cbor:"2,keyasint,omitempty"`
}

// CountsAsOne reports whether the comparison has ended without showing that the two copies are separate.
func (c Comparison) CountsAsOne() bool { return c.Relation == Same || c.Relation == Unknowable }

// Describe puts the comparison of the sites named a and b into words. It returns "" if their copies are apart.
func (c Comparison) Describe(a, b string) string {
	switch c.Relation {
	case Same:
		return fmt.Sprintf("%s shares its storage with %s, so they count as one copy", a, b)
	case Unknowable:
		return fmt.Sprintf("%s cannot tell its storage from that of %s, so they count as one copy", a, b)
	case Pending:
		words := fmt.Sprintf("%s and %s have yet to show that their copies are apart", a, b)
		if c.Obstacle != "" {
			words += " (" + c.Obstacle + ")"
		}
		return words
	default:
		return ""
	}
}

// Comparisons says how one site's copy relates to the copy of each other site. A site that is not listed is apart.
type Comparisons map[peer.ID]Comparison

// Compare returns how two sites' copies on one medium relate, as far as their reports show. If it returns Pending, the
// sites have to probe their storage.
//
// A site of the first release reports nothing about its storage and cannot probe. For the state of a rule, its copy is
// assumed to be apart, just as that release assumes of other sites. No deletion relies on this assumption.
func Compare(a, b SiteReport, tape bool) Relation {
	if a.Storage.Kind == replica.UnstatedStorage || b.Storage.Kind == replica.UnstatedStorage {
		return Apart
	}
	if tape {
		return CompareArchives(a.ArchiveID, b.ArchiveID)
	}

	// A pool's marker names one owner. A copy in a site's own pool is therefore apart from a copy in another pool, and
	// from a copy that is certainly outside all pools.
	inOwnPool := a.Storage.Kind == replica.OwnPool || b.Storage.Kind == replica.OwnPool
	unclear := a.Storage.Kind == replica.UnclearStorage || b.Storage.Kind == replica.UnclearStorage
	if inOwnPool && !unclear {
		return Apart
	}
	return Pending
}

// CompareArchives compares two archives by the IDs that their admins have given them, which may be empty.
func CompareArchives(a, b string) Relation {
	switch {
	case a == "" || b == "":
		return Pending
	case a == b:
		return Same
	default:
		return Apart
	}
}

// Compared returns the candidate's comparisons for one medium.
func (c Candidate) Compared(tape bool) Comparisons {
	if tape {
		return c.TapeSharing
	}
	return c.DiskSharing
}

// sharesWith finds an assigned site whose copy counts as one with the candidate's copy.
func (p *Placement) sharesWith(c Candidate) (Candidate, bool) {
	for _, other := range p.Sites {
		if len(p.Shares[other.Subject]) > 0 && c.Compared(p.Rule.Tape)[other.Subject].CountsAsOne() {
			return other, true
		}
	}
	return Candidate{}, false
}

// sharingNote explains that a candidate's copy counts as one with an assigned site's copy, or returns "".
func (p *Placement) sharingNote(c Candidate) string {
	other, found := p.sharesWith(c)
	if !found {
		return ""
	}
	return c.Compared(p.Rule.Tape)[other.Subject].Describe(c.Name, other.Name)
}

// Uncompared describes each pair of sites that are assigned the same shards, and have not yet shown that their copies
// are apart.
func (p *Placement) Uncompared() []string {
	var pairs []string
	for i, a := range p.Sites {
		if len(a.Compared(p.Rule.Tape)) == 0 {
			continue
		}
		for _, b := range p.Sites[i+1:] {
			comparison, listed := a.Compared(p.Rule.Tape)[b.Subject]
			overlap := p.Shares[a.Subject].Intersect(p.Shares[b.Subject])
			if listed && comparison.Relation == Pending && len(overlap) > 0 {
				pairs = append(pairs, comparison.Describe(a.Name, b.Name))
			}
		}
	}
	return pairs
}
