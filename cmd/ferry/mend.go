package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
)

const mendHelp = `Make a dataset usable again after a list of its files has been lost

Each publication has a list of files, and ferry needs all of a dataset's lists to know what the dataset
contains. This command writes off the publications that no reachable site can supply, so that the
dataset goes on without them. It fails if there is nothing to mend.

The command deletes nothing. If a lost publication turns up later, ferry restores it.`

func (a *app) mendCommand() *cobra.Command {
	var o node.MendOptions
	c := a.remote("mend DATASET", mendHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		r, err := post[node.MendResult](ctx, c, "/v1/mend", o)
		if err != nil {
			return err
		}
		a.warn(r.Warnings)
		return result(a, r, describeMending(r, o.DryRun))
	})
	c.Flags().BoolVarP(&o.DryRun, "dry-run", "n", false,
		"show what would be written off or restored, and change nothing")
	messageFlag(c, &o.Message)
	return c
}

func describeMending(r node.MendResult, dryRun bool) string {
	wroteOff := "wrote off"
	restored := "restored"
	if dryRun {
		wroteOff = "would write off"
		restored = "would restore"
	}

	var lines []string
	for _, p := range r.WrittenOff {
		lines = append(lines, wroteOff+" "+describeLost(p))
	}
	for _, p := range r.Restored {
		lines = append(lines, restored+" "+describeLost(p))
	}
	if !dryRun {
		lines = append(lines, describeDatasetVersion(r.Dataset))
	}
	return strings.Join(lines, "\n")
}

func describeLost(p node.LostPublication) string {
	if p.By == "" {
		return fmt.Sprintf("publication %s, which never arrived", p.Version)
	}
	words := fmt.Sprintf("publication %s by %s, of %s", p.Version, p.By, p.Time.Format(time.RFC3339))
	if counts := describeChanges(p.Changes); len(counts) > 0 {
		words += " (" + strings.Join(counts, ", ") + ")"
	}
	return words
}
