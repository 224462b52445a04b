package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

const destroyHelp = `Order every site to delete a dataset, after a wait during which you can undo the order

When the wait ends, this site's node asks every site that could have undone the order, and then confirms
the order. Sites delete only after that. If this node is gone by then, or never runs "ferry serve", an
owner of the dataset or an admin must confirm the order with --confirm.

Rules do not protect a dataset from this command. Files that were published or adopted outside a storage
root are not deleted. The dataset's name can never be used again.`

func (a *app) destroyCommand() *cobra.Command {
	var o node.DestroyOptions
	c := a.remote("destroy DATASET", destroyHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		r, err := post[node.DestroyResult](ctx, c, "/v1/destructions", o)
		if err != nil {
			return err
		}

		a.warn(r.Warnings)
		if err := result(a, r, describeDestruction(o, r)); err != nil {
			return err
		}
		if r.Risk != "" {
			const remedy = "run `ferry destroy --undo` again to tell the sites that return"
			return partialError{errors.New(r.Risk + "; " + remedy)}
		}
		return nil
	})

	c.Flags().Var(durationFlag(&o.Wait), "after", "wait this long before anything is deleted (default 7d)")
	c.Flags().BoolVar(&o.Undo, "undo", false, "cancel the order to destroy the dataset")
	c.Flags().BoolVar(&o.Confirm, "confirm", false,
		"confirm an order whose wait has ended, if the node that gave the order cannot")
	forceFlag(c, &o.Force)
	c.MarkFlagsMutuallyExclusive("after", "undo", "confirm")
	return c
}

func describeDestruction(o node.DestroyOptions, r node.DestroyResult) string {
	name := text.Show(string(r.Name))
	switch {
	case o.Confirm:
		return "The order to destroy " + name + " is confirmed. " +
			"Each site deletes its copy once its own count of the wait has passed."
	case !o.Undo:
		return fmt.Sprintf("Every copy of %s (%s) will be deleted after %s. "+
			"Until then, `ferry destroy --undo` calls that off.",
			name, amount(r.Files, r.Bytes), localTime(r.Destruction))
	}

	words := name + " will not be destroyed."
	if r.Risk != "" {
		words = "The order to destroy " + name + " is undone at the sites that were reached."
	}
	if len(r.Unreached) > 0 {
		words += "\nThese sites may hold a copy, and have not been reached: " + strings.Join(r.Unreached, ", ") + "."
	}
	return words
}

// forceFlag adds --force to a command that must first hear from other sites, because it voids any record that this site
// has missed.
func forceFlag(c *cobra.Command, force *bool) {
	c.Flags().BoolVar(force, "force", false, "go ahead even if some of the sites that must be asked do not answer")
}
