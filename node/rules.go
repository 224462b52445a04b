package node

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
)

const defaultGrace = time.Hour

// A RuleID names a rule at every site.
type RuleID string

// A RuleState is where a rule stands.
type RuleState string

// The states, from best to worst.
const (
	// RuleOK has all its copies, at sites that have just said so.
	RuleOK RuleState = "ok"
	// RuleReplicating gets there by itself, and RuleStuck does not until something changes.
	RuleReplicating RuleState = "replicating"
	RuleStuck       RuleState = "stuck"
)

// RuleOptions ask for copies of the datasets that match, present and future.
type RuleOptions struct {
	Pattern catalog.Pattern `json:"pattern"`
	Copies  int             `json:"copies"`
	// On is a site expression. No two copies are at sites with the same value of the tag Spread.
	On     string `json:"on"`
	Spread string `json:"spread,omitempty"`
	// Tape counts the copies that an archive has confirmed, in place of those on disk.
	Tape     bool `json:"tape,omitempty"`
	Priority int  `json:"priority,omitempty"`
	// Lifetime is zero for a rule that lasts until it is removed.
	Lifetime time.Duration `json:"lifetime_ns,omitempty"`
	// Grace is how long a holder may be away before another takes over; by default, an hour.
	Grace time.Duration `json:"grace_ns,omitempty"`
}

// A Rule is one that is in force.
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
	// State is the worst among its Datasets, of which OK are so. Reason is that of one in that state.
	State    RuleState `json:"state,omitempty"`
	Datasets int64     `json:"datasets"`
	OK       int64     `json:"ok"`
	Reason   string    `json:"reason,omitempty"`
}

// A Placement is how a rule stands for one dataset.
type Placement struct {
	Rule    RuleID       `json:"rule,omitempty"`
	Dataset catalog.Name `json:"dataset"`
	State   RuleState    `json:"state"`
	Reason  string       `json:"reason,omitempty"`
	Shares  []Share      `json:"shares"`
}

// A Share is what a rule has one site keep: all of a dataset, or a part if it fits at none.
type Share struct {
	Site  string `json:"site"`
	Bytes int64  `json:"bytes"`
	Whole bool   `json:"whole"`
	// Lacking is about how many of them have yet to move there.
	Lacking int64 `json:"lacking_bytes"`
}

func (n *Node) describeRule(e rulestore.Entry) Rule {
	r := Rule{
		ID: RuleID(e.ID), Pattern: e.Pattern, Copies: e.Copies, On: e.On, Spread: e.Spread, Tape: e.Tape, Priority: e.Priority,
		Grace: time.Duration(e.Grace) * time.Millisecond, By: n.ledger.Name(e.Author), Created: e.Made.UTC(),
	}
	if e.Expires != 0 {
		r.Expires = time.UnixMilli(e.Expires).UTC()
	}
	return r
}

func describePlacement(a placement.Assessment) Placement {
	state, reason := a.State(a.Dataset.Version)
	p := Placement{RuleID(a.Rule.ID), a.Dataset.Name, RuleState(state), reason, []Share{}}
	for _, site := range a.Sites {
		if shards := a.Shares[site.Subject]; len(shards) > 0 {
			share := Share{Site: site.Name, Bytes: a.Weigh(shards), Whole: shards.Len() == decide.ShardCount}
			if len(shards.Subtract(site.On(a.Rule).Has)) > 0 {
				share.Lacking = max(share.Bytes-site.Bytes, 0)
			}
			p.Shares = append(p.Shares, share)
		}
	}
	return p
}

// draftRule checks a rule, and catches up on what it concerns.
func (n *Node) draftRule(ctx context.Context, o RuleOptions) (decide.Rule, error) {
	rule := decide.Rule{
		Pattern: o.Pattern, Copies: o.Copies, On: strings.TrimSpace(o.On), Spread: o.Spread, Tape: o.Tape, Priority: o.Priority,
		Grace: cmp.Or(o.Grace, defaultGrace).Milliseconds(),
	}
	if o.Lifetime < 0 {
		return rule, errkind.Invalid("a lifetime must not be negative")
	} else if o.Lifetime > 0 {
		rule.Expires = n.options.Machine.Clock().Add(o.Lifetime).UnixMilli()
	}
	if err := rule.Prepare(); err != nil {
		return rule, err
	}
	self := n.ledger.Self()
	if err := cmp.Or(self.CheckActive(time.Now()), decide.MayRule(self.Certificate, o.Pattern)); err != nil {
		return rule, err
	}
	if err := cmp.Or(n.neighbours.refresh(ctx, record.Rules), n.checkSites(ctx, &rule.On)); err != nil {
		return rule, err
	}
	if o.Spread != "" && !slices.ContainsFunc(n.ledger.Members(), func(m trust.Member) bool { _, tagged := m.Tags[o.Spread]; return tagged }) {
		return rule, errkind.Invalid("no site has a tag %q to spread over; `ferry sites` lists their tags", o.Spread)
	}
	return rule, nil
}

// AddRule makes a rule, which the sites then take up by themselves. The result has no state yet.
func (n *Node) AddRule(ctx context.Context, o RuleOptions) (Rule, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	rule, err := n.draftRule(ctx, o)
	if err == nil && n.rules.Full() {
		err = errkind.Invalid("the mesh is at the limit of %d rules; one with a * can stand for many", rulestore.MaxRules)
	}
	if err != nil {
		return Rule{}, err
	}
	return n.signRule(ctx, rule)
}

