package policy

import (
	"cmp"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A Site describes a site that is online, and what it has of one dataset. Only Name is required.
type Site struct {
	// Name must differ from the names of the other sites.
	Name string
	// ID is the site's key. Where several sites are equally fit, the choice depends on a hash of their IDs and the
	// dataset's name. If ID is empty, Name is hashed in its place, and a real mesh may choose other sites.
	ID peer.ID
	// Tags are matched by site expressions and by Rule.Spread. The tag "weight" scales the site's chance of being
	// chosen, and is 1 by default.
	Tags map[string]string

	// Capacity is the most bytes of the dataset that the site could keep on disk, counting those that it has.
	// Zero means no limit, and a negative number means no room at all.
	Capacity int64
	// HasArchive says that the site can write to tape.
	HasArchive bool

	// Disk and Tape describe the site's copies of the whole dataset.
	Disk Copy
	Tape Copy
}

// A Copy describes a site's copy of a dataset on one medium. The zero value is no copy.
type Copy struct {
	// Evidence says whether the copy exists, and how well it has been checked.
	Evidence Evidence
	// Assigned says that the site has already taken on the copy for a rule, whether or not the files have arrived.
	// Such sites keep their assignments when other sites join.
	Assigned bool
	// Storage, if set, names the file system or tape library that holds the copy.
	// Copies with the same Storage count as one.
	Storage string
}

// Evidence says how well a copy is known to be intact. [Place] counts a copy at any level above NoCopy.
// [CanDelete] needs more, as each level says.
type Evidence int

// The levels of evidence, from the weakest to the strongest.
const (
	// NoCopy means that there is no copy, or that it has failed a check.
	NoCopy Evidence = 0
	// Claimed means that the site says it has the copy. No deletion relies on a claim.
	Claimed Evidence = 1
	// Checked means that the site has just read samples of the files, or that its archive has just confirmed them.
	// Two independent checked copies on disk allow a deletion.
	Checked Evidence = 2
	// Proven means that every byte has just been hashed or, on tape, has been verified since it was written.
	// One proven copy allows a deletion.
	Proven Evidence = 3
)

var evidenceLevels = map[Evidence]decide.Evidence{
	NoCopy:  decide.NoCopy,
	Claimed: decide.Claimed,
	Checked: decide.Checked,
	Proven:  decide.Proven,
}

// A Selector is a parsed site expression. The zero Selector matches no site.
type Selector struct{ expr siteexpr.Expr }

// ParseSites parses a site expression, such as "tier=1 & (country=DE | country=FR) \ tape".
//
// A term is a site's name, a tag, tag=value, tag<number, tag>number, or * for every site. Terms are joined by
// | (union), & (intersection) and \ (difference). These apply from left to right with no precedence, so use brackets.
// Unlike a node, ParseSites does not know the mesh, and so accepts a name or tag that no site has.
func ParseSites(expression string) (Selector, error) {
	expr, err := siteexpr.Parse(expression, siteexpr.AnyWord)
	return Selector{expr: expr}, err
}

// Match reports whether the expression chooses a site.
func (s Selector) Match(site Site) bool { return s.expr != nil && s.expr(site.Name, site.Tags) }

// id returns the key by which package decide knows the site.
func (s Site) id() peer.ID { return cmp.Or(s.ID, peer.ID(s.Name)) }

func (s Site) member() trust.Member {
	return trust.Member{
		Certificate: trust.Certificate{Subject: s.id(), Name: s.Name, Grant: trust.Grant{Role: trust.Site}},
		PeerRecord:  trust.PeerRecord{Tags: s.Tags},
	}
}

func (s Site) copyOn(tape bool) Copy {
	if tape {
		return s.Tape
	}
	return s.Disk
}

// sharers returns the other sites whose storage for one medium is the same as this site's.
func (s Site) sharers(sites []Site, tape bool) []Site {
	storage := s.copyOn(tape).Storage
	if storage == "" {
		return nil
	}

	var sharers []Site
	for _, other := range sites {
		if other.Name != s.Name && other.copyOn(tape).Storage == storage {
			sharers = append(sharers, other)
		}
	}
	return sharers
}

// checkSites refuses a list of sites that no mesh could have.
func checkSites(sites []Site) error {
	names := map[string]bool{}
	ids := map[peer.ID]bool{}
	for _, site := range sites {
		if err := trust.CheckName("site name", site.Name); err != nil {
			return err
		}
		if err := trust.CheckTags(site.Tags); err != nil {
			return fmt.Errorf("site %s: %w", site.Name, err)
		}
		if names[site.Name] || ids[site.id()] {
			return errkind.Invalid("site %s has the same name or ID as another site", site.Name)
		}
		names[site.Name] = true
		ids[site.id()] = true

		for _, evidence := range []Evidence{site.Disk.Evidence, site.Tape.Evidence} {
			if _, known := evidenceLevels[evidence]; !known {
				return errkind.Invalid("site %s: %d is not a level of evidence", site.Name, evidence)
			}
		}
	}
	return nil
}
