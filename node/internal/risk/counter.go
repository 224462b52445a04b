package risk

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
)

const (
	// smallMesh is the most sites that are all asked, which then costs less than looking holders up.
	smallMesh = 32
	// firstLookup is how many holders the DHT is asked for before it is asked for all.
	firstLookup = 16
	// maxParallel is how many sites are asked, or datasets looked up, at the same time.
	maxParallel = 16
)

// Site is what a Counter needs of the rest of the node.
type Site interface {
	// HasHeld reports whether this site has, or once had, some of a dataset.
	HasHeld(catalog.Name) bool
	// Held returns a function that says which chunks of a part this site has on disk and on tape.
	Held(catalog.Name) func(catalogdb.Part) (disk, tape ranges.Set)
	// RootOwner returns the other node in whose storage root this site has a dataset, or "".
	RootOwner(catalog.Name) peer.ID
	// Sites returns the present members whose copies count.
	Sites() []peer.ID
	// Announced yields the sites that have announced a dataset: all, or so many if limit is not zero.
	Announced(ctx context.Context, name catalog.Name, limit int) iter.Seq[peer.ID]
	Open(context.Context, peer.ID, protocol.ID) (*p2p.Stream, error)
}

// Reports gives the sites' own reports of what they hold.
type Reports interface {
	// Keepers returns the other sites on which a dataset's rules fell when this site last looked.
	Keepers(catalog.Name) []peer.ID
	// CensusAmong asks, for each dataset, the sites that are listed for it. It does not ask again a site that has
	// just been found absent, unless that was before since.
	CensusAmong(ctx context.Context, datasets []catalog.Dataset, sites [][]peer.ID, since time.Time) [][]decide.Candidate
}

// A Counter counts the copies of datasets. It is safe for concurrent use.
type Counter struct {
	Self    peer.ID
	Site    Site
	Reports Reports
	Catalog *catalogdb.Catalog
}

// Matters reports whether a dataset has files to lose.
func Matters(dataset catalog.Dataset) bool {
	return !dataset.Withdrawn && !dataset.Destroyed && (dataset.Files > 0 || dataset.Estimated)
}

// A search is the counting of one dataset.
type search struct {
	dataset catalog.Dataset
	// sites are to be asked, and grown is set if some have been added since the last count.
	sites       []peer.ID
	hasNewSites bool
	// exhausted is set once no further holder can be found.
	exhausted bool
	evidence  evidence
	count     Count
}

func (s *search) add(sites ...peer.ID) {
	for _, id := range sites {
		if !slices.Contains(s.sites, id) {
			s.sites, s.hasNewSites = append(s.sites, id), true
		}
	}
}

// Count counts the copies of up to BatchLen datasets. It first asks this site, the authors, the keepers and the sites
// that hints names, and looks further only for the datasets that then seem to be at risk. Sites that were found absent
// after since are not asked again.
func (c *Counter) Count(
	ctx context.Context, datasets []catalog.Dataset, hints func(catalog.Name) []peer.ID, since time.Time,
) ([]Count, error) {
	all := make([]*search, len(datasets))
	for i, dataset := range datasets {
		name := dataset.Name
		all[i] = &search{dataset: dataset, evidence: evidence{version: dataset.Version, inventories: map[peer.ID]inventory{}}}
		all[i].add(slices.Concat([]peer.ID{c.Self}, c.Catalog.Authors(name), c.Reports.Keepers(name), hints(name))...)
	}
	c.ask(ctx, all, since)

	for _, limit := range []int{firstLookup, 0} {
		open := filter(all, func(s *search) bool { return s.count.Copies < Safe && !s.exhausted })
		c.addHolders(ctx, open, limit)
		c.ask(ctx, filter(open, func(s *search) bool { return s.hasNewSites }), since)
	}

	counts := make([]Count, len(all))
	for i, s := range all {
		counts[i] = s.count
	}
	return counts, context.Cause(ctx)
}

func filter(all []*search, pass func(*search) bool) []*search {
	return slices.DeleteFunc(slices.Clone(all), func(s *search) bool { return !pass(s) })
}

// addHolders adds more possible holders to some searches.
func (c *Counter) addHolders(ctx context.Context, searches []*search, limit int) {
	if len(searches) == 0 {
		return
	}

	sites := c.Site.Sites()
	inParallel(searches, func(s *search) {
		if len(sites) <= smallMesh {
			s.add(sites...)
			s.exhausted = true
			return
		}
		found := slices.Collect(c.Site.Announced(ctx, s.dataset.Name, limit))
		s.add(found...)
		s.exhausted = len(found) < limit
	})
}

// ask counts by the sites' reports, and asks for their inventories where the reports do not show enough copies.
func (c *Counter) ask(ctx context.Context, searches []*search, since time.Time) {
	if len(searches) == 0 {
		return
	}

	datasets, sites := make([]catalog.Dataset, len(searches)), make([][]peer.ID, len(searches))
	for i, s := range searches {
		datasets[i], sites[i], s.hasNewSites = s.dataset, s.sites, false
	}
	for i, reports := range c.Reports.CensusAmong(ctx, datasets, sites, since) {
		searches[i].evidence.sites = reports
		searches[i].count = count(searches[i].evidence)
	}

	unsure := filter(searches, func(s *search) bool { return s.count.Copies < Safe })
	c.gatherInventories(ctx, unsure)
	for _, s := range unsure {
		s.evidence.files = c.listOfFiles(s)
		s.count = count(s.evidence)
	}
}

// gatherInventories asks each site once, about all the datasets of which it may have a part.
func (c *Counter) gatherInventories(ctx context.Context, searches []*search) {
	var sites []peer.ID
	bySite := map[peer.ID][]*search{}
	for _, s := range searches {
		for _, site := range s.evidence.sites {
			_, known := s.evidence.inventories[site.Subject]
			if known || site.Absence != "" || !needsInventory(site, s.dataset.Version) {
				continue
			}
			if bySite[site.Subject] == nil {
				sites = append(sites, site.Subject)
			}
			bySite[site.Subject] = append(bySite[site.Subject], s)
		}
	}

	var mu sync.Mutex
	inParallel(sites, func(id peer.ID) {
		var names []catalog.Name
		for _, s := range bySite[id] {
			names = append(names, s.dataset.Name)
		}
		answers := c.inventories(ctx, id, names)

		mu.Lock()
		defer mu.Unlock()
		for i, answer := range answers {
			bySite[id][i].evidence.inventories[id] = answer
		}
	})
}

// listOfFiles returns all the files of a dataset, from a holder's inventory or this site's catalog, or else nil.
func (c *Counter) listOfFiles(s *search) fileSet {
	for _, answer := range s.evidence.inventories {
		if answer.version == s.dataset.Version {
			return answer.all
		}
	}

	name := s.dataset.Name
	if c.resolvedVersion(name) != s.dataset.Version {
		return nil
	}
	files := fileSet{}
	for part, err := range c.Catalog.Parts(name) {
		if err != nil {
			return nil
		}
		files[part.Page] = part.Chunks
	}
	return files
}

func inParallel[T any](all []T, do func(T)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, each := range all {
		group.Go(func() error { do(each); return nil })
	}
	_ = group.Wait() // No task fails.
}
