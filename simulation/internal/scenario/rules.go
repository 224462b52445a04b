package scenario

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// A ruleSpec is a [[rule]] table. Its keys are the flags of `ferry rule add`.
type ruleSpec struct {
	Pattern  string   `toml:"pattern"`
	At       duration `toml:"at"`
	Copies   *int     `toml:"copies"`
	On       string   `toml:"on"`
	Spread   string   `toml:"spread"`
	Tape     bool     `toml:"tape"`
	Priority int      `toml:"priority"`
	Lifetime duration `toml:"lifetime"`
	Grace    duration `toml:"grace"`
}

// A cleanSpec is a [[clean]] table, which has sites run `ferry clean` at regular intervals.
type cleanSpec struct {
	Sites   string    `toml:"sites"`
	Pattern string    `toml:"pattern"`
	At      duration  `toml:"at"`
	Every   *duration `toml:"every"`
}

// compileRules plans the [[rule]] and [[clean]] tables.
func (c *compiler) compileRules() error {
	if err := eachTable("rule", c.Rules, c.compileRule); err != nil {
		return err
	}
	return eachTable("clean", c.Cleans, c.compileClean)
}

// compileRule plans that the founder adds a rule.
func (c *compiler) compileRule(key string, r ruleSpec) error {
	if _, err := c.matchSites(key+".on", r.On); err != nil {
		return err
	}
	pattern, _, err := c.matchDatasets(key+".pattern", r.Pattern)
	if err != nil {
		return err
	}

	options := node.RuleOptions{
		Pattern:  pattern,
		Copies:   valueOr(r.Copies, 1),
		On:       cmp.Or(r.On, "*"),
		Spread:   r.Spread,
		Tape:     r.Tape,
		Priority: r.Priority,
		Lifetime: r.Lifetime.Duration,
		Grace:    cmp.Or(r.Grace.Duration, time.Hour),
	}
	if err := checkRule(options); err != nil {
		return c.locate(key, err)
	}

	hasSpreadTag := func(v topology.Vertex) bool { return !v.Router && v.HasTag(r.Spread) }
	if r.Spread != "" && !slices.ContainsFunc(c.plan.Graph.Vertices, hasSpreadTag) {
		return c.errorAt(key+".spread", "no site has a tag %q", r.Spread)
	}
	return c.addEvent(key, Event{Kind: AddRule, At: r.At.Duration, Sites: []int{c.plan.Founder}, Rule: &options})
}

// checkRule returns the error with which a node would refuse a rule.
func checkRule(o node.RuleOptions) error {
	rule := decide.Rule{
		Pattern:  o.Pattern,
		Copies:   o.Copies,
		On:       o.On,
		Spread:   o.Spread,
		Priority: o.Priority,
		Grace:    o.Grace.Milliseconds(),
	}
	return rule.Prepare()
}

func (c *compiler) compileClean(key string, s cleanSpec) error {
	sites, err := c.matchSites(key+".sites", s.Sites)
	if err != nil {
		return err
	}
	pattern, _, err := c.matchDatasets(key+".pattern", s.Pattern)
	if err != nil {
		return err
	}

	every := durationOr(s.Every, 10*time.Minute)
	if every < time.Second {
		return c.errorAt(key+".every", "it must be at least a second")
	}
	return c.addEvent(key, Event{Kind: Clean, At: s.At.Duration, Sites: sites, Pattern: pattern, For: every})
}
