package node

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/rules"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
)

// A RuleID names a rule. It is the same at every site.
type RuleID string

// A RuleState is where a rule stands.
type RuleState string

// The states of a rule, from best to worst.
const (
	// RuleOK has all its copies, at sites that have just confirmed them.
	RuleOK RuleState = "ok"
	// RuleReplicating lacks copies, and will get them without help.
	RuleReplicating RuleState = "replicating"
	// RuleStuck lacks copies, and will not get them until something changes.
	RuleStuck RuleState = "stuck"
)

// RuleOptions ask for copies of the datasets that match a pattern, present and future.
type RuleOptions struct {
	Pattern catalog.Pattern `json:"pattern"`
	Copies  int             `json:"copies"`
	// On is a site expression that says which sites may hold the copies.
	On string `json:"on"`
	// Spread, if it is set, names a tag. No two copies are then at sites that have the same value of that tag.
	Spread string `json:"spread,omitempty"`
	// Tape counts the copies that an archive has confirmed, in place of the copies on disk.
	Tape     bool `json:"tape,omitempty"`
	Priority int  `json:"priority,omitempty"`
	// Lifetime is zero for a rule that lasts until it is removed.
	Lifetime time.Duration `json:"lifetime_ns,omitempty"`
	// Grace is how long a holder may be away before another site takes over. The default is an hour.
	Grace time.Duration `json:"grace_ns,omitempty"`
}

func (o RuleOptions) rule() decide.Rule {
	return decide.Rule{
		Pattern:  o.Pattern,
		Copies:   o.Copies,
		On:       strings.TrimSpace(o.On),
		Spread:   o.Spread,
		Tape:     o.Tape,
		Priority: o.Priority,
		Grace:    cmp.Or(o.Grace, rules.DefaultGrace).Milliseconds(),
	}
}

// A Rule is a rule that is in force. [RuleOptions] explains its settings.
type Rule struct {
	ID       RuleID          `json:"rule"`
	Pattern  catalog.Pattern `json:"pattern"`
	Copies   int             `json:"copies"`
	On       string          `json:"on"`
	Spread   string          `json:"spread,omitempty"`
	Tape     bool            `json:"tape"`
	Priority int             `json:"priority"`
	Grace    time.Duration   `json:"grace_ns"`
	Expires  time.Time       `json:"expires,omitzero"`
	By       string          `json:"by"`
	Created  time.Time       `json:"created"`
	// State is the worst state among the rule's datasets, and Reason explains that state for one of them. Datasets
	// counts the datasets that match, and OK counts those for which the rule holds.
	State    RuleState `json:"state,omitempty"`
	Datasets int64     `json:"datasets"`
	OK       int64     `json:"ok"`
	Reason   string    `json:"reason,omitempty"`
}

// include adds one dataset to the rule's state and counts.
func (r *Rule) include(p Placement) {
	r.Datasets++
	if p.State == RuleOK {
		r.OK++
	} else if r.State != RuleStuck && r.State != p.State {
		r.State = p.State
		r.Reason = fmt.Sprintf("%s: %s", p.Dataset, p.Reason)
	}
}

// A Placement says how one rule stands for one dataset.
type Placement struct {
	Rule    RuleID       `json:"rule,omitempty"`
	Dataset catalog.Name `json:"dataset"`
	State   RuleState    `json:"state"`
	Reason  string       `json:"reason,omitempty"`
	Shares  []Share      `json:"shares"`
}

// A Share is what a rule assigns to one site: a whole dataset, or a part of it if no site has room for the whole.
type Share struct {
	Site  string `json:"site"`
	Bytes int64  `json:"bytes"`
	Whole bool   `json:"whole"`
	// Lacking is an estimate of the bytes that have yet to reach the site.
	Lacking int64 `json:"lacking_bytes"`
}

func (n *Node) describeRule(e rulestore.Entry) Rule {
	r := Rule{
		ID:       RuleID(e.ID),
		Pattern:  e.Pattern,
		Copies:   e.Copies,
		On:       e.On,
		Spread:   e.Spread,
		Tape:     e.Tape,
		Priority: e.Priority,
		Grace:    time.Duration(e.Grace) * time.Millisecond,
		By:       n.ledger.Name(e.Author),
		Created:  e.Made.UTC(),
	}
	if e.Expires != 0 {
		r.Expires = time.UnixMilli(e.Expires).UTC()
	}
	return r
}

