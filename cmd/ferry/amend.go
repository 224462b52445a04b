package main

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
)

// publishChange calls a route that makes a publication without reading any files, and prints the new version.
func publishChange[In any](ctx context.Context, c *client, route string, in In) error {
	r, err := post[node.PublishResult](ctx, c, route, in)
	if err != nil {
		return err
	}

	words := describeDatasetVersion(r.Dataset)
	if details := slices.Concat(describeChanges(r.Changes), stateLabels(r.Dataset)); len(details) > 0 {
		words += " (" + strings.Join(details, ", ") + ")"
	}
	if r.Changes != (catalog.Changes{}) && !c.serving(ctx) {
		c.app.note("others can fetch the list of changes while `ferry serve` runs here")
	}
	return c.app.printPublished(r, words, "published")
}

const attrHelp = `Change the attributes of a dataset or of its files

Attributes are keys and values, such as run=7, that --where can search for. Changing them makes a new
version of the dataset, but moves no data. A change to file attributes applies to every file, unless
you choose some files with --include, --exclude, --where or --files.`

func (a *app) attrCommand() *cobra.Command {
	var o node.AttrOptions
	c := a.remote("attr DATASET", attrHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		return publishChange(ctx, c, "/v1/attrs", o)
	})

	c.Flags().SortFlags = false
	c.Flags().Var(pairFlag(&o.Attrs, false), "attr", "set an attribute of the dataset")
	c.Flags().StringArrayVar(&o.Unset, "unset", nil, "remove the attribute `K` from the dataset")
	a.fileAttrFlags(c, &o.FileAttrs)
	c.Flags().StringArrayVar(&o.FileUnset, "file-unset", nil, "remove the attribute `K` from each file")
	a.choiceFlags(c, &o.Choice)
	messageFlag(c, &o.Message)
	c.MarkFlagsOneRequired("attr", "unset", "file-attr", "attr-pattern", "attrs-from", "file-unset")
	return c
}

const withdrawHelp = `Take files out of a dataset, or withdraw the whole dataset

This deletes nothing. Each site moves its copies of the files out of its replica (see "ferry aside"),
and earlier versions of the dataset still list them. To bring the files back, publish them again.`

func (a *app) withdrawCommand() *cobra.Command {
	var o node.WithdrawOptions
	run := func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		o.Files = append(o.Files, datasetPaths(args[1:])...)
		return publishChange(ctx, c, "/v1/withdraw", o)
	}

	c := a.remote("withdraw DATASET [PATH]...", withdrawHelp, run)
	a.choiceFlags(c, &o.Choice)
	c.Flags().BoolVar(&o.All, "all", false, "withdraw the whole dataset")
	messageFlag(c, &o.Message)
	return c
}

const closeHelp = `Close a dataset for good, so that it can never change again

Afterwards, no file can be added, replaced or withdrawn. Any publication that this site has not yet
heard of becomes void, which means that it is not part of the dataset. To avoid that, the command first
asks the sites that hold the dataset or may publish in it, and refuses if one of them does not answer.`

func (a *app) closeCommand() *cobra.Command {
	var o node.CloseOptions
	c := a.remote("close DATASET", closeHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		return publishChange(ctx, c, "/v1/close", o)
	})
	forceFlag(c, &o.Force)
	messageFlag(c, &o.Message)
	return c
}