func (n *Node) signRule(ctx context.Context, rule decide.Rule) (Rule, error) {
	r, err := n.ledger.Sign(record.Rule, record.Rules, wire.Encode(rule))
	if err != nil {
		return Rule{}, err
	}
	n.neighbours.tell(ctx, r)
	rule, err = decide.ReadRule(r)
	return n.describeRule(rulestore.Entry{Rule: rule, Made: time.UnixMilli(r.Time)}), err
}

// PlanRule yields what a rule would come to for each present dataset, and changes nothing.
func (n *Node) PlanRule(ctx context.Context, o RuleOptions) iter.Seq2[Placement, error] {
	return n.placements(ctx, func(ctx context.Context) ([]decide.Rule, error) {
		rule, err := n.draftRule(ctx, o)
		return []decide.Rule{rule}, err
	})
}

// Placements yields how a rule stands for each of its datasets.
func (n *Node) Placements(ctx context.Context, id RuleID) iter.Seq2[Placement, error] {
	return n.placements(ctx, func(ctx context.Context) ([]decide.Rule, error) {
		e, err := n.findRule(ctx, id)
		return []decide.Rule{e.Rule}, err
	})
}

func (n *Node) placements(ctx context.Context, which func(context.Context) ([]decide.Rule, error)) seq[Placement] {
	return func(yield func(Placement, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		rules, err := which(ctx)
		if err == nil && len(rules) == 1 {
			_, err = n.learnPattern(ctx, rules[0].Pattern)
		} else if err == nil && len(rules) > 1 {
			_, err = n.learnPattern(ctx, "*")
		}
		for a, err := range unless(err, n.placement.Assess(ctx, rules)) {
			if err != nil {
				yield(Placement{}, err)
				return
			} else if !yield(describePlacement(a), nil) {
				return
			}
		}
	}
}

func (n *Node) findRule(ctx context.Context, id RuleID) (rulestore.Entry, error) {
	err := n.neighbours.refresh(ctx, record.Rules)
	switch e, removed, known := n.rules.Get(decide.RuleID(id)); {
	case err != nil:
		return e, err
	case !known:
		return e, errkind.NotFound("there is no rule %.80q; `ferry rule ls` lists them", id)
	case removed:
		return e, errkind.NotFound("rule %s has been removed", id)
	case e.Expired(n.options.Machine.Clock().UnixMilli()):
		return e, errkind.NotFound("rule %s expired at %s", id, time.UnixMilli(e.Expires).UTC().Format(time.RFC3339))
	default:
		return e, nil
	}
}

// RemoveRule ends a rule. Its copies stay until they are dropped or evicted.
func (n *Node) RemoveRule(ctx context.Context, id RuleID) (Rule, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	e, err := n.findRule(ctx, id)
	if err == nil {
		_, err = n.signRule(ctx, decide.Rule{Pattern: e.Pattern, Ends: e.ID})
	}
	return n.describeRule(e), err
}

// Rules returns those in force, the oldest first, and asks the sites how each stands.
func (n *Node) Rules(ctx context.Context) ([]Rule, error) {
	var all []Rule
	index := map[RuleID]int{}
	for p, err := range n.placements(ctx, func(ctx context.Context) (rules []decide.Rule, _ error) {
		err := n.neighbours.refresh(ctx, record.Rules)
		for i, e := range n.rules.All() {
			all, rules, index[RuleID(e.ID)] = append(all, n.describeRule(e)), append(rules, e.Rule), i
			all[i].State = RuleOK
		}
		return rules, err
	}) {
		if err != nil {
			return nil, err
		}
		all[index[p.Rule]].include(p)
	}
	return all, nil
}

func (r *Rule) include(p Placement) {
	r.Datasets++
	if p.State == RuleOK {
		r.OK++
	} else if r.State != RuleStuck && r.State != p.State {
		r.State, r.Reason = p.State, fmt.Sprintf("%s: %s", p.Dataset, p.Reason)
	}
}

// explainRule names up to a thousand datasets, those that are not ok first.
func (n *Node) explainRule(ctx context.Context, id RuleID) (Explanation, error) {
	var good, bad []Placement
	tally := Rule{State: RuleOK}
	for p, err := range n.Placements(ctx, id) {
		if err != nil {
			return Explanation{}, err
		}
		tally.include(p)
		if p.State == RuleOK && len(good) < maxProblems {
			good = append(good, p)
		} else if p.State != RuleOK && len(bad) < maxProblems {
			bad = append(bad, p)
		}
	}
	rule, _, _ := n.rules.Get(decide.RuleID(id))
	e := Explanation{Site: n.ledger.Self().Name, Rule: id, State: JobState(tally.State), Waiting: tally.Reason, Quotes: []Quote{}}
	e.Placements = append(bad, good...)[:min(len(bad)+len(good), maxProblems)]
	e.Summary = fmt.Sprintf("Rule %s, for %s of %s, is %s: it holds for %d of %s.", id, rule.Describe(), rule.Pattern, tally.State, tally.OK, units.Count(tally.Datasets, "dataset"))
	if tally.Reason != "" {
		e.Summary += " Why: " + tally.Reason + "."
	}
	return e, nil
}

// rulesOf returns how each rule stands for one dataset.
func (n *Node) rulesOf(ctx context.Context, name catalog.Name) ([]Placement, error) {
	if n.options.Transient {
		if err := n.neighbours.refresh(ctx, record.Rules); err != nil {
			return nil, err
		}
	}
	rules := n.rules.For(name)
	for i := range rules {
		rules[i].Pattern = catalog.Pattern(name)
	}
	var all []Placement
	for a, err := range n.placement.Assess(ctx, rules) {
		if err != nil {
			return nil, err
		}
		all = append(all, describePlacement(a))
	}
	return all, nil
}
