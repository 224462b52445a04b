package main

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

const readersHelp = `Show or change who may read a dataset

Only readers can fetch a dataset's files, or see the list of its files. In the flags, name groups and
members, or give '*' for every member. Admins can always read, and so can the member who makes the change.`

func (a *app) readersCommand() *cobra.Command {
	var o node.ReaderOptions
	c := a.remote("readers DATASET", readersHelp, func(ctx context.Context, c *client, args []string) (err error) {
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

		a.warn(r.Warnings)
		return result(a, r, text.Show(args[0])+" can be read by "+describeReaders(r)+".")
	})

	// An empty --set is allowed. It leaves only the admins and this member as readers.
	setReaders := func(text string) error {
		o.Set = cmp.Or(o.Set, &[]string{})
		if text == "" {
			return nil
		}
		return listFlag(o.Set).Set(text)
	}
	c.Flags().SortFlags = false
	c.Flags().Var(setter{"NAME,...", setReaders}, "set", "replace the readers with these groups and members")
	c.Flags().Var(listFlag(&o.Add), "add", "add these groups and members to the readers")
	c.Flags().Var(listFlag(&o.Remove), "remove", "remove these groups and members from the readers")
	return c
}

func describeReaders(r node.Readers) string {
	if r.Everyone {
		return "every member"
	}

	readers := []string{"admins"}
	for _, group := range r.Groups {
		readers = append(readers, "group "+group)
	}
	readers = append(readers, r.Members...)
	return strings.Join(readers, ", ")
}