func describePlacement(a placement.Assessment) Placement {
	state, reason := a.State(a.Dataset.Version)
	p := Placement{
		Rule: RuleID(a.Rule.ID), Dataset: a.Dataset.Name, State: RuleState(state), Reason: reason, Shares: []Share{},
	}
	for _, site := range a.Sites {
		shards := a.Shares[site.Subject]
		if len(shards) == 0 {
			continue
		}
		share := Share{Site: site.Name, Bytes: a.Weigh(shards), Whole: shards.Len() == decide.ShardCount}
		if lacking := shards.Subtract(site.On(a.Rule).Has); len(lacking) > 0 {
			share.Lacking = max(share.Bytes-site.Bytes, 0)
		}
		p.Shares = append(p.Shares, share)
	}
	return p
}

// AddRule makes a rule. The sites then work out by themselves which of them keep the copies. The result has no state
// yet.
func (n *Node) AddRule(ctx context.Context, o RuleOptions) (Rule, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	rule, err := n.ruleEditor.Prepare(ctx, o.rule(), o.Lifetime)
	if err != nil {
		return Rule{}, err
	}
	entry, err := n.ruleEditor.Add(ctx, rule)
	if err != nil {
		return Rule{}, err
	}
	return n.describeRule(entry), nil
}

// RemoveRule ends a rule. The rule's copies stay until they are dropped or evicted.
func (n *Node) RemoveRule(ctx context.Context, id RuleID) (Rule, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	entry, err := n.ruleEditor.Remove(ctx, decide.RuleID(id))
	return n.describeRule(entry), err
}

// PlanRule yields where a new rule would put each present dataset, and changes nothing.
func (n *Node) PlanRule(ctx context.Context, o RuleOptions) iter.Seq2[Placement, error] {
	return during(ctx, n.life, func(ctx context.Context) seq[Placement] {
		rule, err := n.ruleEditor.Prepare(ctx, o.rule(), o.Lifetime)
		if err != nil {
			return failedSeq[Placement](err)
		}
		return n.assess(ctx, rule)
	})
}

// Placements yields how a rule stands for each of its datasets.
func (n *Node) Placements(ctx context.Context, id RuleID) iter.Seq2[Placement, error] {
	return during(ctx, n.life, func(ctx context.Context) seq[Placement] {
		entry, err := n.ruleEditor.Find(ctx, decide.RuleID(id))
		if err != nil {
			return failedSeq[Placement](err)
		}
		return n.assess(ctx, entry.Rule)
	})
}

// Rules returns the rules in force, the oldest first. It asks the sites how each rule stands.
func (n *Node) Rules(ctx context.Context) ([]Rule, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := n.peers.Refresh(ctx, record.Rules); err != nil {
		return nil, err
	}

	var described []Rule
	var inForce []decide.Rule
	index := map[RuleID]int{}
	for i, entry := range n.rules.All() {
		rule := n.describeRule(entry)
		rule.State = RuleOK
		index[rule.ID] = i
		described = append(described, rule)
		inForce = append(inForce, entry.Rule)
	}

	for p, err := range n.assess(ctx, inForce...) {
		if err != nil {
			return nil, err
		}
		described[index[p.Rule]].include(p)
	}
	return described, nil
}

// assess catches up on the datasets of some rules, and asks the sites how each rule stands for each of its datasets.
func (n *Node) assess(ctx context.Context, all ...decide.Rule) seq[Placement] {
	if len(all) > 0 {
		pattern := all[0].Pattern
		if len(all) > 1 {
			pattern = "*"
		}
		if _, err := n.lookup.SyncPattern(ctx, pattern); err != nil {
			return failedSeq[Placement](err)
		}
	}
	return convertSeq(n.placement.Assess(ctx, all), describePlacement)
}

// placementsOfDataset returns how each of a dataset's rules stands for that dataset.
func (n *Node) placementsOfDataset(ctx context.Context, name catalog.Name) ([]Placement, error) {
	if n.options.Transient {
		if err := n.peers.Refresh(ctx, record.Rules); err != nil {
			return nil, err
		}
	}

	narrowed := n.rules.For(name)
	for i := range narrowed {
		narrowed[i].Pattern = catalog.Pattern(name)
	}
	return kv.Collect(convertSeq(n.placement.Assess(ctx, narrowed), describePlacement))
}
