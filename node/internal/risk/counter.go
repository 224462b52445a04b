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
	// smallMesh is the largest mesh in which asking every site is cheaper than looking holders up in the DHT.
	smallMesh = 32
	// firstLookup is the limit on holders in the first DHT lookup. The second lookup has no limit.
	firstLookup = 16
	// maxParallel is how many sites are asked, or how many datasets are looked up, at the same time.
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
	// Sites returns the current members whose copies count, which leaves out guests.
	Sites() []peer.ID
	// Announced yields the sites that have announced a dataset in the DHT. A limit of zero means all such sites.
	Announced(ctx context.Context, name catalog.Name, limit int) iter.Seq[peer.ID]
	// Open opens a stream to a member.
	Open(context.Context, peer.ID, protocol.ID) (*p2p.Stream, error)
}

// Reports collects site reports. The placement service implements it.
type Reports interface {
	// AssignedSites returns the other sites that had assignments for a dataset when this site last evaluated its rules.
	AssignedSites(catalog.Name) []peer.ID
	// CensusAmong asks the sites in sites[i] about datasets[i]. A site that was found absent moments ago is not asked
	// again, unless that was before since.
	CensusAmong(
		ctx context.Context, datasets []catalog.Dataset, sites [][]peer.ID, since time.Time,
	) [][]decide.Candidate
}

// A Counter counts the copies of datasets. It is safe for concurrent use.
type Counter struct {
	Self    peer.ID
	Site    Site
	Reports Reports
	Catalog *catalogdb.Catalog
}

// Matters reports whether a dataset's copies are worth counting: the dataset is live, and has or may have files.
func Matters(dataset catalog.Dataset) bool {
	return !dataset.Withdrawn && !dataset.Destroyed && (dataset.Files > 0 || dataset.Estimated)
}

// A search is the state of counting one dataset's copies.
type search struct {
	dataset catalog.Dataset
	// sites lists the possible holders that have been found so far.
	sites []peer.ID
	// hasNewSites is set if sites has grown since the last count.
	hasNewSites bool
	// exhausted is set once no further holder can be found.
	exhausted bool
	evidence  evidence
	count     Count
}

func (s *search) add(sites ...peer.ID) {
	for _, id := range sites {
		if !slices.Contains(s.sites, id) {
			s.sites = append(s.sites, id)
			s.hasNewSites = true
		}
	}
}

// Count counts the copies of up to [BatchLen] datasets.
//
// It first asks the likely holders: this site, the dataset's authors, the sites assigned to its rules, and the sites
// that hints returns. It searches for more holders only for the datasets that then seem to be at risk. A site that was
// found absent moments ago is not asked again, unless that was before since.
func (c *Counter) Count(
	ctx context.Context, datasets []catalog.Dataset, hints func(catalog.Name) []peer.ID, since time.Time,
) ([]Count, error) {
	all := make([]*search, len(datasets))
	for i, dataset := range datasets {
		name := dataset.Name
		s := &search{
			dataset:  dataset,
			evidence: evidence{version: dataset.Version, inventories: map[peer.ID]inventory{}},
		}
		s.add(c.Self)
		s.add(c.Catalog.Authors(name)...)
		s.add(c.Reports.AssignedSites(name)...)
		s.add(hints(name)...)
		all[i] = s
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

// addHolders adds more possible holders to some searches: every site of a small mesh, or else up to limit sites from
// the DHT.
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

// ask collects the reports of each search's sites, and counts the copies. If the reports show too few copies, it also
// collects inventories, and counts again.
func (c *Counter) ask(ctx context.Context, searches []*search, since time.Time) {
	if len(searches) == 0 {
		return
	}

	datasets := make([]catalog.Dataset, len(searches))
	sites := make([][]peer.ID, len(searches))
	for i, s := range searches {
		datasets[i] = s.dataset
		sites[i] = s.sites
		s.hasNewSites = false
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

// gatherInventories collects the inventories that some searches lack. A site gets one request, which names all the
// datasets of which the site may have a part.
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

// listOfFiles returns all the files of a dataset, from a holder's inventory or from this site's catalog. It returns nil
// if neither has the list of the current version.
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

// inParallel calls do for each value, at most maxParallel at a time, and waits for all the calls.
func inParallel[T any](all []T, do func(T)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, each := range all {
		group.Go(func() error {
			do(each)
			return nil
		})
	}
	_ = group.Wait() // No task fails.
}
