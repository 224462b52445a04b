package scenario

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/node"
)

// A linkSetSpec is a [[link_set]] table. Its keys are the flags of `ferry link set`.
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

// A settingsSpec is a [[settings]] table. Its keys are the flags of `ferry settings`.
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

// convert applies a conversion to an optional value. It returns nil if p is nil.
func convert[From, To any](p *From, to func(From) To) *To {
	if p == nil {
		return nil
	}
	return new(to(*p))
}

func (r rate) perSecond() float64 { return r.bytes }

// compileSettings plans the [[settings]] and [[link_set]] tables.
func (c *compiler) compileSettings() error {
	if err := eachTable("settings", c.Settings, c.compileSiteSettings); err != nil {
		return err
	}
	return eachTable("link_set", c.LinkSets, c.compileLinkSet)
}

func (c *compiler) compileLinkSet(key string, s linkSetSpec) error {
	sites, err := c.matchSites(key+".sites", s.Sites)
	if err != nil {
		return err
	}
	direction := normalise(s.Direction)
	if !slices.Contains([]string{"", "in", "out", "both"}, direction) {
		return c.errorAt(key+".direction", `%q is not "in", "out" or "both"`, direction)
	}

	// A huge size is clamped so that it fits an int, but it stays over the limit and is refused below.
	bufferBytes := func(n size) int { return int(min(n, 2*link.MaxTCPBuffer-1)) }
	options := node.LinkOptions{
		Site:        node.DefaultLink,
		In:          direction == "in",
		Out:         direction == "out",
		State:       convert(s.State, normalise),
		Limit:       convert(s.Limit, rate.perSecond),
		Cost:        convert(s.Cost, duration.Seconds),
		Lanes:       s.Lanes,
		Concurrency: s.Concurrency,
		Shares:      s.Shares,
		TCPBuffer:   convert(s.TCPBuffer, bufferBytes),
	}
	settings := link.Settings{
		State:       (*link.State)(options.State),
		Limit:       options.Limit,
		Cost:        new(durationOr(s.Cost, 0)),
		Lanes:       options.Lanes,
		Concurrency: options.Concurrency,
		TCPBuffer:   options.TCPBuffer,
		Shares:      options.Shares,
	}
	if err := settings.Check(); err != nil {
		return c.locate(key, err)
	}

	event := Event{Kind: SetLink, At: s.At.Duration, Sites: sites, Link: &options}
	if s.Peers != "" {
		event.Peers, err = c.matchSites(key+".peers", s.Peers)
		if err != nil {
			return err
		}
	}
	return c.addEvent(key, event)
}

func (c *compiler) compileSiteSettings(key string, s settingsSpec) error {
	sites, err := c.matchSites(key+".sites", s.Sites)
	if err != nil {
		return err
	}

	change := node.Settings{
		LimitIn:     convert(s.LimitIn, rate.perSecond),
		LimitOut:    convert(s.LimitOut, rate.perSecond),
		Relay:       s.Relay,
		Buffer:      (*int64)(s.Buffer),
		OwnFirst:    s.OwnFirst,
		Neighbours:  s.Neighbours,
		Prefer:      s.Prefer,
		Exclude:     s.Exclude,
		Concurrency: s.Concurrency,
		Quota:       (*int64)(s.Quota),
	}
	if err := c.checkSiteSettings(key, change); err != nil {
		return err
	}
	return c.addEvent(key, Event{Kind: Configure, At: s.At.Duration, Sites: sites, Settings: &change})
}

// checkSiteSettings refuses settings that a node would refuse, and site expressions that match no site.
func (c *compiler) checkSiteSettings(key string, s node.Settings) error {
	if _, err := c.matchSites(key+".neighbours", valueOr(s.Neighbours, "")); err != nil {
		return err
	}
	if _, err := c.matchSites(key+".prefer", valueOr(s.Prefer, "")); err != nil {
		return err
	}
	if _, err := c.matchSites(key+".exclude", valueOr(s.Exclude, "")); err != nil {
		return err
	}

	if err := link.CheckLimit(valueOr(s.LimitIn, 0)); err != nil {
		return c.locate(key+".limit_in", err)
	}
	if err := link.CheckLimit(valueOr(s.LimitOut, 0)); err != nil {
		return c.locate(key+".limit_out", err)
	}
	if err := link.CheckConcurrency(valueOr(s.Concurrency, 0)); err != nil {
		return c.locate(key+".concurrency", err)
	}
	if valueOr(s.Quota, 0) > 1<<60 {
		return c.errorAt(key+".quota", "it is over the limit of 1 EiB")
	}
	return nil
}
