package main

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) readersCommand() *cobra.Command {
	var o node.ReaderOptions
	c := a.remote("readers DATASET", "Show or change who may read a dataset's files and their list\n\n"+
		"Name groups and members, or '*' for everyone. Admins always may, and so does whoever makes the change.", func(ctx context.Context, c *client, args []string) (err error) {
		var r node.Readers
		o.Dataset = catalog.Name(args[0])
		if o.Set == nil && o.Add == nil && o.Remove == nil {
			r, err = get[node.Readers](ctx, c, query("/v1/readers", "dataset", args[0]))
		} else {
			r, err = post[node.Readers](ctx, c, "/v1/readers", o)
		}
		if err != nil {
			return err
		}
		for _, warning := range r.Warnings {
			a.note("warning: %s", warning)
		}
		who := []string{"admins"}
		for _, group := range r.Groups {
			who = append(who, "group "+group)
		}
		who = slices.Concat(who, r.Members)
		if r.Everyone {
			who = []string{"every member"}
		}
		return result(a, r, text.Show(args[0])+" can be read by "+strings.Join(who, ", ")+".")
	})
	c.Flags().SortFlags = false
	c.Flags().Var(setter{"NAME,...", func(text string) error {
		o.Set = cmp.Or(o.Set, &[]string{})
		if text == "" {
			return nil
		}
		return listFlag(o.Set).Set(text)
	}}, "set", "only these")
	c.Flags().Var(listFlag(&o.Add), "add", "these too")
	c.Flags().Var(listFlag(&o.Remove), "remove", "no longer these")
	return c
}
