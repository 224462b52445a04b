package placement

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// Two sites' copies count as two only if the sites do not share their storage. Their site reports often show that.
// Otherwise one of the two sites is asked to find out. This file does the asking for the pairs that matter to an
// inquiry.

// A sitePair is two sites whose storage is compared, either on disk or on tape. The site with the lower ID comes first.
// Every inquiry in the mesh therefore asks the same site, which can answer from its cache.
type sitePair struct {
	first, second peer.ID
	tape          bool
}

// A probeCall is one question to one site. A question about archives names no dataset, so several inquiries can share
// one call.
type probeCall struct {
	site     peer.ID
	question sharing.Question
}

// compareStorage finds out which of the sites that matter to some inquiries share their storage. A result may move a
// share to another site, which makes new pairs, so it repeats until no pair is left.
func (s *Service) compareStorage(ctx context.Context, inquiries []*inquiry) {
	for ctx.Err() == nil {
		callbacks := map[probeCall][]func(decide.Comparison){}
		changed := map[*inquiry]bool{}
		for _, q := range inquiries {
			for _, pair := range q.uncomparedPairs() {
				changed[q] = true
				record := func(result decide.Comparison) { q.recordComparison(pair, result) }

				first := q.candidates[pair.first].SiteReport
				second := q.candidates[pair.second].SiteReport
				if relation := decide.Compare(first, second, pair.tape); relation != decide.Pending {
					record(decide.Comparison{Relation: relation})
					continue
				}
				call := q.probeCallFor(pair)
				callbacks[call] = append(callbacks[call], record)
			}
		}
		if len(changed) == 0 {
			return
		}

		s.probe(ctx, callbacks)
		for q := range changed {
			q.place()
		}
	}
}

// probe makes some calls in parallel, and passes each result to its callbacks. Only one callback runs at a time.
func (s *Service) probe(ctx context.Context, callbacks map[probeCall][]func(decide.Comparison)) {
	var mu sync.Mutex
	inParallel(maps.Keys(callbacks), func(call probeCall) {
		result := s.Site.Compare(ctx, call.site, call.question)

		mu.Lock()
		defer mu.Unlock()
		for _, callback := range callbacks[call] {
			callback(result)
		}
	})
}

func (q *inquiry) probeCallFor(pair sitePair) probeCall {
	call := probeCall{site: pair.first, question: sharing.Question{Other: pair.second}}
	if !pair.tape {
		call.question.Dataset = q.dataset.Name
		call.question.OtherStorage = q.candidates[pair.second].Storage.ID
	}
	return call
}

// uncomparedPairs returns the pairs of sites that may share storage and have not been compared yet. For a rule of
// several copies, each site with a share is paired with the other sites that have a share or a copy. For a census,
// all holders are paired.
func (q *inquiry) uncomparedPairs() []sitePair {
	pairs := map[sitePair]bool{}
	for _, p := range q.placements {
		if p.Rule.Copies > 1 {
			hasShare := func(site decide.Candidate) bool { return len(p.Shares[site.Subject]) > 0 }
			q.addPairs(pairs, p.Sites, p.Rule.Tape, hasShare)
		}
	}
	if len(q.rules) == 0 {
		sites := q.candidateList()
		q.addPairs(pairs, sites, false, func(site decide.Candidate) bool { return hasCopy(site, false) })
		q.addPairs(pairs, sites, true, func(site decide.Candidate) bool { return hasCopy(site, true) })
	}
	return slices.Collect(maps.Keys(pairs))
}

// addPairs pairs each site for which matters returns true with the other sites. Two archives can be compared before
// they have the dataset, but two folders can be compared only once both have files.
func (q *inquiry) addPairs(
	pairs map[sitePair]bool, sites []decide.Candidate, tape bool, matters func(decide.Candidate) bool,
) {
	sites = slices.DeleteFunc(slices.Clone(sites), func(site decide.Candidate) bool {
		canCompare := hasCopy(site, tape) || tape && matters(site)
		return site.Absence != "" || !canCompare
	})

	for _, a := range sites {
		if !matters(a) {
			continue
		}
		for _, b := range sites {
			if a.Subject == b.Subject || decide.Compare(a.SiteReport, b.SiteReport, tape) == decide.Apart {
				continue
			}
			pair := sitePair{first: min(a.Subject, b.Subject), second: max(a.Subject, b.Subject), tape: tape}
			if !q.compared[pair] {
				pairs[pair] = true
			}
		}
	}
}

func hasCopy(site decide.Candidate, tape bool) bool {
	if tape {
		return len(site.Tape.Has) > 0
	}
	return site.Bytes > 0
}

// recordComparison marks a pair as compared. Unless the two sites are apart, both candidates get the result.
func (q *inquiry) recordComparison(pair sitePair, result decide.Comparison) {
	q.compared[pair] = true
	if result.Relation != decide.Apart {
		q.addSharing(pair.first, pair.second, pair.tape, result)
		q.addSharing(pair.second, pair.first, pair.tape, result)
	}
}

// addSharing notes in the candidate of the site id that the site may share its storage with other.
func (q *inquiry) addSharing(id, other peer.ID, tape bool, result decide.Comparison) {
	site := q.candidates[id]
	comparisons := &site.DiskSharing
	if tape {
		comparisons = &site.TapeSharing
	}
	if *comparisons == nil {
		*comparisons = decide.Comparisons{}
	}
	(*comparisons)[other] = result
	q.candidates[id] = site
}
