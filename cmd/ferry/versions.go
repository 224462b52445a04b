package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) logCommand() *cobra.Command {
	const help = "List a dataset's versions, starting with the latest"
	return a.remote("log DATASET", help, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/log", "dataset", args[0])
		_, err := table(ctx, c, route, "VERSION TIME BY CHANGES MESSAGE", func(p node.Publication) []string {
			return []string{string(p.Version), localTime(p.Time), p.By, describePublication(p.Publication), p.Message}
		})
		return err
	})
}

// describeChanges returns a phrase, such as "3 added", for each count that is not zero.
func describeChanges(c catalog.Changes) (phrases []string) {
	addCount := func(count int64, label string) {
		if count > 0 {
			phrases = append(phrases, humanize.Comma(count)+" "+label)
		}
	}
	addCount(c.Added, "added")
	addCount(c.Replaced, "replaced")
	addCount(c.Amended, "amended")
	addCount(c.Removed, "withdrawn")
	return phrases
}

// describePublication lists everything that a publication did.
func describePublication(p catalog.Publication) string {
	phrases := describeChanges(p.Changes)
	if len(p.Attrs) > 0 {
		phrases = append(phrases, "set "+pairs(p.Attrs))
	}
	if len(p.Unset) > 0 {
		phrases = append(phrases, "unset "+strings.Join(p.Unset, " "))
	}
	if p.Withdraws {
		phrases = append(phrases, "withdrew the dataset")
	}
	if p.Closes {
		phrases = append(phrases, "closed it")
	}
	if p.Void {
		phrases = append(phrases, "void; `ferry voided` lists its files")
	}
	return strings.Join(phrases, ", ")
}

const diffHelp = `List the files that differ between two versions of a dataset

FROM and TO are versions, as "ferry log" lists them. By default, TO is the current version.`

func (a *app) diffCommand() *cobra.Command {
	return a.remote("diff DATASET FROM [TO]", diffHelp, func(ctx context.Context, c *client, args []string) error {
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

// describeContent gives the start of a file's hash and the file's size, or "" if f is nil.
func describeContent(f *node.File) string {
	if f == nil {
		return ""
	}
	return shortHash(f.BLAKE3) + " " + units.Size(f.Size)
}

const conflictsHelp = `List the paths at which two members published different things, unaware of each other

Every site picks the same winner for such a path. To download one of the other files, pass its version
to "ferry get --version". To end the conflict, publish or withdraw the path again.`

func (a *app) conflictsCommand() *cobra.Command {
	return a.remote("conflicts DATASET", conflictsHelp, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/conflicts", "dataset", args[0])
		rows, err := table(ctx, c, route, "PATH VERSION WINS CONTENT", func(side node.Contender) []string {
			content := cmp.Or(describeContent(side.File), "no file")
			return []string{string(side.Path), string(side.Version), yesNo(side.Wins), content}
		})
		return a.noteIfEmpty(rows, err, "it has no conflicts")
	})
}

const asideHelp = `List or delete the replaced and withdrawn files that this site still has

When a publication replaces or withdraws a file, a site does not delete its copy. It sets the copy
aside, by moving it out of the replica into the folder .ferry-aside.`

func (a *app) asideCommand() *cobra.Command {
	return parent("aside", asideHelp, a.asideListCommand(), a.asidePurgeCommand())
}

func (a *app) asideListCommand() *cobra.Command {
	const help = "List the files that this site has set aside"
	return a.remote("ls [PATTERN]", help, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/aside", "pattern", optionalArg(args, 0))
		rows, err := table(ctx, c, route, "DATASET PATH SIZE SINCE LOCATION", func(f node.Aside) []string {
			since := localTime(f.Since)
			return []string{string(f.Dataset), string(f.Path), units.Size(f.Size), since, string(f.Location)}
		})
		return a.noteIfEmpty(rows, err, "nothing is set aside")
	})
}

func (a *app) asidePurgeCommand() *cobra.Command {
	const help = "Delete for good the files that this site has set aside from the matching datasets"
	var o node.PurgeOptions
	c := a.remote("purge PATTERN", help, func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		r, err := post[node.PurgeResult](ctx, c, "/v1/aside/purge", o)
		if err != nil {
			return err
		}

		if err := result(a, r, "Purged "+amount(r.Files, r.Bytes)+"."); err != nil {
			return err
		}
		if r.Left > 0 {
			return partialError{fmt.Errorf("%s cannot be purged: %s", amount(r.Left, r.LeftBytes), r.Reason)}
		}
		return nil
	})

	c.Flags().Var(durationFlag(&o.OlderThan), "older-than", "delete only the files that were set aside this long ago")
	c.Flags().BoolVar(&o.Force, "force", false,
		"also delete files that no owner has replaced or withdrawn, such as the loser of a conflict")
	return c
}
