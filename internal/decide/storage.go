package decide

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/replica"
)

// A Relation is what is known of whether two sites' copies are one physical thing.
type Relation uint8

// The relations. Only Apart lets two copies count as two.
const (
	// Pending means that the sites have not finished finding out.
	Pending Relation = iota
	Apart
	Same
	// Unknowable means that the sites cannot find out, as when neither may write to its folder.
	Unknowable
)

// A Comparison is a relation with the reason why it is still pending, if it is.
type Comparison struct {
	Relation Relation `cbor:"1,keyasint,omitempty"`
	Obstacle string   `cbor:"2,keyasint,omitempty"`
}

// CountsAsOne reports whether the two copies have been found to be no better than one.
func (c Comparison) CountsAsOne() bool { return c.Relation == Same || c.Relation == Unknowable }

// Describe says in words how two named sites' copies relate, unless they are apart.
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

// Comparisons has, by site, how other sites' copies relate to one site's. A site that is not listed is apart.
type Comparisons map[peer.ID]Comparison

// Compare returns how two sites' copies on one medium relate, as far as their stakes tell. If it returns Pending, the
// sites have to probe.
//
// A site of the first release says nothing of its storage and cannot probe. For the state of a rule it is taken at its
// word, as it takes the others. No deletion relies on that.
func Compare(a, b SiteReport, tape bool) Relation {
	if a.Storage.Kind == replica.UnstatedStorage || b.Storage.Kind == replica.UnstatedStorage {
		return Apart
	}
	if tape {
		return CompareArchives(a.ArchiveID, b.ArchiveID)
	}

	// Each pool's marker names one owner, and a folder that is outside all pools is in no site's pool.
	kinds := [2]replica.StorageKind{min(a.Storage.Kind, b.Storage.Kind), max(a.Storage.Kind, b.Storage.Kind)}
	if kinds[0] == replica.OwnPool && kinds[1] != replica.UnclearStorage {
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

// sharesWith returns a site with a share whose storage counts as one with the candidate's, if there is such a site.
func (p *Placement) sharesWith(c Candidate) (Candidate, bool) {
	for _, other := range p.Sites {
		if len(p.Shares[other.Subject]) > 0 && c.Compared(p.Rule.Tape)[other.Subject].CountsAsOne() {
			return other, true
		}
	}
	return Candidate{}, false
}

// sharingNote says why a candidate's copy adds nothing to another's, or returns "".
func (p *Placement) sharingNote(c Candidate) string {
	other, found := p.sharesWith(c)
	if !found {
		return ""
	}
	return c.Compared(p.Rule.Tape)[other.Subject].Describe(c.Name, other.Name)
}

// Uncompared describes the pairs of sites with shares that have yet to show that their copies are apart.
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
