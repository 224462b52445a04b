package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

// revise makes a call that publishes without reading files, and prints what it did.
func publishChange[In any](ctx context.Context, c *client, route string, in In) error {
	r, err := post[node.PublishResult](ctx, c, route, in)
	if err != nil {
		return err
	}
	words := fmt.Sprintf("%s version %s: %s", text.Show(string(r.Name)), r.Version, amount(r.Files, r.Bytes))
	if done := slices.Concat(describeChanges(r.Changes), stateLabels(r.Dataset)); len(done) > 0 {
		words += " (" + strings.Join(done, ", ") + ")"
	}
	if r.Changes != (catalog.Changes{}) && !c.serving(ctx) {
		c.app.note("others can fetch the list of changes while `ferry serve` runs here")
	}
	return c.app.printPublished(r, words, "published")
}

func (a *app) attrCommand() *cobra.Command {
	var o node.AttrOptions
	c := a.remote("attr DATASET", "Correct the attributes of a dataset or of its files, and move no data\n\n"+
		"--include, --exclude, --where and --files choose the files that change; by default, all do.", func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		return publishChange(ctx, c, "/v1/attrs", o)
	})
	c.Flags().SortFlags = false
	c.Flags().Var(pairFlag(&o.Attrs, false), "attr", "an attribute of the dataset")
	c.Flags().StringArrayVar(&o.Unset, "unset", nil, "remove the dataset's attribute `K`")
	a.fileAttrFlags(c, &o.FileAttrs)
	c.Flags().StringArrayVar(&o.FileUnset, "file-unset", nil, "remove each file's attribute `K`")
	a.choiceFlags(c, &o.Choice)
	messageFlag(c, &o.Message)
	c.MarkFlagsOneRequired("attr", "unset", "file-attr", "attr-pattern", "attrs-from", "file-unset")
	return c
}

func (a *app) withdrawCommand() *cobra.Command {
	var o node.WithdrawOptions
	c := a.remote("withdraw DATASET [PATH]...", "Take files out of a dataset, or withdraw it as a whole\n\n"+
		"Each site sets its copies aside, and earlier versions keep them. Publishing them again brings them back.", func(ctx context.Context, c *client, args []string) error {
		o.Dataset, o.Files = catalog.Name(args[0]), append(o.Files, datasetPaths(args[1:])...)
		return publishChange(ctx, c, "/v1/withdraw", o)
	})
	a.choiceFlags(c, &o.Choice)
	c.Flags().BoolVar(&o.All, "all", false, "the whole dataset")
	messageFlag(c, &o.Message)
	return c
}

func (a *app) closeCommand() *cobra.Command {
	var o node.CloseOptions
	c := a.remote("close DATASET", "End a dataset for good: nothing can be added, replaced or withdrawn afterwards\n\n"+
		"A publication that this site has not heard of becomes void. So it first asks the sites that may publish\n"+
		"into the dataset or that hold it, and refuses if one of them does not answer.", func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		return publishChange(ctx, c, "/v1/close", o)
	})
	forceFlag(c, &o.Force)
	messageFlag(c, &o.Message)
	return c
}
