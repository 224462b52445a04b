package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) ruleCommand() *cobra.Command {
	return parent("rule", "Say how many copies there should be, and where", a.ruleAddCommand(),
		a.remote("ls", "List the rules, and ask the sites how each stands", func(ctx context.Context, c *client, _ []string) error {
			rows, err := table(ctx, c, "/v1/rules", "RULE PATTERN COPIES ON EXPIRES STATE OK WHY", func(r node.Rule) []string {
				copies, expires := strconv.Itoa(r.Copies), ""
				if r.Tape {
					copies += " on tape"
				}
				if r.Spread != "" {
					copies += ", by " + r.Spread
				}
				if !r.Expires.IsZero() {
					expires = r.Expires.Local().Format(time.DateTime)
				}
				return []string{string(r.ID), string(r.Pattern), copies, r.On, expires, string(r.State), fmt.Sprintf("%d/%d", r.OK, r.Datasets), r.Reason}
			})
			return a.noteIfEmpty(rows, err, "there are no rules; `ferry rule add` makes one")
		}),
		a.remote("rm RULE", "End a rule; its copies stay until they are dropped or evicted", func(ctx context.Context, c *client, args []string) error {
			if !decide.IsRuleID(args[0]) {
				return errkind.NotFound("that is not the name of a rule, which starts with r-; `ferry rule ls` lists them")
			}
			r, err := remove[node.Rule](ctx, c, "/v1/rules/"+url.PathEscape(args[0]))
			if err != nil {
				return err
			}
			return result(a, r, fmt.Sprintf("Removed rule %s.", r.ID))
		}))
}

func (a *app) ruleAddCommand() *cobra.Command {
	var o node.RuleOptions
	var dryRun bool
	c := a.remote("add PATTERN --copies N --on SITES", "Have the sites keep copies of the datasets that match, present and future\n\n"+
		"SITES is names and tags, joined by | (or), & (and) and \\ (but not), or '*'. Copies that exist count first.", func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		if dryRun {
			return planRule(ctx, c, o)
		}
		r, err := post[node.Rule](ctx, c, "/v1/rules", o)
		if err != nil {
			return err
		}
		return result(a, r, fmt.Sprintf("Added rule %s; `ferry why %s` says how it stands.", r.ID, r.ID))
	})
	flags := c.Flags()
	flags.SortFlags = false
	flags.Var(numberFlag(1, func(n int) { o.Copies = n }), "copies", "how many")
	flags.StringVar(&o.On, "on", "", "the `SITES` that may have them")
	flags.StringVar(&o.Spread, "spread", "", "no two at sites with the same value of this `TAG`")
	flags.BoolVar(&o.Tape, "tape", false, "count copies that an archive has confirmed, and not those on disk")
	flags.Var(durationFlag(&o.Lifetime), "lifetime", "how long the rule lasts (default: until it is removed)")
	flags.Var(durationFlag(&o.Grace), "grace", "how long a holder may be away before another takes over (default 1h)")
	priorityFlag(c, &o.Priority)
	flags.BoolVarP(&dryRun, "dry-run", "n", false, "only show what would move where")
	require(c, "copies")
	require(c, "on")
	return c
}

func planRule(ctx context.Context, c *client, o node.RuleOptions) error {
	body, err := json.Marshal(o)
	if err != nil {
		return err
	}
	var total int64
	rows, err := tableOf(ctx, c, http.MethodPost, "/v1/rules/plan", body, "DATASET AT WOULD-MOVE OBSTACLE", func(p node.Placement) []string {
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
