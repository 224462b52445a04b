package placement

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Census asks every site about some datasets. For each dataset it returns one candidate for each site, which has
// either the site's report or the reason for its absence.
func (s *Service) Census(ctx context.Context, datasets []catalog.Dataset) [][]decide.Candidate {
	everySite := s.activeSites()
	sites := make([][]trust.Member, len(datasets))
	for i := range sites {
		sites[i] = everySite
	}
	return s.census(ctx, datasets, sites, time.Time{})
}

// CensusAmong is like [Service.Census], but asks only the sites in ids[i] about datasets[i]. It leaves out guests and
// past members. A site that was found absent moments ago is not asked again, unless that was before since.
func (s *Service) CensusAmong(
	ctx context.Context, datasets []catalog.Dataset, ids [][]peer.ID, since time.Time,
) [][]decide.Candidate {
	sites := make([][]trust.Member, len(datasets))
	for i := range datasets {
		for _, id := range ids[i] {
			if member, known := s.Roster.Member(id); known && isActiveSite(member) {
				sites[i] = append(sites[i], member)
			}
		}
	}
	return s.census(ctx, datasets, sites, since)
}

// census asks the sites in sites[i] about datasets[i], all in one round.
func (s *Service) census(
	ctx context.Context, datasets []catalog.Dataset, sites [][]trust.Member, since time.Time,
) [][]decide.Candidate {
	inquiries := make([]*inquiry, len(datasets))
	for i, dataset := range datasets {
		q := s.newInquiry(ctx, dataset, nil, nil)
		for _, site := range sites[i] {
			q.unasked = append(q.unasked, site)
			q.likely[site.Subject] = true
		}
		inquiries[i] = q
	}

	s.inquire(ctx, inquiries, since, neverEnough)

	candidates := make([][]decide.Candidate, len(datasets))
	for i, q := range inquiries {
		candidates[i] = q.candidateList()
	}
	return candidates
}

// Holders asks all the sites that some rules cover about a dataset. It returns the other sites that answered and that
// have files of the dataset or an assignment to archive it. The sites with a share of a rule come first.
func (s *Service) Holders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) []peer.ID {
	q := s.newInquiry(ctx, dataset, rules, s.activeSites())
	s.inquire(ctx, []*inquiry{q}, time.Time{}, neverEnough)

	var assigned, others []peer.ID
	for id, site := range q.candidates {
		holds := hasFiles(site.SiteReport) || len(site.Tape.Assigned) > 0
		if id == s.Self || site.Absence != "" || !holds {
			continue
		}

		hasShare := func(p decide.Placement) bool { return len(p.Shares[id]) > 0 }
		if slices.ContainsFunc(q.placements, hasShare) {
			assigned = append(assigned, id)
		} else {
			others = append(others, id)
		}
	}
	return append(assigned, others...)
}

// hasFiles reports whether a site has any of a dataset, on disk or on tape.
func hasFiles(report decide.SiteReport) bool {
	return report.Bytes > 0 || len(report.Disk.Has) > 0 || len(report.Tape.Has) > 0
}

// HeldBy asks one site about some datasets, and returns the datasets of which the site has files. The second result is
// false if the site did not report on every dataset.
func (s *Service) HeldBy(ctx context.Context, site peer.ID, names []catalog.Name) (held []catalog.Name, answered bool) {
	for batch := range slices.Chunk(names, batchLen) {
		resp, err := s.call(ctx, site, request{Datasets: batch})
		if err != nil || len(resp.reports) < len(batch) {
			return nil, false
		}
		for i, name := range batch {
			if hasFiles(resp.reports[i].Own) {
				held = append(held, name)
			}
		}
	}
	return held, true
}

// LackingWithout returns the datasets that would be incomplete without one site: the other reachable sites do not
// have every shard of the current version between them.
func (s *Service) LackingWithout(ctx context.Context, site peer.ID, datasets []catalog.Dataset) []catalog.Name {
	var lacking []catalog.Name
	for batch := range slices.Chunk(datasets, batchLen) {
		for i, holders := range s.Census(ctx, batch) {
			missing := decide.Whole()
			for _, holder := range holders {
				if holder.Subject != site && holder.Absence == "" && holder.Version == batch[i].Version {
					missing = missing.Subtract(holder.Disk.Has).Subtract(holder.Tape.Has)
				}
			}
			if len(missing) > 0 {
				lacking = append(lacking, batch[i].Name)
			}
		}
	}
	return lacking
}
