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

func formatSeconds(s float64) string {
	return units.Duration(time.Duration(min(s, 9e9) * float64(time.Second)))
}

func describeRoute(sites []string) string { return strings.Join(sites, " > ") }

func (a *app) whyCommand() *cobra.Command {
	return a.remote("why DATASET|JOB|RULE", "Say what a dataset, job or rule waits for, which routes it takes, and when it should finish",
		func(ctx context.Context, c *client, args []string) error {
			e, err := get[node.Explanation](ctx, c, query("/v1/why", "subject", args[0]))
			if err != nil {
				return err
			}
			var words strings.Builder
			out := tabwriter.NewWriter(&words, 0, 0, 2, ' ', 0)
			fmt.Fprint(&words, text.Show(e.Summary))
			if len(e.Quotes) > 0 {
				fmt.Fprint(out, "\n\nROUTE\tQUOTE\tRATE\tBROUGHT\tOUTCOME")
			}
			for _, q := range e.Quotes {
				price, rate := "-", "-"
				if q.Rate > 0 {
					price, rate = formatSeconds(q.Seconds), "not measured"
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
				fmt.Fprintf(out, "\n%s\t%s\t%s\t%s\t%s", text.Show(describeRoute(q.Route)), price, rate, units.Size(q.Bytes), cmp.Or(text.Show(q.Note), "won"))
			}
			if len(e.Placements) > 0 {
				fmt.Fprint(out, "\n\nRULE\tDATASET\tSTATE\tAT\tWHY")
			}
			for _, p := range e.Placements {
				fmt.Fprintf(out, "\n%s\t%s\t%s\t%s\t%s", p.Rule, text.Show(string(p.Dataset)), p.State, cmp.Or(describeShares(p.Shares), "-"), cmp.Or(text.Show(p.Reason), "-"))
			}
			return cmp.Or(out.Flush(), result(a, e, words.String()))
		})
}

func (a *app) transfersCommand() *cobra.Command {
	var site, by, group, job, outcome, limit string
	var since time.Duration
	c := a.remote("transfers [PATTERN]", "List what this site has received, sent and relayed, the latest first\n\n"+
		"There is a line for each route of each transfer. The last 100,000 are kept.", func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/transfers", "pattern", optionalArg(args, 0), "site", site, "by", by, "group", group, "job", job,
			"outcome", outcome, "limit", limit, "since_ns", strconv.FormatInt(int64(since), 10))
		_, err := table(ctx, c, route, "START TIME BYTES BY GROUP ROUTE DATASET OUTCOME", func(t node.Transfer) []string {
			return []string{
				t.Start.Local().Format(time.DateTime), formatSeconds(t.Seconds), units.Size(t.Bytes), t.By, t.Group, describeRoute(t.Route),
				string(t.Dataset), strings.TrimSuffix(string(t.Outcome)+": "+t.Reason, ": "),
			}
		})
		return err
	})
	c.Flags().StringVar(&site, "site", "", "only those with `SITE` on their route")
	c.Flags().StringVar(&by, "by", "", "only those that `MEMBER` asked for")
	c.Flags().StringVar(&group, "group", "", "only those that count for `GROUP`")
	c.Flags().StringVar(&job, "job", "", "only those of `JOB`")
	c.Flags().StringVar(&outcome, "outcome", "", "only those whose `OUTCOME` is running, done, failed or interrupted")
	c.Flags().Var(durationFlag(&since), "since", "only those within so long")
	c.Flags().Var(numberFlag(1, func(n int) { limit = strconv.Itoa(n) }), "limit", "list at most so many")
	return c
}
