package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

const destroyHelp = `Have every site delete a dataset, after a wait in which that can be undone

When the wait ends, this site's node confirms the order, once it has heard from every site that could have
undone it. If that node is gone or never serves, an owner or an admin confirms with --confirm.
Rules do not stop it. Files that were published or adopted in place stay, and the name cannot be used again.`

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
			return partialError{errors.New(r.Risk + "; run `ferry destroy --undo` again to tell the sites that return")}
		}
		return nil
	})
	c.Flags().Var(durationFlag(&o.Wait), "after", "how long it can be undone (default 7d)")
	c.Flags().BoolVar(&o.Undo, "undo", false, "call it off")
	c.Flags().BoolVar(&o.Confirm, "confirm", false, "after the wait, confirm an order in place of the node that gave it")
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
		return fmt.Sprintf("Every copy of %s (%s) will be deleted after %s. Until then, `ferry destroy --undo` calls that off.",
			name, amount(r.Files, r.Bytes), r.Destruction.Local().Format(time.DateTime))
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

// forceFlag is for the commands that void what this site has not heard of.
func forceFlag(c *cobra.Command, force *bool) {
	c.Flags().BoolVar(force, "force", false, "go on even if sites whose word is needed do not answer")
}
