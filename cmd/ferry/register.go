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

const registerHelp = `Collect files for a dataset privately, to publish them later in one step

The command hashes the files as "ferry publish" does, but other members do not see the files until you
run "ferry release". You can register more files in the meantime.`

func (a *app) registerCommand() *cobra.Command {
	var o node.PublishOptions
	return a.fileCommand("register", registerHelp, &o, func(ctx context.Context, c *client) error {
		r, err := follow[node.PublishResult](ctx, c, "/v1/registers", o)
		if err != nil {
			return err
		}
		words := fmt.Sprintf("Registered for %s: %s (%s)",
			text.Show(string(r.Name)), amount(r.Files, r.Bytes), describeCounts(r))
		return a.printPublished(r, words, "registered")
	})
}

const registeredHelp = `List the datasets that have registered files waiting to be released

If you name a DATASET, the command lists that dataset's registered files.`

func (a *app) registeredCommand() *cobra.Command {
	return a.remote("registered [DATASET]", registeredHelp, func(ctx context.Context, c *client, args []string) error {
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
	const help = "Publish all the files that are registered for a dataset, as one new version"
	var o node.ReleaseOptions
	var discard bool
	c := a.remote("release DATASET", help, func(ctx context.Context, c *client, args []string) error {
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

	c.Flags().BoolVar(&discard, "discard", false, "forget the registered files instead; the files stay on disk")
	messageFlag(c, &o.Message)
	readersFlag(c, &o.Readers)
	return c
}
