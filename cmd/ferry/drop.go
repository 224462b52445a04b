package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/node"
)

func (a *app) dropCommand() *cobra.Command {
	return a.remote("drop DATASET", "Delete this site's replica, if other sites vouch for every file of it\n\n"+
		"Files that were published or adopted in place stay.", func(ctx context.Context, c *client, args []string) error {
		r, err := remove[node.DropResult](ctx, c, query("/v1/replicas", "dataset", args[0]))
		if err != nil {
			return err
		}
		return result(a, r, fmt.Sprintf("Deleted %s, kept at %s.", amount(r.Files, r.Bytes), strings.Join(r.KeptAt, ", ")))
	})
}
