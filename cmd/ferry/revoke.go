package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node"
)

const revokeHelp = `Remove a member from the mesh for good

The files that the member has published stay in their datasets, and the members that it has invited
stay in the mesh. Anything that the member signs afterwards is ignored.

The command first asks every site for the member's publications, and refuses if a site that may know of
more does not answer. It names the datasets that only the member holds. To see those datasets before
you revoke, use --dry-run.`

func (a *app) revokeCommand() *cobra.Command {
	var o node.RevokeOptions
	c := a.remote("revoke SITE", revokeHelp, func(ctx context.Context, c *client, args []string) error {
		o.Site = args[0]
		if err := trust.CheckName("site name", o.Site); err != nil {
			return err
		}
		r, err := post[node.RevokeResult](ctx, c, "/v1/revocations", o)
		if err != nil {
			return err
		}

		a.warn(r.Warnings)
		return result(a, r, describeRevocation(o, r))
	})
	c.Flags().BoolVarP(&o.DryRun, "dry-run", "n", false,
		"show which datasets would be lost and which sites do not answer, and revoke nobody")
	forceFlag(c, &o.Force)
	return c
}

func describeRevocation(o node.RevokeOptions, r node.RevokeResult) string {
	lines := []string{"Revoked " + r.Name + "."}
	if o.DryRun {
		lines = []string{"This would revoke " + r.Name + "."}
	}
	if len(r.OnlyHolderOf) == 0 {
		return lines[0]
	}

	lines = append(lines, "No other site in reach has a whole copy of these datasets:")
	for _, name := range r.OnlyHolderOf {
		lines = append(lines, "  "+text.Show(string(name)))
	}
	if o.DryRun {
		lines = append(lines,
			"To keep them, first run `ferry replicate DATASET --wait`, or `ferry retire` at "+r.Name+".")
	} else {
		lines = append(lines, "To keep them, bring their files from "+r.Name+" to a site, and run `ferry adopt` there.")
	}
	return strings.Join(lines, "\n")
}
