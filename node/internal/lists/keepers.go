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
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/internal/trust"
)

// searchDepth is how many keepers an author dials, and how many are asked for a list that no holder has. It exceeds
// Copies because some keepers are away when a list is published, and because new members push others down the order.
const searchDepth = 8

// position gives a site's place among a dataset's keepers, the lowest first. Sites that only dial out come last.
func position(name catalog.Name, site *trust.Member) uint64 {
	sum := sha256.Sum256([]byte(string(name) + "\x00" + string(site.Subject)))
	place := binary.BigEndian.Uint64(sum[:]) >> 1
	if len(site.Addresses) == 0 {
		place |= 1 << 63
	}
	return place
}

// currentSites returns the members that can keep lists. The caller must not change the slice.
func (s *Spreader) currentSites() []trust.Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sites == nil {
		s.sites = slices.DeleteFunc(s.Mesh.Members(), func(m trust.Member) bool {
			return !m.Holds() || m.Standing(time.Now()) != nil
		})
	}
	return s.sites
}

// rankedSites returns the other sites that may read a dataset, in the order of its keepers.
func (s *Spreader) rankedSites(name catalog.Name) []trust.Member {
	mayRead := s.Mesh.Readers(name)
	var ranked []trust.Member
	positions := map[peer.ID]uint64{}
	for _, site := range s.currentSites() {
		if site.Subject != s.Host.ID() && mayRead(site.Subject) {
			ranked = append(ranked, site)
			positions[site.Subject] = position(name, &site)
		}
	}
	slices.SortFunc(ranked, func(a, b trust.Member) int { return cmp.Compare(positions[a.Subject], positions[b.Subject]) })
	return ranked
}

// Keepers returns the other sites that are likely to keep a dataset's lists.
func (s *Spreader) Keepers(name catalog.Name) []peer.ID {
	ranked := s.rankedSites(name)
	var keepers []peer.ID
	for _, site := range ranked[:min(len(ranked), searchDepth)] {
		keepers = append(keepers, site.Subject)
	}
	return keepers
}

// isKeeper reports whether this site is among the first keepers of a list with the given author and readers. In a large
// mesh most sites find that they are not after looking at a few others.
func (s *Spreader) isKeeper(name catalog.Name, author peer.ID, readers catalogdb.Access) bool {
	sites := s.currentSites()
	self := slices.IndexFunc(sites, func(m trust.Member) bool { return m.Subject == s.Host.ID() })
	if self < 0 || !policy.Reads(readers, sites[self].Certificate) {
		return false
	}

	own, ahead := position(name, &sites[self]), 0
	for i := range sites {
		site := &sites[i]
		if site.Subject != author && policy.Reads(readers, site.Certificate) && position(name, site) < own {
			ahead++
		}
		if ahead == Copies {
			return false
		}
	}
	return true
}
