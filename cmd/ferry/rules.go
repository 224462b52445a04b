package main

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const ruleHelp = `Manage the rules that say how many copies of datasets to keep, and where

A rule asks for a number of copies of every matching dataset, at any of the sites that it allows. The
sites work out among themselves which of them keep the copies.`

func (a *app) ruleCommand() *cobra.Command {
	return parent("rule", ruleHelp, a.ruleAddCommand(), a.ruleListCommand(), a.ruleRemoveCommand())
}

func (a *app) ruleListCommand() *cobra.Command {
	const help = "List the rules, and ask the sites whether each rule is met"
	return a.remote("ls", help, func(ctx context.Context, c *client, _ []string) error {
		rows, err := table(ctx, c, "/v1/rules", "RULE PATTERN COPIES ON EXPIRES STATE OK WHY", ruleRow)
		return a.noteIfEmpty(rows, err, "there are no rules; `ferry rule add` makes one")
	})
}

func ruleRow(r node.Rule) []string {
	copies := strconv.Itoa(r.Copies)
	if r.Tape {
		copies += " on tape"
	}
	if r.Spread != "" {
		copies += ", by " + r.Spread
	}

	var expires string
	if !r.Expires.IsZero() {
		expires = localTime(r.Expires)
	}
	datasetsOK := fmt.Sprintf("%d/%d", r.OK, r.Datasets)
	return []string{string(r.ID), string(r.Pattern), copies, r.On, expires, string(r.State), datasetsOK, r.Reason}
}

const ruleRemoveHelp = `Remove a rule

The copies that the rule made stay until a site drops them, or evicts them to stay under its quota.`

func (a *app) ruleRemoveCommand() *cobra.Command {
	return a.remote("rm RULE", ruleRemoveHelp, func(ctx context.Context, c *client, args []string) error {
		if !decide.IsRuleID(args[0]) {
			return errkind.NotFound("that is not the name of a rule, which starts with r-; `ferry rule ls` lists them")
		}
		r, err := remove[node.Rule](ctx, c, "/v1/rules/"+url.PathEscape(args[0]))
		if err != nil {
			return err
		}
		return result(a, r, fmt.Sprintf("Removed rule %s.", r.ID))
	})
}

// sitesHelp explains the placeholder SITES, in the help of each command that takes a site expression.
const sitesHelp = `SITES selects sites by their names and tags, as in 'tier=1&country=CH'. Combine them with | (or),
& (and) and \ (but not). '*' selects every site.`

const ruleAddHelp = `Make the sites keep a number of copies of every dataset that matches PATTERN

The rule also covers datasets that are published later. Copies that already exist count towards it.

` + sitesHelp

func (a *app) ruleAddCommand() *cobra.Command {
	var o node.RuleOptions
	var dryRun bool
	run := func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		if dryRun {
			return planRule(ctx, c, o)
		}

		r, err := post[node.Rule](ctx, c, "/v1/rules", o)
		if err != nil {
			return err
		}
		return result(a, r, fmt.Sprintf("Added rule %s; `ferry why %s` says how it stands.", r.ID, r.ID))
	}

	c := a.remote("add PATTERN --copies N --on SITES", ruleAddHelp, run)
	flags := c.Flags()
	flags.SortFlags = false
	flags.Var(numberFlag(1, func(n int) { o.Copies = n }), "copies", "keep N copies of each dataset")
	flags.StringVar(&o.On, "on", "", "keep the copies at any of these `SITES`")
	flags.StringVar(&o.Spread, "spread", "", "keep no two copies at sites that have the same value of this `TAG`")
	flags.BoolVar(&o.Tape, "tape", false, "count only copies that a tape archive has confirmed, and not copies on disk")
	flags.Var(durationFlag(&o.Lifetime), "lifetime", "end the rule after this time (default: when it is removed)")
	flags.Var(durationFlag(&o.Grace), "grace",
		"make a new copy elsewhere once a site has been unreachable for this long (default 1h)")
	priorityFlag(c, &o.Priority)
	flags.BoolVarP(&dryRun, "dry-run", "n", false, "show how much data would move to which sites, and add no rule")
	require(c, "copies")
	require(c, "on")
	return c
}

// planRule carries out `ferry rule add --dry-run`.
func planRule(ctx context.Context, c *client, o node.RuleOptions) error {
	const header = "DATASET AT WOULD-MOVE OBSTACLE"
	var total int64
	rows, err := postTable(ctx, c, "/v1/rules/plan", o, header, func(p node.Placement) []string {
		var moves []string
		for _, s := range p.Shares {
			total += s.Lacking
			if s.Lacking > 0 {
				moves = append(moves, units.Size(s.Lacking)+" to "+s.Site)
			}
		}
		if p.State != node.RuleStuck {
			p.Reason = ""
		}
		return []string{string(p.Dataset), describeShares(p.Shares), strings.Join(moves, ", "), p.Reason}
	})

	if err == nil && rows > 0 && !c.app.json {
		c.app.note("%s would move; no rule was added", units.Size(total))
	}
	return c.app.noteIfEmpty(rows, err, "no dataset matches yet; no rule was added")
}

// describeShares lists the sites at which a rule places a dataset. A site that has only a part is shown with its size.
func describeShares(shares []node.Share) string {
	names := make([]string, len(shares))
	for i, s := range shares {
		names[i] = s.Site
		if !s.Whole {
			names[i] += " (" + units.Size(s.Bytes) + ")"
		}
	}
	return strings.Join(names, ", ")
}
