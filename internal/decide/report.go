package decide

import (
	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A SiteReport is what a site says about its own part in one dataset. Sites send each other these reports.
type SiteReport struct {
	// Version is the version of the dataset that the report refers to.
	Version catalog.Version `cbor:"1,keyasint,omitempty"`
	Disk    Medium          `cbor:"2,keyasint"`
	Tape    Medium          `cbor:"3,keyasint"`
	// Bytes is how much of the dataset the site has on disk.
	Bytes int64 `cbor:"4,keyasint,omitempty"`
	// Capacity is how much of the dataset the site could have on disk, if it evicted the copies that it does not need.
	Capacity int64 `cbor:"5,keyasint,omitempty"`
	// Archives is set if the site can write to tape.
	Archives bool `cbor:"6,keyasint,omitempty"`
	// Refusal, if set, says why the site accepts no assignment from any rule.
	Refusal string `cbor:"7,keyasint,omitempty"`
	// LastResort is set if the site should be assigned a copy on disk only when no other site can take it.
	LastResort bool `cbor:"8,keyasint,omitempty"`
	// Trouble says what keeps the site from completing its copy.
	Trouble string `cbor:"9,keyasint,omitempty"`
	// Failing is for how many milliseconds the cause of Trouble has been at the site itself.
	Failing int64 `cbor:"10,keyasint,omitempty"`
	// Storage says what kind of storage holds the site's copy on disk.
	Storage replica.Storage `cbor:"11,keyasint"`
	// ArchiveID is the name that the site's operator has given its archive, if any.
	ArchiveID string `cbor:"12,keyasint,omitempty"`
}

// A Medium describes a site's part of a dataset on disk, or on tape.
type Medium struct {
	// Assigned has the shards that the site has agreed to keep for rules.
	Assigned Shards `cbor:"1,keyasint,omitempty"`
	// Has has the shards of which the site holds every file.
	Has Shards `cbor:"2,keyasint,omitempty"`
}

// Valid reports whether a report that a peer has sent is well formed.
func (s SiteReport) Valid() bool {
	for _, shards := range []Shards{s.Disk.Assigned, s.Disk.Has, s.Tape.Assigned, s.Tape.Has} {
		if !shards.Valid() || !isSubset(shards, Whole()) {
			return false
		}
	}
	return true
}

// On returns the medium that a rule counts.
func (s *SiteReport) On(rule Rule) *Medium {
	if rule.Tape {
		return &s.Tape
	}
	return &s.Disk
}

// A Candidate is a site that might be assigned a copy, with its latest known report.
type Candidate struct {
	trust.Member
	SiteReport
	// Absence, if set, says why the site cannot be relied on now, such as that it is offline.
	Absence string
	// Away is for how many milliseconds the site has been absent.
	Away int64
	// DiskSharing and TapeSharing say which other sites may share the storage of this site's copies.
	DiskSharing, TapeSharing Comparisons
}
