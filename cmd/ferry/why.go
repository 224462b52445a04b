package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// formatSeconds formats a number of seconds as a duration. It caps the number, so that the duration cannot overflow.
func formatSeconds(s float64) string {
	return units.Duration(time.Duration(min(s, 9e9) * float64(time.Second)))
}

func describeRoute(sites []string) string { return strings.Join(sites, " > ") }

const whyHelp = `Explain the state of a dataset, a job or a rule

The command says what the work is waiting for, and when it should finish. For a transfer, it lists the
routes that were considered, with the time that each was estimated to take (its quote). For a rule, it
lists the sites that keep each dataset.`

func (a *app) whyCommand() *cobra.Command {
	return a.remote("why DATASET|JOB|RULE", whyHelp, func(ctx context.Context, c *client, args []string) error {
		e, err := get[node.Explanation](ctx, c, query("/v1/why", "subject", args[0]))
		if err != nil {
			return err
		}
		return result(a, e, describeExplanation(e))
	})
}

// describeExplanation returns the summary, followed by a table of routes and a table of placements if there are any.
func describeExplanation(e node.Explanation) string {
	var words strings.Builder
	words.WriteString(text.Show(e.Summary))
	columns := tabwriter.NewWriter(&words, 0, 0, 2, ' ', 0)

	if len(e.Quotes) > 0 {
		fmt.Fprint(columns, "\n\nROUTE\tQUOTE\tRATE\tBROUGHT\tOUTCOME")
	}
	for _, q := range e.Quotes {
		fmt.Fprint(columns, "\n", formatRow(quoteRow(q)...))
	}

	if len(e.Placements) > 0 {
		fmt.Fprint(columns, "\n\nRULE\tDATASET\tSTATE\tAT\tWHY")
	}
	for _, p := range e.Placements {
		row := formatRow(string(p.Rule), string(p.Dataset), string(p.State), describeShares(p.Shares), p.Reason)
		fmt.Fprint(columns, "\n", row)
	}

	_ = columns.Flush() // Writing to a builder never fails.
	return words.String()
}

func quoteRow(q node.Quote) []string {
	price := "-"
	rate := "-"
	if q.Rate > 0 {
		price = formatSeconds(q.Seconds)
		rate = "not measured"
	}
	if q.CostSeconds > 0 {
		price += fmt.Sprintf(" (cost %s)", formatSeconds(q.CostSeconds))
	}
	if q.WaitSeconds >= 1 {
		price += fmt.Sprintf(" (wait %s)", formatSeconds(q.WaitSeconds))
	}
	if q.Measured {
		rate = units.Rate(q.Rate)
	}
	return []string{describeRoute(q.Route), price, rate, units.Size(q.Bytes), cmp.Or(q.Note, "won")}
}

const transfersHelp = `List the transfers that this site has received, sent and relayed

The list starts with the latest transfer, and has one line for each route that a transfer used. The site
keeps the last 100,000 lines.`

func (a *app) transfersCommand() *cobra.Command {
	var site, by, group, job, outcome, limit string
	var since time.Duration
	c := a.remote("transfers [PATTERN]", transfersHelp, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/transfers",
			"pattern", optionalArg(args, 0), "site", site, "by", by, "group", group, "job", job,
			"outcome", outcome, "limit", limit, "since_ns", strconv.FormatInt(int64(since), 10))
		_, err := table(ctx, c, route, "START TIME BYTES BY GROUP ROUTE DATASET OUTCOME", transferRow)
		return err
	})

	flags := c.Flags()
	flags.StringVar(&site, "site", "", "list only the transfers that have `SITE` on their route")
	flags.StringVar(&by, "by", "", "list only the transfers that `MEMBER` asked for")
	flags.StringVar(&group, "group", "", "list only the transfers that used the share of `GROUP`")
	flags.StringVar(&job, "job", "", "list only the transfers of `JOB`")
	flags.StringVar(&outcome, "outcome", "",
		"list only the transfers with this `OUTCOME`: running, done, failed or interrupted")
	flags.Var(durationFlag(&since), "since", "list only the transfers within this time before now, such as 24h")
	rowLimitFlag(c, &limit)
	return c
}

func transferRow(t node.Transfer) []string {
	outcome := string(t.Outcome)
	if t.Reason != "" {
		outcome += ": " + t.Reason
	}
	return []string{
		localTime(t.Start), formatSeconds(t.Seconds), units.Size(t.Bytes), t.By, t.Group,
		describeRoute(t.Route), string(t.Dataset), outcome,
	}
}
