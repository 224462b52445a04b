package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) logCommand() *cobra.Command {
	return a.remote("log DATASET", "List a dataset's versions, the latest first", func(ctx context.Context, c *client, args []string) error {
		_, err := table(ctx, c, query("/v1/log", "dataset", args[0]), "VERSION TIME BY CHANGES MESSAGE", func(p node.Publication) []string {
			return []string{string(p.Version), p.Time.Local().Format(time.DateTime), p.By, describePublication(p.Publication), p.Message}
		})
		return err
	})
}

func describeChanges(c catalog.Changes) (words []string) {
	for i, count := range []int64{c.Added, c.Replaced, c.Amended, c.Removed} {
		if count > 0 {
			words = append(words, humanize.Comma(count)+" "+[]string{"added", "replaced", "amended", "withdrawn"}[i])
		}
	}
	return words
}

func describePublication(p catalog.Publication) string {
	words := describeChanges(p.Changes)
	for _, deed := range []struct {
		done  bool
		words string
	}{
		{len(p.Attrs) > 0, "set " + pairs(p.Attrs)}, {len(p.Unset) > 0, "unset " + strings.Join(p.Unset, " ")},
		{p.Withdraws, "withdrew the dataset"}, {p.Closes, "closed it"}, {p.Void, "void; `ferry voided` lists its files"},
	} {
		if deed.done {
			words = append(words, deed.words)
		}
	}
	return strings.Join(words, ", ")
}

func (a *app) diffCommand() *cobra.Command {
	return a.remote("diff DATASET FROM [TO]", "List the files that differ between two versions; TO is by default the present one", func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/diff", "dataset", args[0], "from", args[1], "to", optionalArg(args, 2))
		rows, err := table(ctx, c, route, "CHANGE PATH BEFORE AFTER", func(d node.Difference) []string {
			if d.Change == node.Amended {
				return []string{string(d.Change), string(d.Path), pairs(d.Before.Attrs), pairs(d.After.Attrs)}
			}
			return []string{string(d.Change), string(d.Path), describeContent(d.Before), describeContent(d.After)}
		})
		return a.noteIfEmpty(rows, err, "no file differs")
	})
}

func describeContent(f *node.File) string {
	if f == nil {
		return ""
	}
	return shortHash(f.BLAKE3) + " " + units.Size(f.Size)
}

func (a *app) conflictsCommand() *cobra.Command {
	return a.remote("conflicts DATASET", "List the paths at which writers, unaware of each other, put different things\n\n"+
		"Every site picks the same winner. `ferry get --version` gives each of the others, and publishing\n"+
		"or withdrawing the path settles it.", func(ctx context.Context, c *client, args []string) error {
		rows, err := table(ctx, c, query("/v1/conflicts", "dataset", args[0]), "PATH VERSION WINS CONTENT", func(c node.Contender) []string {
			return []string{string(c.Path), string(c.Version), yesNo(c.Wins), cmp.Or(describeContent(c.File), "no file")}
		})
		return a.noteIfEmpty(rows, err, "it has no conflicts")
	})
}

func (a *app) asideCommand() *cobra.Command {
	ls := a.remote("ls [PATTERN]", "List what is set aside here", func(ctx context.Context, c *client, args []string) error {
		rows, err := table(ctx, c, query("/v1/aside", "pattern", optionalArg(args, 0)), "DATASET PATH SIZE SINCE LOCATION", func(f node.Aside) []string {
			return []string{string(f.Dataset), string(f.Path), units.Size(f.Size), f.Since.Local().Format(time.DateTime), string(f.Location)}
		})
		return a.noteIfEmpty(rows, err, "nothing is set aside")
	})
	var o node.PurgeOptions
	purge := a.remote("purge PATTERN", "Delete for good what is set aside here of the datasets that match", func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		r, err := post[node.PurgeResult](ctx, c, "/v1/aside/purge", o)
		if err != nil {
			return err
		}
		if err := result(a, r, "Purged "+amount(r.Files, r.Bytes)+"."); err != nil || r.Left == 0 {
			return err
		}
		return partialError{fmt.Errorf("%s cannot be purged: %s", amount(r.Left, r.LeftBytes), r.Reason)}
	})
	purge.Flags().Var(durationFlag(&o.OlderThan), "older-than", "only what has been aside for so long")
	purge.Flags().BoolVar(&o.Force, "force", false, "also what no owner has replaced or withdrawn, such as the loser of a conflict")
	return parent("aside", "List or delete replaced and withdrawn files that this site still has", ls, purge)
}
