package scenario

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// A ruleSpec is what `ferry rule add` takes, and a cleanSpec what `ferry clean` does.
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

type cleanSpec struct {
	Sites   string    `toml:"sites"`
	Pattern string    `toml:"pattern"`
	At      duration  `toml:"at"`
	Every   *duration `toml:"every"`
}

type tapeSpec struct {
	Drives *int      `toml:"drives"`
	Mount  *duration `toml:"mount"`
	Seek   *duration `toml:"seek"`
	Rate   *rate     `toml:"rate"`
	Volume *size     `toml:"volume"`
	// Checksums is whether the library reports checksums of its own, which spares reading files back.
	Checksums *bool `toml:"checksums"`
}

func (c *compiler) tape(key string, t *tapeSpec) (*simtape.Config, error) {
	if t == nil {
		return nil, nil
	}
	config := simtape.Config{
		Drives: or(t.Drives, 2), Mount: or(t.Mount, duration{Duration: 90 * time.Second}).Duration, Seek: or(t.Seek, duration{Duration: 30 * time.Second}).Duration,
		Rate: or(t.Rate, rate{300e6}).bytes, Volume: int64(or(t.Volume, 18e12)), Checksums: or(t.Checksums, true),
	}
	return &config, cmp.Or(
		c.need(config.Drives >= 1 && config.Drives <= 64, key+".drives", "it must be from 1 to the limit of 64"),
		c.need(max(config.Mount, config.Seek) <= 24*time.Hour, key, "a mount or a seek is over the limit of a day"),
		c.need(config.Rate >= 1e3, key+".rate", "it must be at least 1kB/s"),
		c.need(config.Volume > 0, key+".volume", "it must be more than zero"))
}

func (c *compiler) custody() error {
	return cmp.Or(each("rule", c.Rules, c.rule), each("clean", c.Cleans, c.clean))
}

func (c *compiler) rule(key string, r ruleSpec) error {
	_, sitesErr := c.match(key+".on", r.On)
	pattern, _, err := c.matching(key+".pattern", r.Pattern)
	o := node.RuleOptions{
		Pattern: pattern, Copies: or(r.Copies, 1), On: cmp.Or(r.On, "*"), Spread: r.Spread, Tape: r.Tape, Priority: r.Priority,
		Lifetime: r.Lifetime.Duration, Grace: cmp.Or(r.Grace.Duration, time.Hour),
	}
	rule := decide.Rule{Pattern: pattern, Copies: o.Copies, On: o.On, Spread: o.Spread, Priority: o.Priority, Grace: o.Grace.Milliseconds()}
	tagged := slices.ContainsFunc(c.plan.Graph.Vertices, func(v topology.Vertex) bool { _, has := v.Tags[r.Spread]; return has && !v.Router })
	return cmp.Or(sitesErr, err, c.blame(key, rule.Prepare()), c.need(tagged || r.Spread == "", key+".spread", "no site has a tag %q", r.Spread),
		c.add(key, Event{Kind: AddRule, At: r.At.Duration, Sites: []int{c.plan.Founder}, Rule: &o}))
}

func (c *compiler) clean(key string, s cleanSpec) error {
	sites, sitesErr := c.match(key+".sites", s.Sites)
	pattern, _, err := c.matching(key+".pattern", s.Pattern)
	every := or(s.Every, duration{Duration: 10 * time.Minute}).Duration
	return cmp.Or(sitesErr, err, c.need(every >= time.Second, key+".every", "it must be at least a second"),
		c.add(key, Event{Kind: Clean, At: s.At.Duration, Sites: sites, Pattern: pattern, For: every}))
}
