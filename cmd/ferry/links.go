package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// both shows a setting once if the two directions agree, and else as IN/OUT.
func describeDirections(l node.Link, show func(node.Direction) string) string {
	in, out := show(l.In), show(l.Out)
	if in == out {
		return in
	}
	return fmt.Sprintf("in:%s,out:%s", orNone(in), orNone(out))
}

func orNone(value string) string {
	if value == "" {
		return "none"
	}
	return value
}

// unlessZero leaves out a number that sets nothing.
func unlessZero[T ~int | ~int64 | float64](n T, show func(T) string) string {
	if n == 0 {
		return ""
	}
	return show(n)
}

const linkHeader = "SITE STATE LIMIT COST SHARES LANES CONCURRENCY TCP-BUFFER CLEAR RATE SENT RECEIVED"

func linkRow(l node.Link) []string {
	lanes := describeDirections(l, func(d node.Direction) string { return unlessZero(d.Lanes, strconv.Itoa) })
	if lanes == "" {
		lanes = fmt.Sprint(l.Lanes, " (auto)")
	}
	return []string{
		l.Site, describeDirections(l, func(d node.Direction) string { return string(d.State) }),
		describeDirections(l, func(d node.Direction) string { return unlessZero(d.Limit, units.Rate) }),
		describeDirections(l, func(d node.Direction) string { return unlessZero(d.Cost, formatSeconds) }),
		describeDirections(l, func(d node.Direction) string {
			var shares []string
			for _, group := range slices.Sorted(maps.Keys(d.Shares)) {
				shares = append(shares, fmt.Sprint(group, "=", d.Shares[group]))
			}
			return strings.Join(shares, ",")
		}),
		lanes, describeDirections(l, func(d node.Direction) string { return unlessZero(d.Concurrency, strconv.Itoa) }),
		describeDirections(l, func(d node.Direction) string {
			return unlessZero(d.TCPBuffer, func(n int) string { return units.Size(int64(n)) })
		}),
		yesNo(l.Clear), unlessZero(l.In.Rate, units.Rate), units.Size(l.Sent), units.Size(l.Received),
	}
}

func (a *app) linkCommand() *cobra.Command {
	list := a.remote("ls", "List this site's links, with their traffic since it started\n\n"+
		"RATE is what came in when the link was last busy.", func(ctx context.Context, c *client, _ []string) error {
		var alarms []string
		_, err := table(ctx, c, "/v1/links", linkHeader, func(l node.Link) []string {
			alarms = append(alarms, l.In.Alarm)
			return linkRow(l)
		})
		for _, alarm := range alarms {
			if alarm != "" {
				a.note("warning: %s", alarm)
			}
		}
		return err
	})
	return parent("link", "List and change this site's links", list, a.linkSetCommand())
}

func (a *app) linkSetCommand() *cobra.Command {
	var o node.LinkOptions
	c := a.remote("set SITE", "Change this site's side of a link, with no restart\n\n"+
		"SITE is '*' for the default, which holds wherever a link has no setting of its own.", func(ctx context.Context, c *client, args []string) error {
		o.Site = args[0]
		link, err := post[node.Link](ctx, c, "/v1/links", o)
		if err != nil {
			return err
		}
		return result(a, link, describeLink(link))
	})
	flags := c.Flags()
	flags.SortFlags = false
	flags.Var(setter{"S", func(text string) error {
		o.State = new(node.LinkState(strings.ToLower(text)))
		return nil
	}}, "state", "active, drain (finish what is accepted), inactive (queue, start nothing) or stopped")
	flags.Var(limitFlag(&o.Limit), "limit", "the most that passes, such as 100MB/s or 1Gbit/s; 0 is no limit")
	flags.Var(costFlag(&o.Cost), "cost", "seconds added to each quote, so that other routes win")
	flags.Var(shareFlag(&o.Shares), "share", "a group's weight; '*=N' is for each other group, and 0 removes one")
	flags.Var(numberFlag(0, func(n int) { o.Lanes = &n }), "lanes", "connections for each transfer; 0 finds the number by trial")
	flags.Var(numberFlag(0, func(n int) { o.Concurrency = &n }), "concurrency", "the most transfers at once; 0 leaves that to the sites that pull")
	flags.Var(sizeFlag(func(n int64) { o.TCPBuffer = new(int(min(n, 1<<31-1))) }), "tcp-buffer", "the size of each lane's socket buffer; 0 leaves it to the kernel")
	switchFlag(c, &o.Clear, "clear", "send data unencrypted, once both ends set it")
	flags.BoolVar(&o.Reset, "reset", false, "first return to the default")
	c.MarkFlagsOneRequired("state", "limit", "cost", "share", "lanes", "concurrency", "tcp-buffer", "clear", "reset")
	flags.BoolVar(&o.In, "in", false, "change only the direction to this site")
	flags.BoolVar(&o.Out, "out", false, "change only the direction from this site")
	return c
}

func describeLink(l node.Link) string {
	row, names := linkRow(l), strings.Fields(strings.ToLower(linkHeader))
	words := []string{row[1]}
	for i := 2; names[i] != "clear"; i++ {
		if row[i] != "" {
			words = append(words, names[i]+" "+row[i])
		}
	}
	subject, other := "Link to "+l.Site, l.Site
	if l.Site == node.DefaultLink {
		subject, other = "Links by default", "the other end"
	}
	words = append(words, "encrypted")
	if l.Clear {
		words[len(words)-1] = "clear, provided that " + other + " sets --clear too"
	}
	return subject + ": " + strings.Join(words, ", ") + "."
}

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
