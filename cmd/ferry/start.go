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

// setupFlags adds the flags that init and join share.
func setupFlags(c *cobra.Command, setup *node.Setup) {
	flags := c.Flags()
	flags.StringVar(&setup.Name, "name", "", "call this member `NAME` in the mesh")
	flags.StringVar(&setup.Root, "root", "",
		"keep replicas in `DIR`, which becomes the storage root (default: the folder data in the home)")
	flags.StringVar(&setup.Listen, "listen", "",
		"listen for other members on `ADDR`, which is host:port, a multiaddr or none\n"+
			"(default 0.0.0.0:7447, or none for a guest)")
	flags.StringArrayVar(&setup.Announce, "announce", nil,
		"tell other members to connect to `ADDR`, if that differs from the address to listen on")
	flags.Var(pairFlag(&setup.Tags, true), "tag",
		"state a fact about this site that rules can test, such as country=CH")
	require(c, "name")
}

// describeAddresses says where other members can reach a node.
func describeAddresses(status node.Status) string {
	return cmp.Or(strings.Join(status.Addresses, ", "), "no port (it only dials out)")
}

const initHelp = `Create a new mesh, with this site as its first admin

Run this command at one site only. It creates the home folder, with this member's key and settings.
Every other member joins with "ferry join".`

func (a *app) initCommand() *cobra.Command {
	var setup node.Setup
	c := command("init --name NAME", initHelp, func(context.Context, []string) error {
		status, err := node.Init(node.Options{Home: a.home, Logger: a.warningLogger()}, setup)
		if err != nil {
			return err
		}

		words := fmt.Sprintf("Founded a mesh as %s, to be reached at %s.\n", status.Name, describeAddresses(status))
		return result(a, status, words+"Run `ferry serve`, then `ferry invite` for each other site.")
	})
	setupFlags(c, &setup)
	return c
}

const joinHelp = `Join an existing mesh

An admin of the mesh makes the TOKEN with "ferry invite", and the admin's site must be running. The
command creates the home folder, with this member's key and settings. If it fails, you can run it again
with the same token and the same home.`

func (a *app) joinCommand() *cobra.Command {
	var setup node.Setup
	c := command("join TOKEN --name NAME", joinHelp, func(ctx context.Context, args []string) error {
		status, err := node.Join(ctx, node.Options{Home: a.home, Logger: a.warningLogger()}, args[0], setup)
		if err != nil {
			return err
		}

		next := "Run `ferry serve` to hold data, at " + describeAddresses(status) +
			"; `ferry ls` and `ferry get` work without it."
		if status.Role == node.RoleGuest {
			next = "`ferry ls` lists the datasets, and `ferry get` fetches one."
		}
		return result(a, status, fmt.Sprintf("Joined as %s (%s).\n%s", status.Name, status.Role, next))
	})
	setupFlags(c, &setup)
	return c
}

func (a *app) statusCommand() *cobra.Command {
	const help = "Show this member's state, subscriptions, transfers and warnings"
	return a.remote("status", help, func(ctx context.Context, c *client, _ []string) error {
		status, err := get[node.Status](ctx, c, "/v1/status")
		if err != nil {
			return err
		}
		return result(a, status, describeStatus(status))
	})
}

// describeStatus returns a labelled line for each part of the status that is not empty.
func describeStatus(s node.Status) string {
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
	return strings.Join(lines, "\n")
}
