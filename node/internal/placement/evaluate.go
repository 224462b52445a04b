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

// lookEvery is how often a site looks at what may go wrong within a rule's grace time.
func lookEvery(rule decide.Rule) time.Duration {
	return min(max(time.Duration(rule.Grace)*time.Millisecond/4, time.Second), 5*time.Minute)
}

// settle looks at the rules of some datasets, and brings this site's pledges into line.
func (c *Service) settle(ctx context.Context, batch map[catalog.Name]workItem) {
	self, _ := c.Roster.Member(c.Self)
	offline, members := c.Site.Offline(), c.members()
	var all []*inquiry
	for name, e := range batch {
		dataset, err := c.Catalog.Dataset(name)
		rules := slices.DeleteFunc(c.Rules.For(name), func(rule decide.Rule) bool { return !rule.Covers(self) })
		switch {
		case err != nil:
		case len(rules) == 0 || dataset.Withdrawn || !c.Site.Readers(name)(c.Self):
			c.conclude(name, nil)
			_, _ = c.amend(name, 0, func(m *state) { *m = state{} }) // a pledge counts only while its rule does
		case e.routine && c.settledBefore(name):
		case offline != nil || c.Site.Dropping(name):
			c.putOff(name, e.tries, min(lookEvery(rules[0]), wake.Backoff(e.tries+1, time.Minute)))
		default:
			all = append(all, c.newInquiry(ctx, dataset, rules, members))
		}
	}
	// It can stop asking once enough others are ahead of it. From the second look on, they must have acted on that.
	c.inquire(ctx, all, time.Time{}, func(q *inquiry) bool {
		e := batch[q.dataset.Name]
		return !e.urged && !slices.ContainsFunc(q.placements, func(p decide.Placement) bool {
			return !p.Full() || len(p.Shares[c.Self]) > 0 || e.tries > 0 && len(p.Pending()) > 0
		})
	})
	urge := map[peer.ID][]catalog.Name{}
	for i := 0; i < len(all) && ctx.Err() == nil; i++ {
		q, name := all[i], all[i].dataset.Name
		// Those on whom a rule falls have mostly seen that for themselves by the second look.
		if astray := c.act(q, batch[name]); batch[name].tries > 0 {
			for _, id := range astray {
				urge[id] = append(urge[id], name)
			}
		}
	}
	c.each(slices.Collect(maps.Keys(urge)), func(id peer.ID) { _, _ = c.call(ctx, id, request{Urged: urge[id]}) })
}

// settledBefore reports whether a dataset's rules have been looked at since its copies came to lie where they do.
func (c *Service) settledBefore(name catalog.Name) bool {
	m := c.recall(name)
	return m.Dataset != "" && m.StorageID == c.Site.Storage(name).ID
}

// act makes this site's pledges, and arranges the next look. It returns the others who have yet to make theirs.
func (c *Service) act(q *inquiry, e workItem) (astray []peer.ID) {
	name, own := q.dataset.Name, q.known[c.Self]
	pledges, stuck := map[decide.RuleID]decide.Shards{}, map[decide.RuleID]string{}
	var onDisk decide.Shards
	again, often := forever, forever
	for _, p := range q.placements {
		others := slices.DeleteFunc(p.Pending(), func(id peer.ID) bool { return id == c.Self })
		share, unsettled := p.Shares[c.Self], len(others) > 0 || len(p.Lacking()) > 0 || len(p.Uncompared()) > 0
		// One that is failing goes on trying until another has its place.
		if len(share) == 0 && unsettled && own.Failing >= p.Rule.Grace {
			share = q.memory.Pledges[p.Rule.ID]
		}
		if len(share) > 0 {
			pledges[p.Rule.ID] = share
		}
		if !p.Rule.Tape {
			onDisk = onDisk.Union(share)
		}
		if len(p.Lacking()) > 0 {
			_, stuck[p.Rule.ID] = p.State(q.dataset.Version)
		}
		astray, often = append(astray, others...), min(often, lookEvery(p.Rule))
		if unsettled || own.Failing > 0 || own.LastResort && !p.Rule.Tape && len(share) > 0 {
			again = min(again, wake.Backoff(e.tries+1, lookEvery(p.Rule)))
		}
		again = min(again, graceLeft(p))
	}
	keepers := q.keepers(c.Self)
	for id := range keepers {
		c.vigil.watch(id, often)
	}
	repledged, err := c.amend(name, max(q.weigh(onDisk)-own.Bytes, 0), func(m *state) { *m = state{name, pledges, keepers, own.Storage.ID} })
	if repledged {
		c.Log.Info("the rules for a dataset fall on this site otherwise than before", "dataset", name, "rules", len(pledges))
	}
	if repledged || err != nil { // another site may have changed its mind at the same moment
		again = min(again, wake.Backoff(e.tries+1, often))
	}
	c.conclude(name, stuck)
	if again != forever {
		c.putOff(name, e.tries+1, again)
	}
	slices.Sort(astray)
	return slices.Compact(astray)
}

const forever = time.Duration(math.MaxInt64)

// graceLeft returns how long it is until the first keeper that is away loses its place.
func graceLeft(p decide.Placement) time.Duration {
	left := forever
	for _, site := range p.Sites {
		if site.Absence != "" && len(p.Shares[site.Subject]) > 0 {
			left = min(left, time.Duration(p.Rule.Grace-site.Away+1)*time.Millisecond)
		}
	}
	return left
}

// keepers returns the other sites that have pledged, or are about to. One that is away is remembered as it was.
func (q *inquiry) keepers(self peer.ID) map[peer.ID]holderShards {
	keepers := map[peer.ID]holderShards{}
	for id, site := range q.known {
		for _, p := range q.placements {
			site.On(p.Rule).Assigned = site.On(p.Rule).Assigned.Union(p.Shares[id])
		}
		if id != self && len(site.Disk.Assigned)+len(site.Tape.Assigned) > 0 {
			keepers[id] = holderShards{site.Disk, site.Tape}
		}
	}
	return keepers
}

func (c *Service) conclude(name catalog.Name, stuck map[decide.RuleID]string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stuck[name] = stuck
	if len(stuck) == 0 {
		delete(c.stuck, name)
	}
}
