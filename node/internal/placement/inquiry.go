package placement

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/trust"
)

// callsAtOnce is how many sites are asked together.
const callsAtOnce = 32

// An inquiry finds out on whom one dataset's rules fall.
type inquiry struct {
	dataset catalog.Dataset
	rules   []decide.Rule
	memory  state
	weigh   func(decide.Shards) int64
	// unasked are the sites that some rule covers, in the dataset's order. Those that are likely go first.
	unasked    []trust.Member
	likely     map[peer.ID]bool
	heard      map[peer.ID]relayedReport
	known      map[peer.ID]decide.Candidate
	compared   map[pair]bool
	placements []decide.Placement
}

// members returns the sites that are members now.
func (c *Service) members() []trust.Member {
	return slices.DeleteFunc(c.Roster.Members(), func(m trust.Member) bool { return !m.Holds() || m.CheckActive(time.Now()) != nil })
}

func (c *Service) newInquiry(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule, members []trust.Member) *inquiry {
	name := dataset.Name
	q := &inquiry{dataset: dataset, rules: rules, memory: c.recall(name), likely: map[peer.ID]bool{c.Self: true}, heard: map[peer.ID]relayedReport{}, known: map[peer.ID]decide.Candidate{}}
	q.compared = map[pair]bool{}
	q.weigh = c.scales(ctx, dataset)
	for _, id := range slices.AppendSeq(c.Catalog.Authors(name), maps.Keys(q.memory.Keepers)) {
		q.likely[id] = true
	}
	reads := c.Site.Readers(name)
	for _, m := range members {
		switch {
		case !slices.ContainsFunc(rules, func(rule decide.Rule) bool { return rule.Covers(m) }):
		case reads(m.Subject):
			q.unasked = append(q.unasked, m)
		default:
			q.known[m.Subject] = decide.Candidate{Member: m, SiteReport: decide.SiteReport{Refusal: "may not read it"}}
		}
	}
	decide.Rank(name, q.unasked)
	return q
}

// next takes the likely sites, and so many others for each copy of each rule.
func (q *inquiry) next(width int) (sites []trust.Member) {
	wanted := make([]int, len(q.rules))
	q.unasked = slices.DeleteFunc(q.unasked, func(m trust.Member) bool {
		taken := q.likely[m.Subject]
		for i, rule := range q.rules {
			if wanted[i] < width*rule.Copies && rule.Covers(m) {
				wanted[i], taken = wanted[i]+1, true
			}
		}
		if taken {
			sites = append(sites, m)
		}
		return taken
	})
	return sites
}

// inquire asks ever more sites until each inquiry has enough, or none is left. It asks a site that has lately been
// away only if that was before a given time, which may be zero.
func (c *Service) inquire(ctx context.Context, open []*inquiry, since time.Time, enough func(*inquiry) bool) {
	for width := 1; len(open) > 0 && ctx.Err() == nil; width *= 4 {
		asking, members := map[peer.ID][]*inquiry{}, map[peer.ID]trust.Member{}
		for _, q := range open {
			for _, m := range q.next(width) {
				asking[m.Subject], members[m.Subject] = append(asking[m.Subject], q), m
			}
		}
		var mu sync.Mutex
		c.each(slices.Collect(maps.Keys(asking)), func(id peer.ID) {
			var a response
			if c.vigil.worthAsking(id, since) {
				a, _ = c.call(ctx, id, request{Datasets: namesOf(asking[id])}) // the vigil has the outcome
			}
			absence, away := c.vigil.absence(id)
			mu.Lock()
			defer mu.Unlock()
			for i, q := range asking[id] {
				q.hear(members[id], a, i, absence, away)
			}
		})
		for _, q := range open {
			q.place()
		}
		c.compareAll(ctx, open)
		open = slices.DeleteFunc(slices.Clone(open), func(q *inquiry) bool { return len(q.unasked) == 0 || enough(q) })
	}
}

func namesOf(all []*inquiry) (names []catalog.Name) {
	for _, q := range all {
		names = append(names, q.dataset.Name)
	}
	return names
}

func (q *inquiry) hear(m trust.Member, a response, i int, absence string, away time.Duration) {
	if i >= len(a.stakes) {
		q.known[m.Subject] = decide.Candidate{Member: m, Absence: cmp.Or(absence, "did not answer"), Away: away.Milliseconds()}
		return
	}
	q.known[m.Subject] = decide.Candidate{Member: m, SiteReport: a.stakes[i].Stake}
	for id, k := range a.stakes[i].Keepers {
		if old, heard := q.heard[id]; !heard || k.Away > old.Away {
			q.likely[id], q.heard[id] = true, k
		}
	}
}

// place shares the rules out. For a site that is away, it goes by whoever has missed it longest.
func (q *inquiry) place() {
	for id, site := range q.known {
		if site.Absence != "" {
			last, remembered := q.memory.Keepers[id]
			if !remembered {
				last = q.heard[id].holderShards
			}
			site.SiteReport, site.Away = decide.SiteReport{Disk: last.Disk, Tape: last.Tape, Archives: true}, max(site.Away, q.heard[id].Away.Milliseconds())
			q.known[id] = site
		}
	}
	q.placements = q.placements[:0]
	for _, rule := range q.rules {
		q.placements = append(q.placements, decide.Place(rule, q.dataset.Name, q.weigh, slices.Collect(maps.Values(q.known))))
	}
}

