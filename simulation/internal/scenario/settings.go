package scenario

import (
	"cmp"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/node"
)

// A linkSetSpec is what `ferry link set` takes, and a settingsSpec what `ferry settings` does.
type linkSetSpec struct {
	Sites       string          `toml:"sites"`
	At          duration        `toml:"at"`
	Peers       string          `toml:"peers"`
	Direction   string          `toml:"direction"`
	State       *node.LinkState `toml:"state"`
	Limit       *rate           `toml:"limit"`
	Cost        *duration       `toml:"cost"`
	Lanes       *int            `toml:"lanes"`
	Concurrency *int            `toml:"concurrency"`
	TCPBuffer   *size           `toml:"tcp_buffer"`
	Shares      map[string]int  `toml:"shares"`
}

type settingsSpec struct {
	Sites       string   `toml:"sites"`
	At          duration `toml:"at"`
	LimitIn     *rate    `toml:"limit_in"`
	LimitOut    *rate    `toml:"limit_out"`
	Relay       *bool    `toml:"relay"`
	Buffer      *size    `toml:"buffer"`
	OwnFirst    *bool    `toml:"own_first"`
	Neighbours  *string  `toml:"neighbours"`
	Prefer      *string  `toml:"prefer"`
	Exclude     *string  `toml:"exclude"`
	Concurrency *int     `toml:"concurrency"`
	Quota       *size    `toml:"quota"`
}

// convert converts what p points to, if anything.
func convert[From, To any](p *From, to func(From) To) *To {
	if p == nil {
		return nil
	}
	return new(to(*p))
}

func (r rate) perSecond() float64 { return r.bytes }

func (c *compiler) management() error {
	return cmp.Or(each("settings", c.Settings, c.settings), each("link_set", c.LinkSets, c.linkSet))
}

func (c *compiler) linkSet(key string, s linkSetSpec) error {
	s.Direction = lower(s.Direction)
	o := node.LinkOptions{
		Site: node.DefaultLink, In: s.Direction == "in", Out: s.Direction == "out", State: convert(s.State, lower), Limit: convert(s.Limit, rate.perSecond),
		Cost: convert(s.Cost, duration.Seconds), Lanes: s.Lanes, Concurrency: s.Concurrency, Shares: s.Shares,
		TCPBuffer: convert(s.TCPBuffer, func(n size) int { return int(min(n, 2*link.MaxTCPBuffer-1)) }),
	}
	sites, err := c.match(key+".sites", s.Sites)
	if err = cmp.Or(err,
		c.need(o.In || o.Out || s.Direction == "" || s.Direction == "both", key+".direction", `%q is not "in", "out" or "both"`, s.Direction),
		c.blame(key, link.Settings{
			State: (*link.State)(o.State), Limit: o.Limit, Cost: new(or(s.Cost, duration{}).Duration), Lanes: o.Lanes, Concurrency: o.Concurrency,
			TCPBuffer: o.TCPBuffer, Shares: o.Shares,
		}.Check()),
	); err != nil {
		return err
	}
	e := Event{Kind: SetLink, At: s.At.Duration, Sites: sites, Link: &o}
	if s.Peers != "" {
		e.Peers, err = c.match(key+".peers", s.Peers)
	}
	return cmp.Or(err, c.add(key, e))
}

func (c *compiler) settings(key string, s settingsSpec) error {
	change := node.Settings{
		LimitIn: convert(s.LimitIn, rate.perSecond), LimitOut: convert(s.LimitOut, rate.perSecond), Relay: s.Relay, Buffer: (*int64)(s.Buffer),
		OwnFirst: s.OwnFirst, Neighbours: s.Neighbours, Prefer: s.Prefer, Exclude: s.Exclude, Concurrency: s.Concurrency, Quota: (*int64)(s.Quota),
	}
	matches := func(field string, text *string) error {
		_, err := c.match(key+"."+field, or(text, ""))
		return err
	}
	sites, err := c.match(key+".sites", s.Sites)
	return cmp.Or(err, matches("neighbours", s.Neighbours), matches("prefer", s.Prefer), matches("exclude", s.Exclude),
		c.blame(key+".limit_in", link.CheckLimit(or(change.LimitIn, 0))), c.blame(key+".limit_out", link.CheckLimit(or(change.LimitOut, 0))),
		c.blame(key+".concurrency", link.CheckConcurrency(or(s.Concurrency, 0))),
		c.need(or(s.Quota, 0) <= 1<<60, key+".quota", "it is over the limit of 1 EiB"),
		c.add(key, Event{Kind: Configure, At: s.At.Duration, Sites: sites, Settings: &change}))
}
