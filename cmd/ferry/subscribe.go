package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/policy"
)

func (a *app) subscribeCommand() *cobra.Command {
	var s policy.Subscription
	var wait bool
	c := a.remote("subscribe PATTERN", "Keep the datasets that match at this site, present and future", func(ctx context.Context, c *client, args []string) (err error) {
		if s.Pattern, err = catalog.ParsePattern(args[0]); err != nil {
			return err
		}
		if s, err = post[policy.Subscription](ctx, c, "/v1/subscriptions", s); err != nil {
			return err
		}
		if wait {
			_, err = follow[struct{}](ctx, c, query("/v1/subscriptions/wait", "pattern", args[0]), struct{}{})
		}
		if !c.serving(ctx) {
			a.note("the subscription acts while `ferry serve` runs here")
		}
		return errors.Join(err, result(a, s, "Subscribed to "+text.Show(args[0])+"."))
	})
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the present datasets are here")
	globFlags(c, &s.Include, nil)
	priorityFlag(c, &s.Priority)
	return c
}

func (a *app) unsubscribeCommand() *cobra.Command {
	return a.remote("unsubscribe PATTERN", "End a subscription; what has arrived stays", func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/subscriptions", "pattern", args[0])
		if _, err := decode[struct{}](c.send(ctx, http.MethodDelete, route, nil)); err != nil { //nolint:bodyclose // decode does
			return err
		}
		return result(a, policy.Subscription{Pattern: catalog.Pattern(args[0])}, "Unsubscribed from "+text.Show(args[0])+".")
	})
}
