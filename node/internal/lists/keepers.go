package lists

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
)

// searchDepth is how far down the order of list holders an author dials, and how far a search goes for a list that no
// holder has. It exceeds [Copies] because some list holders are offline when a list is published, and because new
// members push earlier list holders down the order.
const searchDepth = 8

// A site is a member that can keep lists.
type site struct {
	id       peer.ID
	dialable bool
}

// position returns the site's sort key among a dataset's list holders; the lowest key comes first. Sites that cannot be
// dialled come last.
func (s site) position(name catalog.Name) uint64 {
	sum := sha256.Sum256([]byte(string(name) + "\x00" + string(s.id)))
	place := binary.BigEndian.Uint64(sum[:]) >> 1
	if !s.dialable {
		place |= 1 << 63
	}
	return place
}

// currentSites returns the members that can keep lists. The caller must not change the slice.
func (s *Spreader) currentSites() []site {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sites != nil {
		return s.sites
	}
	for _, member := range s.Mesh.Members() {
		if member.IsSite() && member.CheckActive(time.Now()) == nil {
			s.sites = append(s.sites, site{id: member.Subject, dialable: len(member.Addresses) > 0})
		}
	}
	return s.sites
}

// rankedSites returns the other sites that may read a dataset, in the order in which they keep the dataset's lists.
func (s *Spreader) rankedSites(name catalog.Name) []site {
	mayRead := s.Mesh.Readers(name)
	var ranked []site
	positions := map[peer.ID]uint64{}
	for _, other := range s.currentSites() {
		if other.id != s.Host.ID() && mayRead(other.id) {
			ranked = append(ranked, other)
			positions[other.id] = other.position(name)
		}
	}
	slices.SortFunc(ranked, func(a, b site) int { return cmp.Compare(positions[a.id], positions[b.id]) })
	return ranked
}

// ListHolders returns the other sites that are likely to keep a dataset's lists.
func (s *Spreader) ListHolders(name catalog.Name) []peer.ID {
	ranked := s.rankedSites(name)
	var holders []peer.ID
	for _, holder := range ranked[:min(len(ranked), searchDepth)] {
		holders = append(holders, holder.id)
	}
	return holders
}

// isListHolder reports whether this site is among the first [Copies] list holders of a list with the given author and
// readers. It stops as soon as enough other sites rank ahead, so in a large mesh it usually looks at only a few sites.
func (s *Spreader) isListHolder(name catalog.Name, author peer.ID, readers catalogdb.Access) bool {
	reads := func(id peer.ID) bool { return readers.Open || decide.Reads(readers, s.Mesh.Member(id).Certificate) }
	sites := s.currentSites()
	self := slices.IndexFunc(sites, func(each site) bool { return each.id == s.Host.ID() })
	if self < 0 || !reads(s.Host.ID()) {
		return false
	}

	own := sites[self].position(name)
	ahead := 0
	for _, other := range sites {
		if other.id != author && other.position(name) < own && reads(other.id) {
			ahead++
		}
		if ahead == Copies {
			return false
		}
	}
	return true
}
