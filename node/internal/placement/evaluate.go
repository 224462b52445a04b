package placement

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/wake"
)

// never is the delay of a follow-up that is not needed.
const never = time.Duration(math.MaxInt64)

// pollInterval returns the time between polls of the sites assigned to a rule. It is a quarter of the rule's grace
// period, but no less than a second and no more than five minutes.
func pollInterval(rule decide.Rule) time.Duration {
	grace := time.Duration(rule.Grace) * time.Millisecond
	return min(max(grace/4, time.Second), 5*time.Minute)
}

// evaluate runs an inquiry for each dataset of a batch that needs one, and updates this site's assignments.
func (s *Service) evaluate(ctx context.Context, batch map[catalog.Name]workItem) {
	inquiries := s.startInquiries(ctx, batch)
	s.inquire(ctx, inquiries, time.Time{}, func(q *inquiry) bool {
		return q.placedElsewhere(s.Self, batch[q.dataset.Name])
	})

	reminders := map[peer.ID][]catalog.Name{}
	for _, q := range inquiries {
		if ctx.Err() != nil {
			break
		}
		name := q.dataset.Name
		pending := s.apply(q, batch[name])

		// Most sites find their shares by themselves, so no reminder is sent after the first evaluation.
		if batch[name].tries > 0 {
			for _, id := range pending {
				reminders[id] = append(reminders[id], name)
			}
		}
	}

	inParallel(maps.Keys(reminders), func(id peer.ID) {
		_, _ = s.call(ctx, id, request{Reminders: reminders[id]}) // The follow-up evaluation reminds the site again.
	})
}

// startInquiries returns an inquiry for each dataset of a batch that needs one. It deals with the other datasets
// without asking any site.
func (s *Service) startInquiries(ctx context.Context, batch map[catalog.Name]workItem) []*inquiry {
	self, _ := s.Roster.Member(s.Self)
	offline := s.Site.Offline() != nil
	sites := s.activeSites()

	var inquiries []*inquiry
	for name, item := range batch {
		dataset, err := s.Catalog.Dataset(name)
		if err != nil {
			continue
		}
		rules := slices.DeleteFunc(s.Rules.For(name), func(rule decide.Rule) bool { return !rule.Covers(self) })

		switch {
		case len(rules) == 0 || dataset.Withdrawn || !s.Site.Readers(name)(s.Self):
			s.setStuck(name, nil)
			// A failure is tolerable, because Assignments ignores the rules that are no longer in force.
			_, _ = s.updateState(name, 0, func(state *datasetState) { *state = datasetState{} })
		case item.filesOnly && s.evaluatedBefore(name):
			// New files do not change the assignments.
		case offline || s.Site.Dropping(name):
			delay := min(pollInterval(rules[0]), wake.Backoff(item.tries+1, time.Minute))
			s.queue.addAfter(name, item.tries, delay)
		default:
			inquiries = append(inquiries, s.newInquiry(ctx, dataset, rules, sites))
		}
	}
	return inquiries
}

// evaluatedBefore reports whether a dataset's rules have been evaluated since its copy moved to its present storage.
func (s *Service) evaluatedBefore(name catalog.Name) bool {
	state := s.loadState(name)
	return state.Dataset != "" && state.StorageID == s.Site.Storage(name).ID
}

// placedElsewhere reports whether every rule has all its copies at other sites, so that more reports could not give
// this site a share. In a follow-up evaluation, the other sites must also have taken up their shares. A site that has
// been reminded of a share never stops early.
func (q *inquiry) placedElsewhere(self peer.ID, item workItem) bool {
	if item.reminded {
		return false
	}
	for _, p := range q.placements {
		if !p.Full() || len(p.Shares[self]) > 0 {
			return false
		}
		if item.tries > 0 && len(p.Pending()) > 0 {
			return false
		}
	}
	return true
}

// A decision is what a finished inquiry means for this site.
type decision struct {
	assignments map[decide.RuleID]decide.Shards
	// onDisk is the union of the assignments that are not for tape.
	onDisk decide.Shards
	// stuck gives the reason for each rule that has too few sites.
	stuck map[decide.RuleID]string
	// pending lists the other sites that have yet to take up their shares.
	pending []peer.ID
	// pollEvery is how often the other assigned sites must be polled.
	pollEvery time.Duration
	// followUp is the delay until the next evaluation, or never.
	followUp time.Duration
}

