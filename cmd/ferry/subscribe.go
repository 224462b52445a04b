package main

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) subscribeCommand() *cobra.Command {
	var s node.Subscription
	var wait bool
	c := a.remote("subscribe PATTERN", "Keep the datasets that match at this site, present and future\n\n"+
		"With --where, a file passes on its own attributes and those of its dataset. Subscribing again with\n"+
		"the same pattern and filter changes that subscription, and another filter adds one.", func(ctx context.Context, c *client, args []string) (err error) {
		if s.Pattern, err = catalog.ParsePattern(args[0]); err != nil {
			return err
		}
		if s, err = post[node.Subscription](ctx, c, "/v1/subscriptions", s); err != nil {
			return err
		}
		if wait {
			_, err = follow[struct{}](ctx, c, query("/v1/subscriptions/wait", "pattern", args[0]), struct{}{})
		}
		if !c.serving(ctx) {
			a.note("the subscription acts while `ferry serve` runs here")
		}
		return errors.Join(err, result(a, s, "Subscribed to "+text.Show(describeSubscription(s))+"."))
	})
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the present datasets are here")
	globFlags(c, &s.Include, &s.Exclude)
	whereFlag(c, &s.Where, fileFilterUsage)
	priorityFlag(c, &s.Priority)
	return c
}

func (a *app) unsubscribeCommand() *cobra.Command {
	var s node.Subscription
	c := a.remote("unsubscribe PATTERN", "End the subscriptions to a pattern; what has arrived stays", func(ctx context.Context, c *client, args []string) error {
		s.Pattern = catalog.Pattern(args[0])
		if _, err := remove[struct{}](ctx, c, query("/v1/subscriptions", "pattern", args[0], "where", s.Where)); err != nil {
			return err
		}
		return result(a, s, "Unsubscribed from "+text.Show(describeSubscription(s))+".")
	})
	whereFlag(c, &s.Where, "only the one that has this FILTER")
	return c
}

func describeSubscription(s node.Subscription) string {
	words := slices.Concat([]string{string(s.Pattern)}, s.Include)
	if len(s.Exclude) > 0 {
		words = append(append(words, "except"), s.Exclude...)
	}
	if s.Where != "" {
		words = append(words, "where", s.Where)
	}
	if s.Priority != 0 {
		words = append(words, "at priority", strconv.Itoa(s.Priority))
	}
	return strings.Join(words, " ")
}
