package pull

import (
	"context"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// surveyAndTender surveys the nearby sites in the background, and then tenders for the routes that choose returns.
// choose and use run on the pull's goroutine.
func (p *pull) surveyAndTender(choose func() []p2p.Route, use func([]bid)) {
	p.router.tendering = true
	p.tasks.Go(func() {
		p.search.SurveyNearby(p.ctx, nearbySites)
		p.post(func() { p.tender(choose(), use) })
	})
}

// tender asks for quotes along some routes in the background. It then calls use on the pull's goroutine, with the bids
// that were not refused, the best first.
func (p *pull) tender(routes []p2p.Route, use func([]bid)) {
	r := &p.router
	r.tendering = true
	p.tasks.Go(func() {
		bids := p.collectBids(routes)
		p.post(func() {
			r.tendering = false
			for _, b := range bids {
				r.recordBid(b)
			}

			left := p.plan.Left()
			usable := slices.DeleteFunc(bids, func(b bid) bool { return b.refusal != nil })
			slices.SortFunc(usable, func(a, b bid) int { return a.terms.Compare(b.terms, left) })
			use(usable)
		})
	})
}

// collectBids tenders for all the routes at once. After the first usable quote, it waits for the others only for as
// long again as that quote took. It does not run on the pull's goroutine.
func (p *pull) collectBids(routes []p2p.Route) (bids []bid) {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()

	start := time.Now()
	arrived := make(chan bid, len(routes))
	for _, path := range routes {
		p.tasks.Go(func() {
			quote := p.options.Finder.Tender(ctx, path, p.header(), p.work)
			arrived <- p.bidFor(path, quote)
		})
	}

	var deadline <-chan time.Time
	for range routes {
		select {
		case b := <-arrived:
			bids = append(bids, b)
			if b.refusal == nil && deadline == nil {
				deadline = time.After(max(time.Since(start), minQuoteWait))
			}
		case <-deadline:
			return bids
		}
	}
	return bids
}

// recordBid notes that a route has been quoted, and keeps the bid among the latest maxSources bids.
func (r *router) recordBid(b bid) {
	r.tendered[route.KeyOf(b.path)] = true

	r.bids = slices.DeleteFunc(r.bids, func(old bid) bool { return slices.Equal(old.path, b.path) })
	r.bids = append(r.bids, b)
	if len(r.bids) > maxSources {
		r.bids = r.bids[1:]
	}
}
