package placement

import (
	"context"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// Two sites' copies count as two only if they are apart. Their stakes often show that. Otherwise one of the two is
// asked to find out. This file does the asking for the pairs that matter to an inquiry.

// A pair is two sites whose copies on one medium are compared. The site with the lower ID comes first, so that all who
// ask go to the same site and use what it remembers.
type pair struct {
	first, second peer.ID
	tape          bool
}

// A probeCall is one question to one site. Inquiries about different datasets share their calls about archives.
type probeCall struct {
	site     peer.ID
	question sharing.Question
}

// compareAll finds out which of the sites that count for some inquiries share their storage. Where that changes on
// whom a rule falls, it goes on with the new pairs.
func (c *Service) compareAll(ctx context.Context, all []*inquiry) {
	for ctx.Err() == nil {
		waiting := map[probeCall][]func(decide.Comparison){}
		changed := map[*inquiry]bool{}
		for _, q := range all {
			for _, p := range q.uncomparedPairs() {
				changed[q] = true
				a, b := q.known[p.first], q.known[p.second]
				if relation := decide.Compare(a.SiteReport, b.SiteReport, p.tape); relation != decide.Pending {
					q.record(p, decide.Comparison{Relation: relation})
					continue
				}
				call := q.callFor(p)
				waiting[call] = append(waiting[call], func(result decide.Comparison) { q.record(p, result) })
			}
		}
		if len(changed) == 0 {
			return
		}

		calls := slices.Collect(maps.Keys(waiting))
		for i, result := range c.ask(ctx, calls) {
			for _, record := range waiting[calls[i]] {
				record(result)
			}
		}
		for q := range changed {
			q.place()
		}
	}
}

func (c *Service) ask(ctx context.Context, calls []probeCall) []decide.Comparison {
	results := make([]decide.Comparison, len(calls))
	var group errgroup.Group
	group.SetLimit(callsAtOnce)
	for i, call := range calls {
		group.Go(func() error {
			results[i] = c.Site.Compare(ctx, call.site, call.question)
			return nil
		})
	}
	_ = group.Wait() // No call returns an error.
	return results
}

func (q *inquiry) callFor(p pair) probeCall {
	call := probeCall{site: p.first, question: sharing.Question{Other: p.second}}
	if !p.tape {
		call.question.Dataset = q.dataset.Name
		call.question.OtherStorage = q.known[p.second].Storage.ID
	}
	return call
}

// uncomparedPairs returns the pairs that matter, whose stakes do not show them to be apart, and that have not been
// compared yet. For a rule of several copies, each site with a share is paired with the others that have a share or a
// copy. For a census, all holders are paired.
func (q *inquiry) uncomparedPairs() []pair {
	pairs := map[pair]bool{}
	for _, p := range q.placements {
		if p.Rule.Copies > 1 {
			hasShare := func(site decide.Candidate) bool { return len(p.Shares[site.Subject]) > 0 }
			q.addPairs(pairs, p.Sites, p.Rule.Tape, hasShare)
		}
	}
	if len(q.rules) == 0 {
		sites := slices.Collect(maps.Values(q.known))
		q.addPairs(pairs, sites, false, func(site decide.Candidate) bool { return hasCopy(site, false) })
		q.addPairs(pairs, sites, true, func(site decide.Candidate) bool { return hasCopy(site, true) })
	}
	return slices.Collect(maps.Keys(pairs))
}

// addPairs pairs each of the sites that count with the others. Archives can be compared before they have the dataset,
// and folders cannot.
func (q *inquiry) addPairs(pairs map[pair]bool, sites []decide.Candidate, tape bool, counts func(decide.Candidate) bool) {
	sites = slices.DeleteFunc(slices.Clone(sites), func(site decide.Candidate) bool {
		canCompare := hasCopy(site, tape) || tape && counts(site)
		return site.Absence != "" || !canCompare
	})

	for _, a := range sites {
		if !counts(a) {
			continue
		}
		for _, b := range sites {
			p := pair{min(a.Subject, b.Subject), max(a.Subject, b.Subject), tape}
			if a.Subject != b.Subject && decide.Compare(a.SiteReport, b.SiteReport, tape) != decide.Apart && !q.compared[p] {
				pairs[p] = true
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

// record enters the result of a comparison in both candidates.
func (q *inquiry) record(p pair, result decide.Comparison) {
	q.compared[p] = true
	if result.Relation == decide.Apart {
		return
	}

	for id, other := range map[peer.ID]peer.ID{p.first: p.second, p.second: p.first} {
		site := q.known[id]
		comparisons := &site.DiskSharing
		if p.tape {
			comparisons = &site.TapeSharing
		}
		if *comparisons == nil {
			*comparisons = decide.Comparisons{}
		}
		(*comparisons)[other] = result
		q.known[id] = site
	}
}
