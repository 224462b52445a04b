package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func setupFlags(c *cobra.Command, setup *node.Setup) *cobra.Command {
	c.Flags().StringVar(&setup.Name, "name", "", "this member's `NAME` in the mesh")
	c.Flags().StringVar(&setup.Root, "root", "", "`DIR` for replicas (default: data, in the home)")
	c.Flags().StringVar(&setup.Listen, "listen", "", "`ADDR` to serve on, as host:port, a multiaddr or none (default 0.0.0.0:7447; none for a guest)")
	c.Flags().StringArrayVar(&setup.Announce, "announce", nil, "`ADDR` that others should dial, if not that one")
	c.Flags().Var(pairFlag(&setup.Tags, true), "tag", "a fact about this site, such as country=CH")
	require(c, "name")
	return c
}

func describeAddresses(status node.Status) string {
	return cmp.Or(strings.Join(status.Addresses, ", "), "no port (it only dials out)")
}

func (a *app) initCommand() *cobra.Command {
	var setup node.Setup
	return setupFlags(command("init --name NAME", "Found a mesh, with this site as its first admin", func(context.Context, []string) error {
		status, err := node.Init(node.Options{Home: a.home, Logger: a.warningLogger()}, setup)
		if err != nil {
			return err
		}
		return result(a, status, fmt.Sprintf("Founded a mesh as %s, to be reached at %s.\nRun `ferry serve`, then `ferry invite` for each other site.",
			status.Name, describeAddresses(status)))
	}), &setup)
}

func (a *app) joinCommand() *cobra.Command {
	var setup node.Setup
	return setupFlags(command("join TOKEN --name NAME", "Join a mesh with a token from `ferry invite`", func(ctx context.Context, args []string) error {
		status, err := node.Join(ctx, node.Options{Home: a.home, Logger: a.warningLogger()}, args[0], setup)
		if err != nil {
			return err
		}
		next := "Run `ferry serve` to hold data, at " + describeAddresses(status) + "; `ferry ls` and `ferry get` work without it."
		if status.Role == node.RoleGuest {
			next = "`ferry ls` lists the datasets, and `ferry get` fetches one."
		}
		return result(a, status, fmt.Sprintf("Joined as %s (%s).\n%s", status.Name, status.Role, next))
	}), &setup)
}

func (a *app) statusCommand() *cobra.Command {
	return a.remote("status", "Show this member, its subscriptions, and what it is fetching or waiting for", func(ctx context.Context, c *client, _ []string) error {
		s, err := get[node.Status](ctx, c, "/v1/status")
		if err != nil {
			return err
		}
		var lines []string
		line := func(label, value string) {
			if value != "" {
				lines = append(lines, fmt.Sprintf("%-11s %s", label, text.Show(value)))
			}
		}
		line("name", fmt.Sprintf("%s (%s)", s.Name, s.Role))
		line("groups", strings.Join(s.Groups, ", "))
		line("tags", pairs(s.Tags))
		line("mesh", fmt.Sprintf("%s, of %s", s.Mesh, units.Count(int64(s.Members), "member")))
		line("home", string(s.Home))
		line("root", string(s.Root))
		line("used", describeSizes(s.Used))
		if s.Retiring {
			line("retiring", "yes; `ferry retire` says how far that has come")
		}
		line("address", strings.Join(s.Addresses, ", "))
		line("http", s.Gateway)
		if s.Online {
			line("serving", "yes, connected to "+units.Count(int64(s.Peers), "member"))
		} else {
			line("serving", "no")
		}
		for _, subscription := range s.Subscriptions {
			line("subscribed", describeSubscription(subscription))
		}
		for _, transfer := range s.Transfers {
			line("fetching", string(transfer.Dataset)+"  "+describeProgress(transfer))
		}
		if more := s.Pending - len(s.Transfers); more > 0 {
			line("fetching", fmt.Sprintf("and %d more", more))
		}
		line("at risk", describeRisks(s.AtRisk))
		for _, warning := range s.Warnings {
			line("warning", warning)
		}
		return result(a, s, strings.Join(lines, "\n"))
	})
}
