package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const voidedHelp = `List the files of void publications

A publication becomes void if someone who has not heard of it closes its dataset, revokes its author, or
takes its author out of the dataset's group. The files of a void publication are not part of the dataset.
The command asks every site for such files. To publish them again, use "ferry recover".`

func (a *app) voidedCommand() *cobra.Command {
	return a.remote("voided [PATTERN]", voidedHelp, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/voided", "pattern", optionalArg(args, 0))
		rows, err := table(ctx, c, route, "DATASET PATH SIZE BLAKE3 VERSION BY WHY", func(f node.VoidedFile) []string {
			if f.File == nil {
				a.note("warning: %s", f.Warning)
				return nil
			}
			return []string{
				string(f.Dataset), string(f.Path), units.Size(f.Size), shortHash(f.BLAKE3),
				string(f.Version), f.By, string(f.Reason),
			}
		})
		return a.noteIfEmpty(rows, err, "no file is voided")
	})
}

const recoverHelp = `Publish a dataset's voided files again, with their paths and attributes

"ferry voided" lists such files. The command first copies them into this site's storage root, from any
site that still has them.

If the dataset is closed, name another dataset with --as. If that dataset is new, it gets the same
readers as the files had before.`

func (a *app) recoverCommand() *cobra.Command {
	var o node.RecoverOptions
	c := a.remote("recover DATASET", recoverHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		r, err := post[node.PublishResult](ctx, c, "/v1/recover", o)
		if err != nil {
			return err
		}
		if !c.serving(ctx) {
			a.note("others can fetch the files while `ferry serve` runs here")
		}
		return a.printPublished(r, describeVersion(r), "recovered")
	})

	c.Flags().StringVar((*string)(&o.As), "as", "", "put the files in `DATASET` (default: their original dataset)")
	c.Flags().StringVar((*string)(&o.Version), "version", "", "recover only the files of the void publication `V`")
	c.Flags().BoolVar(&o.Replace, "replace", false, "replace any files that the dataset has at the same paths")
	a.choiceFlags(c, &o.Choice)
	messageFlag(c, &o.Message)
	return c
}
