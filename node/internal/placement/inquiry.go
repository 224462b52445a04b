package placement

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

// An inquiry collects site reports on one dataset, and works out from them which sites the rules are assigned to. An
// inquiry without rules is a census: it only collects the reports.
type inquiry struct {
	dataset catalog.Dataset
	rules   []decide.Rule
	// previous is the result of this site's last evaluation.
	previous datasetState
	// sizeOf returns the bytes in some shards of the dataset.
	sizeOf func(decide.Shards) int64

	// unasked lists the sites that remain to be asked, in their order of rank for the dataset.
	unasked []trust.Member
	// likely marks the sites that probably have the dataset. They are asked in the next round, whatever their rank.
	likely map[peer.ID]bool

	// candidates has the sites that have been asked, whether they answered or not, and the sites that may not read
	// the dataset.
	candidates map[peer.ID]decide.Candidate
	// relayed has what the sites that answered know about other sites.
	relayed map[peer.ID]relayedReport
	// compared marks the pairs of sites that have been checked for shared storage.
	compared map[sitePair]bool
	// placements has one result for each rule, based on the reports so far.
	placements []decide.Placement
}

// isActiveSite reports whether a member's copies count: it is not a guest, and its membership has not ended.
func isActiveSite(m trust.Member) bool { return m.IsSite() && m.CheckActive(time.Now()) == nil }

func (s *Service) activeSites() []trust.Member {
	return slices.DeleteFunc(s.Roster.Members(), func(m trust.Member) bool { return !isActiveSite(m) })
}

// newInquiry prepares to ask the given sites about a dataset. It leaves out the sites that no rule covers.
func (s *Service) newInquiry(
	ctx context.Context, dataset catalog.Dataset, rules []decide.Rule, sites []trust.Member,
) *inquiry {
	name := dataset.Name
	q := &inquiry{
		dataset:    dataset,
		rules:      rules,
		previous:   s.loadState(name),
		sizeOf:     s.shardSizer(ctx, dataset),
		likely:     map[peer.ID]bool{s.Self: true},
		candidates: map[peer.ID]decide.Candidate{},
		relayed:    map[peer.ID]relayedReport{},
		compared:   map[sitePair]bool{},
	}
	for _, id := range s.Catalog.Authors(name) {
		q.likely[id] = true
	}
	for id := range q.previous.Holders {
		q.likely[id] = true
	}

	mayRead := s.Site.Readers(name)
	for _, site := range sites {
		covered := slices.ContainsFunc(rules, func(rule decide.Rule) bool { return rule.Covers(site) })
		if !covered {
			continue
		}
		if mayRead(site.Subject) {
			q.unasked = append(q.unasked, site)
		} else {
			refusal := decide.SiteReport{Refusal: "may not read it"}
			q.candidates[site.Subject] = decide.Candidate{Member: site, SiteReport: refusal}
		}
	}
	decide.Rank(name, q.unasked)
	return q
}

// inquire asks sites in rounds, with four times as many in each round as in the last. An inquiry ends when enough
// returns true for it, or when it has no site left to ask.
//
// A site that was found absent moments ago is not asked again, unless that was before since, which may be zero.
func (s *Service) inquire(ctx context.Context, inquiries []*inquiry, since time.Time, enough func(*inquiry) bool) {
	open := slices.Clone(inquiries)
	for sitesPerCopy := 1; len(open) > 0 && ctx.Err() == nil; sitesPerCopy *= 4 {
		s.askRound(ctx, open, sitesPerCopy, since)
		for _, q := range open {
			q.place()
		}
		s.compareStorage(ctx, open)

		open = slices.DeleteFunc(open, func(q *inquiry) bool { return len(q.unasked) == 0 || enough(q) })
	}
}

// neverEnough makes [Service.inquire] ask every site.
func neverEnough(*inquiry) bool { return false }

// askRound asks the next sites of each inquiry. A site gets one request, which names all the datasets.
func (s *Service) askRound(ctx context.Context, inquiries []*inquiry, sitesPerCopy int, since time.Time) {
	bySite := map[peer.ID][]*inquiry{}
	members := map[peer.ID]trust.Member{}
	for _, q := range inquiries {
		for _, site := range q.takeNextSites(sitesPerCopy) {
			bySite[site.Subject] = append(bySite[site.Subject], q)
			members[site.Subject] = site
		}
	}

	var mu sync.Mutex
	inParallel(maps.Keys(bySite), func(id peer.ID) {
		var resp response
		if s.liveness.worthAsking(id, since) {
			// The liveness monitor records a failure.
			resp, _ = s.call(ctx, id, request{Datasets: datasetNames(bySite[id])})
		}
		absence, away := s.liveness.absence(id)

		mu.Lock()
		defer mu.Unlock()
		for i, q := range bySite[id] {
			if i < len(resp.reports) {
				q.addReport(members[id], resp.reports[i])
			} else {
				q.addAbsent(members[id], absence, away)
			}
		}
	})
}

func datasetNames(inquiries []*inquiry) []catalog.Name {
	names := make([]catalog.Name, len(inquiries))
	for i, q := range inquiries {
		names[i] = q.dataset.Name
	}
	return names
}

// takeNextSites removes the sites for the next round from unasked, and returns them. It takes all the likely sites,
// and the first sitesPerCopy covered sites for each copy that a rule asks for.
func (q *inquiry) takeNextSites(sitesPerCopy int) []trust.Member {
	var taken, rest []trust.Member
	takenForRule := make([]int, len(q.rules))
	for _, site := range q.unasked {
		take := q.likely[site.Subject]
		for i, rule := range q.rules {
			if takenForRule[i] < sitesPerCopy*rule.Copies && rule.Covers(site) {
				takenForRule[i]++
				take = true
			}
		}

		if take {
			taken = append(taken, site)
		} else {
			rest = append(rest, site)
		}
	}
	q.unasked = rest
	return taken
}

// addReport records a site's answer. Of several relayed reports on the same site, the inquiry keeps the report with
// the longest absence.
func (q *inquiry) addReport(site trust.Member, report datasetReport) {
	q.candidates[site.Subject] = decide.Candidate{Member: site, SiteReport: report.Own}
	for id, relayed := range report.Holders {
		if old, found := q.relayed[id]; !found || relayed.Away > old.Away {
			q.relayed[id] = relayed
			q.likely[id] = true
		}
	}
}

// addAbsent records that a site gave no report.
func (q *inquiry) addAbsent(site trust.Member, reason string, away time.Duration) {
	if reason == "" {
		reason = "did not answer"
	}
	q.candidates[site.Subject] = decide.Candidate{Member: site, Absence: reason, Away: away.Milliseconds()}
}

// place computes the placement of each rule from the reports so far. An absent site counts with the shards that it
// was last known to have, and with the longest absence that any site has seen.
func (q *inquiry) place() {
	for id, site := range q.candidates {
		if site.Absence == "" {
			continue
		}
		last, stored := q.previous.Holders[id]
		if !stored {
			last = q.relayed[id].holderShards
		}
		site.SiteReport = decide.SiteReport{Disk: last.Disk, Tape: last.Tape, Archives: true}
		site.Away = max(site.Away, q.relayed[id].Away.Milliseconds())
		q.candidates[id] = site
	}

	sites := q.candidateList()
	q.placements = q.placements[:0]
	for _, rule := range q.rules {
		q.placements = append(q.placements, decide.Place(rule, q.dataset.Name, q.sizeOf, sites))
	}
}

func (q *inquiry) candidateList() []decide.Candidate {
	return slices.Collect(maps.Values(q.candidates))
}
