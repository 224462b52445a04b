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

// searchDepth is how many keepers an author dials, and how many are asked for a list that no holder has. It exceeds
// Copies because some keepers are away when a list is published, and because new members push others down the order.
const searchDepth = 8

// A site is a member that can keep lists.
type site struct {
	id       peer.ID
	dialable bool
}

// position gives a site's place among a dataset's keepers, the lowest first. Sites that only dial out come last.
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
		if member.Holds() && member.CheckActive(time.Now()) == nil {
			s.sites = append(s.sites, site{id: member.Subject, dialable: len(member.Addresses) > 0})
		}
	}
	return s.sites
}

// rankedSites returns the other sites that may read a dataset, in the order of its keepers.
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

// Keepers returns the other sites that are likely to keep a dataset's lists.
func (s *Spreader) Keepers(name catalog.Name) []peer.ID {
	ranked := s.rankedSites(name)
	var keepers []peer.ID
	for _, keeper := range ranked[:min(len(ranked), searchDepth)] {
		keepers = append(keepers, keeper.id)
	}
	return keepers
}

// isKeeper reports whether this site is among the first keepers of a list with the given author and readers. In a large
// mesh most sites find that they are not after looking at a few others.
func (s *Spreader) isKeeper(name catalog.Name, author peer.ID, readers catalogdb.Access) bool {
	reads := func(id peer.ID) bool { return readers.Open || decide.Reads(readers, s.Mesh.Member(id).Certificate) }
	sites := s.currentSites()
	self := slices.IndexFunc(sites, func(each site) bool { return each.id == s.Host.ID() })
	if self < 0 || !reads(s.Host.ID()) {
		return false
	}

	own, ahead := sites[self].position(name), 0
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
