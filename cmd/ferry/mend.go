package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

const mendHelp = `Make a dataset whole again after a list of its files has been lost

It writes off the publications that no site in reach can supply, and refuses if there is none.
It deletes nothing. A publication that turns up later is restored.`

func (a *app) mendCommand() *cobra.Command {
	var o node.MendOptions
	c := a.remote("mend DATASET", mendHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		r, err := post[node.MendResult](ctx, c, "/v1/mend", o)
		if err != nil {
			return err
		}
		for _, warning := range r.Warnings {
			a.note("warning: %s", warning)
		}
		return result(a, r, describeMending(r, o.DryRun))
	})
	c.Flags().BoolVarP(&o.DryRun, "dry-run", "n", false, "only show what would be written off or restored")
	messageFlag(c, &o.Message)
	return c
}

func describeMending(r node.MendResult, dryRun bool) string {
	wroteOff, restored := "wrote off", "restored"
	if dryRun {
		wroteOff, restored = "would write off", "would restore"
	}

	var lines []string
	for _, p := range r.WrittenOff {
		lines = append(lines, wroteOff+" "+describeLost(p))
	}
	for _, p := range r.Restored {
		lines = append(lines, restored+" "+describeLost(p))
	}
	if !dryRun {
		lines = append(lines, fmt.Sprintf("%s version %s: %s", text.Show(string(r.Name)), r.Version, amount(r.Files, r.Bytes)))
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