// apply stores the assignments that an inquiry gives this site, and schedules any follow-up. It returns the other
// sites that have yet to take up their shares.
func (s *Service) apply(q *inquiry, item workItem) (pending []peer.ID) {
	name := q.dataset.Name
	own := q.candidates[s.Self]
	d := q.decisionFor(s.Self, item.tries)

	holders := q.otherHolders(s.Self)
	for id := range holders {
		s.liveness.watch(id, d.pollEvery)
	}

	lacking := max(q.sizeOf(d.onDisk)-own.Bytes, 0)
	changed, err := s.updateState(name, lacking, func(state *datasetState) {
		*state = datasetState{Dataset: name, Assignments: d.assignments, Holders: holders, StorageID: own.Storage.ID}
	})
	if changed {
		s.Log.Info("rule assignment changed", "dataset", name, "rules", len(d.assignments))
	}

	// A change needs a follow-up, because another site may have changed its assignments at the same moment.
	if changed || err != nil {
		d.followUp = min(d.followUp, wake.Backoff(item.tries+1, d.pollEvery))
	}
	s.setStuck(name, d.stuck)
	if d.followUp != never {
		s.queue.addAfter(name, item.tries+1, d.followUp)
	}
	return d.pending
}

// decisionFor works out what the placements mean for the site self. The delay of a follow-up grows with tries.
func (q *inquiry) decisionFor(self peer.ID, tries int) decision {
	own := q.candidates[self]
	d := decision{
		assignments: map[decide.RuleID]decide.Shards{},
		stuck:       map[decide.RuleID]string{},
		pollEvery:   never,
		followUp:    never,
	}

	for _, p := range q.placements {
		pending := slices.DeleteFunc(p.Pending(), func(id peer.ID) bool { return id == self })
		unsettled := len(pending) > 0 || len(p.Lacking()) > 0 || len(p.Uncompared()) > 0
		d.pending = append(d.pending, pending...)

		// A site that has lost its share by failing goes on trying until another site has taken the share up.
		share := p.Shares[self]
		if len(share) == 0 && unsettled && own.Failing >= p.Rule.Grace {
			share = q.previous.Assignments[p.Rule.ID]
		}
		if len(share) > 0 {
			d.assignments[p.Rule.ID] = share
		}
		if !p.Rule.Tape {
			d.onDisk = d.onDisk.Union(share)
		}
		if len(p.Lacking()) > 0 {
			_, d.stuck[p.Rule.ID] = p.State(q.dataset.Version)
		}

		// A site of last resort keeps looking for another site to take its share.
		standingIn := own.LastResort && !p.Rule.Tape && len(share) > 0
		if unsettled || own.Failing > 0 || standingIn {
			d.followUp = min(d.followUp, wake.Backoff(tries+1, pollInterval(p.Rule)))
		}
		d.followUp = min(d.followUp, graceLeft(p))
		d.pollEvery = min(d.pollEvery, pollInterval(p.Rule))
	}

	slices.Sort(d.pending)
	d.pending = slices.Compact(d.pending)
	return d
}

// graceLeft returns the time until the first absent site loses its share. It returns never if no site with a share is
// absent.
func graceLeft(p decide.Placement) time.Duration {
	left := never
	for _, site := range p.Sites {
		if site.Absence != "" && len(p.Shares[site.Subject]) > 0 {
			left = min(left, time.Duration(p.Rule.Grace-site.Away+1)*time.Millisecond)
		}
	}
	return left
}

// otherHolders returns the sites, other than self, that have an assignment or are about to take one up. An absent
// site keeps the shards that it last reported.
func (q *inquiry) otherHolders(self peer.ID) map[peer.ID]holderShards {
	holders := map[peer.ID]holderShards{}
	for id, site := range q.candidates {
		for _, p := range q.placements {
			medium := site.On(p.Rule)
			medium.Assigned = medium.Assigned.Union(p.Shares[id])
		}
		if id != self && len(site.Disk.Assigned)+len(site.Tape.Assigned) > 0 {
			holders[id] = holderShards{Disk: site.Disk, Tape: site.Tape}
		}
	}
	return holders
}
