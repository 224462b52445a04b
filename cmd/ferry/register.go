package main

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) registerCommand() *cobra.Command {
	var o node.PublishOptions
	return a.fileCommand("register", "Hash files for a dataset, and keep them private until `ferry release`", &o, func(ctx context.Context, c *client) error {
		r, err := follow[node.PublishResult](ctx, c, "/v1/registers", o)
		if err != nil {
			return err
		}
		return a.printPublished(r, fmt.Sprintf("Registered for %s: %s (%s)", text.Show(string(r.Name)), amount(r.Files, r.Bytes), describeCounts(r)), "registered")
	})
}

func (a *app) registeredCommand() *cobra.Command {
	return a.remote("registered [DATASET]", "List what is registered here, and not yet released", func(ctx context.Context, c *client, args []string) error {
		if len(args) > 0 {
			return listFiles(ctx, c, query("/v1/registers/files", "dataset", args[0]))
		}
		rows, err := table(ctx, c, "/v1/registers", "DATASET FILES SIZE ATTRS", func(r catalog.Register) []string {
			return []string{string(r.Dataset), humanize.Comma(r.Files), units.Size(r.Bytes), pairs(r.Attrs)}
		})
		return a.noteIfEmpty(rows, err, "nothing is registered")
	})
}

func (a *app) releaseCommand() *cobra.Command {
	var o node.ReleaseOptions
	var discard bool
	c := a.remote("release DATASET", "Publish all the files that are registered for a dataset, in one step", func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		if !discard {
			return publishChange(ctx, c, "/v1/release", o)
		}
		r, err := remove[catalog.Register](ctx, c, query("/v1/registers", "dataset", args[0]))
		if err != nil {
			return err
		}
		return result(a, r, "No longer registered: "+amount(r.Files, r.Bytes))
	})
	c.Flags().BoolVar(&discard, "discard", false, "forget them instead; the files stay as they are")
	messageFlag(c, &o.Message)
	readersFlag(c, &o.Readers)
	return c
}