func (*Service) each(sites []peer.ID, do func(peer.ID)) {
	var group errgroup.Group
	group.SetLimit(callsAtOnce)
	for _, id := range sites {
		group.Go(func() error { do(id); return nil })
	}
	_ = group.Wait()
}

// weights has the bytes before each shard of one version of a dataset.
type weights struct {
	version catalog.Version
	before  []int64
}

// scales returns what weighs shards. It reads the list of files only if it is asked about a part, and takes the
// shards to be alike if it cannot.
func (c *Service) scales(ctx context.Context, dataset catalog.Dataset) func(decide.Shards) int64 {
	before := sync.OnceValue(func() []int64 {
		w, _ := c.weights.Get(dataset.Name)
		if w.version == dataset.Version || c.Site.Resolve(ctx, dataset.Name) != nil {
			return w.before
		}
		w = weights{dataset.Version, make([]int64, decide.ShardCount+1)}
		for item, err := range c.Catalog.Entries(dataset.Name, "") {
			if err != nil {
				return nil
			}
			w.before[decide.ShardOf(item.Path).Hi] += item.Size
		}
		for i := range decide.ShardCount {
			w.before[i+1] += w.before[i]
		}
		c.weights.Add(dataset.Name, w)
		return w.before
	})
	return func(shards decide.Shards) (bytes int64) {
		if count := shards.Len(); count == decide.ShardCount {
			return dataset.Bytes
		} else if count == 0 || before() == nil {
			return (dataset.Bytes/decide.ShardCount + 1) * count
		}
		for _, run := range shards {
			bytes += before()[run.Hi] - before()[run.Lo]
		}
		return bytes
	}
}

// An Assessment is how one rule stands for one dataset, by what the sites have just said.
type Assessment struct {
	decide.Placement
	Dataset catalog.Dataset
	Weigh   func(decide.Shards) int64
}

// Assess yields one for each of some rules and each dataset that it matches, by dataset.
func (c *Service) Assess(ctx context.Context, rules []decide.Rule) iter.Seq2[Assessment, error] {
	return func(yield func(Assessment, error) bool) {
		byPattern := map[catalog.Pattern][]decide.Rule{}
		for _, rule := range rules {
			byPattern[rule.Pattern] = append(byPattern[rule.Pattern], rule)
		}
		patterns, members, start := slices.Sorted(maps.Keys(byPattern)), c.members(), time.Now()
		names, err := kv.Collect(c.matching(patterns))
		wild := slices.DeleteFunc(patterns, func(p catalog.Pattern) bool { return !strings.Contains(string(p), "*") })
		for some := range slices.Chunk(names, batchLen) {
			var all []*inquiry
			for _, name := range some {
				matched := slices.Clone(byPattern[catalog.Pattern(name)])
				for _, p := range wild {
					if p.Match(name) {
						matched = append(matched, byPattern[p]...)
					}
				}
				if dataset, err := c.Catalog.Dataset(name); err == nil && !dataset.Withdrawn {
					all = append(all, c.newInquiry(ctx, dataset, matched, members))
				}
			}
			c.inquire(ctx, all, start, (*inquiry).satisfied)
			if err = context.Cause(ctx); err != nil || !tell(all, yield) {
				break
			}
		}
		if err != nil {
			yield(Assessment{}, err)
		}
	}
}

func tell(all []*inquiry, yield func(Assessment, error) bool) bool {
	for _, q := range all {
		for _, p := range q.placements {
			if !yield(Assessment{p, q.dataset, q.weigh}, nil) {
				return false
			}
		}
	}
	return true
}

func (q *inquiry) satisfied() bool {
	return !slices.ContainsFunc(q.placements, func(p decide.Placement) bool { state, _ := p.State(q.dataset.Version); return state != decide.RuleOK })
}

// Holders returns the other sites that some rules cover, that are there, and that have any of a dataset. Those on
// whom the rules fall come first.
func (c *Service) Holders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) (holders []peer.ID) {
	q := c.newInquiry(ctx, dataset, rules, c.members())
	c.inquire(ctx, []*inquiry{q}, time.Time{}, func(*inquiry) bool { return false })
	for id, site := range q.known {
		switch {
		case id == c.Self || site.Absence != "" || site.Bytes == 0 && len(site.Tape.Assigned)+len(site.Tape.Has)+len(site.Disk.Has) == 0:
		case slices.ContainsFunc(q.placements, func(p decide.Placement) bool { return len(p.Shares[id]) > 0 }):
			holders = slices.Insert(holders, 0, id)
		default:
			holders = append(holders, id)
		}
	}
	return holders
}

// Census asks every site about some datasets, and returns for each what the sites that answered have said.
func (c *Service) Census(ctx context.Context, datasets []catalog.Dataset) [][]decide.Candidate {
	members, all, found := c.members(), make([]*inquiry, len(datasets)), make([][]decide.Candidate, len(datasets))
	for i, dataset := range datasets {
		all[i] = c.newInquiry(ctx, dataset, nil, nil)
		for _, m := range members {
			all[i].unasked, all[i].likely[m.Subject] = append(all[i].unasked, m), true
		}
	}
	c.inquire(ctx, all, time.Time{}, func(*inquiry) bool { return false })
	for i, q := range all {
		found[i] = slices.Collect(maps.Values(q.known))
	}
	return found
}
