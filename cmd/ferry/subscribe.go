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

const subscribeHelp = `Keep a replica at this site of every dataset that matches PATTERN

The subscription also covers datasets and files that are published later. ferry fetches them while
"ferry serve" runs. The filter of --where sees both a file's attributes and its dataset's attributes.

Subscribing again with the same pattern and filter changes that subscription. With a different filter,
it adds another subscription.`

func (a *app) subscribeCommand() *cobra.Command {
	var s node.Subscription
	var wait bool
	c := a.remote("subscribe PATTERN", subscribeHelp, func(ctx context.Context, c *client, args []string) (err error) {
		s.Pattern, err = catalog.ParsePattern(args[0])
		if err != nil {
			return err
		}
		s, err = post[node.Subscription](ctx, c, "/v1/subscriptions", s)
		if err != nil {
			return err
		}

		// The subscription exists even if waiting fails, so the result is printed in either case.
		if wait {
			_, err = follow[struct{}](ctx, c, query("/v1/subscriptions/wait", "pattern", args[0]), struct{}{})
		}
		if !c.serving(ctx) {
			a.note("the subscription acts while `ferry serve` runs here")
		}
		return errors.Join(err, result(a, s, "Subscribed to "+text.Show(describeSubscription(s))+"."))
	})

	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the datasets that match now have arrived")
	globFlags(c, &s.Include, &s.Exclude)
	whereFlag(c, &s.Where, fileFilterUsage)
	priorityFlag(c, &s.Priority)
	return c
}

const unsubscribeHelp = `End the subscriptions to a pattern

The files that have already arrived stay at this site. To delete them, use "ferry drop".`

func (a *app) unsubscribeCommand() *cobra.Command {
	var s node.Subscription
	c := a.remote("unsubscribe PATTERN", unsubscribeHelp, func(ctx context.Context, c *client, args []string) error {
		s.Pattern = catalog.Pattern(args[0])
		route := query("/v1/subscriptions", "pattern", args[0], "where", s.Where)
		if _, err := remove[struct{}](ctx, c, route); err != nil {
			return err
		}
		return result(a, s, "Unsubscribed from "+text.Show(describeSubscription(s))+".")
	})
	whereFlag(c, &s.Where, "end only the subscription that has this FILTER")
	return c
}

func describeSubscription(s node.Subscription) string {
	words := slices.Concat([]string{string(s.Pattern)}, s.Include)
	if len(s.Exclude) > 0 {
		words = append(words, "except")
		words = append(words, s.Exclude...)
	}
	if s.Where != "" {
		words = append(words, "where", s.Where)
	}
	if s.Priority != 0 {
		words = append(words, "at priority", strconv.Itoa(s.Priority))
	}
	return strings.Join(words, " ")
}
