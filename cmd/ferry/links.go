package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// describeDirections shows one setting of a link. It gives a single value if both directions have the same value.
func describeDirections(l node.Link, show func(node.Direction) string) string {
	in := show(l.In)
	out := show(l.Out)
	if in == out {
		return in
	}
	return fmt.Sprintf("in:%s,out:%s", orNone(in), orNone(out))
}

func orNone(value string) string { return cmp.Or(value, "none") }

// unlessZero formats a setting for which zero means "not set". It returns "" for zero.
func unlessZero[T ~int | ~int64 | float64](n T, show func(T) string) string {
	if n == 0 {
		return ""
	}
	return show(n)
}

// linkHeader names the cells that linkRow returns.
const linkHeader = "SITE STATE LIMIT COST SHARES LANES CONCURRENCY TCP-BUFFER CLEAR RATE SENT RECEIVED"

func linkRow(l node.Link) []string {
	lanes := describeDirections(l, func(d node.Direction) string { return unlessZero(d.Lanes, strconv.Itoa) })
	if lanes == "" {
		lanes = fmt.Sprint(l.Lanes, " (auto)")
	}

	return []string{
		l.Site,
		describeDirections(l, func(d node.Direction) string { return string(d.State) }),
		describeDirections(l, func(d node.Direction) string { return unlessZero(d.Limit, units.Rate) }),
		describeDirections(l, func(d node.Direction) string { return unlessZero(d.Cost, formatSeconds) }),
		describeDirections(l, describeWeights),
		lanes,
		describeDirections(l, func(d node.Direction) string { return unlessZero(d.Concurrency, strconv.Itoa) }),
		describeDirections(l, func(d node.Direction) string { return unlessZero(int64(d.TCPBuffer), units.Size) }),
		yesNo(l.Clear),
		unlessZero(l.In.Rate, units.Rate),
		units.Size(l.Sent),
		units.Size(l.Received),
	}
}

// describeWeights lists the groups' shares of one direction of a link, as in "atlas=1,cms=3".
func describeWeights(d node.Direction) string {
	var shares []string
	for _, group := range slices.Sorted(maps.Keys(d.Shares)) {
		shares = append(shares, fmt.Sprint(group, "=", d.Shares[group]))
	}
	return strings.Join(shares, ",")
}

const linkHelp = `List and change this site's links

A link is the direct connection between this site and one other member, with the settings that this
site has for it, such as a rate limit.`

func (a *app) linkCommand() *cobra.Command {
	return parent("link", linkHelp, a.linkListCommand(), a.linkSetCommand())
}

const linkListHelp = `List this site's links, with their settings and traffic

SENT and RECEIVED count the bytes since this site's node started. RATE is how fast data came in when
the link was last busy.`

func (a *app) linkListCommand() *cobra.Command {
	return a.remote("ls", linkListHelp, func(ctx context.Context, c *client, _ []string) error {
		var alarms []string
		_, err := table(ctx, c, "/v1/links", linkHeader, func(l node.Link) []string {
			if l.In.Alarm != "" {
				alarms = append(alarms, l.In.Alarm)
			}
			return linkRow(l)
		})
		a.warn(alarms)
		return err
	})
}

const linkSetHelp = `Change this site's settings for its link to another member

The change takes effect without a restart. Give '*' as SITE to change the default settings, which apply
wherever a link has no setting of its own.`

func (a *app) linkSetCommand() *cobra.Command {
	var o node.LinkOptions
	c := a.remote("set SITE", linkSetHelp, func(ctx context.Context, c *client, args []string) error {
		o.Site = args[0]
		link, err := post[node.Link](ctx, c, "/v1/links", o)
		if err != nil {
			return err
		}
		return result(a, link, describeLink(link))
	})

	setState := func(text string) error {
		o.State = new(node.LinkState(strings.ToLower(text)))
		return nil
	}
	flags := c.Flags()
	flags.SortFlags = false
	flags.Var(setter{"S", setState}, "state",
		"set the link's state: active, drain (finish the work that is accepted),\n"+
			"inactive (queue work, but start none) or stopped")
	flags.Var(limitFlag(&o.Limit), "limit", "limit the link to RATE, such as 100MB/s or 1Gbit/s; 0 means no limit")
	flags.Var(costFlag(&o.Cost), "cost",
		"add N seconds to the estimated time of each route over this link, to favour other routes")
	flags.Var(shareFlag(&o.Shares), "share",
		"give a group the weight N when groups compete for the link; 0 removes the weight,\n"+
			"and '*=N' sets the weight of each group that is not named")
	flags.Var(numberFlag(0, func(n int) { o.Lanes = &n }), "lanes",
		"use N parallel TCP connections for each transfer; with 0, ferry finds the best number")
	flags.Var(numberFlag(0, func(n int) { o.Concurrency = &n }), "concurrency",
		"run at most N transfers at once; with 0, the sites that download decide")
	flags.Var(sizeFlag(func(n int64) { o.TCPBuffer = new(int(min(n, math.MaxInt32))) }), "tcp-buffer",
		"give each connection a socket buffer of N bytes; with 0, the kernel decides")
	switchFlag(c, &o.Clear, "clear", "send data unencrypted, once both ends have set this flag")
	flags.BoolVar(&o.Reset, "reset", false, "return the link to the default settings before applying the other flags")
	flags.BoolVar(&o.In, "in", false, "change only the incoming direction")
	flags.BoolVar(&o.Out, "out", false, "change only the outgoing direction")
	c.MarkFlagsOneRequired("state", "limit", "cost", "share", "lanes", "concurrency", "tcp-buffer", "clear", "reset")
	return c
}

// describeLink puts a link's settings into one sentence.
func describeLink(l node.Link) string {
	subject := "Link to " + l.Site
	otherEnd := l.Site
	if l.Site == node.DefaultLink {
		subject = "Links by default"
		otherEnd = "the other end"
	}

	// The sentence has the state, and then each cell between STATE and CLEAR that is not empty.
	cells := linkRow(l)
	names := strings.Fields(strings.ToLower(linkHeader))
	state := slices.Index(names, "state")
	words := []string{cells[state]}
	for i := state + 1; i < slices.Index(names, "clear"); i++ {
		if cells[i] != "" {
			words = append(words, names[i]+" "+cells[i])
		}
	}

	if l.Clear {
		words = append(words, "clear, provided that "+otherEnd+" sets --clear too")
	} else {
		words = append(words, "encrypted")
	}
	return subject + ": " + strings.Join(words, ", ") + "."
}

// costFlag parses a link's cost, which is a plain number of seconds or a duration with a unit.
func costFlag(to **float64) setter {
	return setter{"N", func(text string) error {
		if _, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil {
			text += "s"
		}
		cost, err := units.ParseDuration(text)
		*to = new(cost.Seconds())
		return err
	}}
}

// shareFlag collects repeated GROUP=N flags in a map. N may end in a percent sign, which is ignored.
func shareFlag(to *map[string]int) setter {
	return setter{"GROUP=N", func(text string) error {
		group, number, _ := strings.Cut(text, "=")
		weight, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(number), "%"))
		if err != nil {
			return errors.New("it must be GROUP=N, with a whole number")
		}
		if *to == nil {
			*to = map[string]int{}
		}
		(*to)[strings.TrimSpace(group)] = weight
		return nil
	}}
}
