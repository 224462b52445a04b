package main

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node"
)

const inviteHelp = `Print a token with which a new member can join the mesh

The new member passes the token to "ferry join", which contacts this site. This site must be running
"ferry serve" at that time. Anyone who has the token can join, so send it as you would send a password.`

func (a *app) inviteCommand() *cobra.Command {
	var o node.InviteOptions
	c := a.remote("invite", inviteHelp, func(ctx context.Context, c *client, _ []string) error {
		invite, err := post[node.Invite](ctx, c, "/v1/invites", o)
		if err != nil {
			return err
		}
		return result(a, invite, invite.Token)
	})

	flags := c.Flags()
	flags.StringVar((*string)(&o.Role), "role", string(node.RoleSite),
		"give the new member this `ROLE`: admin, site or guest")
	flags.StringSliceVar(&o.Groups, "group", nil,
		"put the new member in `GROUP`; a site may publish in its groups' scopes")
	flags.Var(numberFlag(1, func(n int) { o.Uses = n }), "uses", "let N members join with the token (default 1)")
	flags.Var(durationFlag(&o.TTL), "ttl", "let the token expire after this time (default 1d)")
	flags.StringVar(&o.Via, "via", "",
		"let the new member reach this site through `SITE`, if a firewall blocks a direct connection")
	flags.Var(durationFlag(&o.Lifetime), "lifetime", "end the membership after this time (default: when it is revoked)")
	return c
}

func (a *app) sitesCommand() *cobra.Command {
	const help = "List the members of the mesh, and show which of them are online"
	return a.remote("sites", help, func(ctx context.Context, c *client, _ []string) error {
		_, err := table(ctx, c, "/v1/sites", "NAME ROLE ONLINE GROUPS ADDRESS TAGS", func(s node.Site) []string {
			groups := strings.Join(s.Groups, ",")
			return []string{s.Name, string(s.Role), yesNo(s.Online), groups, optionalArg(s.Addresses, 0), pairs(s.Tags)}
		})
		return err
	})
}

func (a *app) pingCommand() *cobra.Command {
	const help = "Measure the round-trip time to a member, and compare the two clocks"
	return a.remote("ping SITE", help, func(ctx context.Context, c *client, args []string) error {
		if err := trust.CheckName("site name", args[0]); err != nil {
			return err
		}
		pong, err := post[node.Pong](ctx, c, "/v1/sites/"+url.PathEscape(args[0])+"/ping", struct{}{})
		if err != nil {
			return err
		}

		// A node that runs in this process has already logged the warning to standard error.
		if pong.Warning != "" && c.own == nil {
			a.note("warning: %s", pong.Warning)
		}
		words := fmt.Sprintf("%s answered in %s", pong.Site, pong.RTT.Round(10*time.Microsecond))
		if len(pong.Via) > 0 {
			words += ", via " + strings.Join(pong.Via, " and ")
		}
		return result(a, pong, words)
	})
}

const grantHelp = `Change a member's groups, or renew its membership

The change takes effect without a restart. When a member leaves a group, the files that it has published
in that group's scope stay in their datasets. So that none are missed, --leave first asks the member and
the sites that hold the group's datasets, and refuses if one of them does not answer.`

func (a *app) grantCommand() *cobra.Command {
	var o node.GrantOptions
	c := a.remote("grant SITE", grantHelp, func(ctx context.Context, c *client, args []string) error {
		o.Site = args[0]
		site, err := post[node.Site](ctx, c, "/v1/grants", o)
		if err != nil {
			return err
		}

		a.warn(site.Warnings)
		until := "it is revoked"
		if !site.Expires.IsZero() {
			until = localTime(site.Expires)
		}
		groups := cmp.Or(strings.Join(site.Groups, ", "), "no group")
		return result(a, site, fmt.Sprintf("%s is a member until %s, in %s.", site.Name, until, groups))
	})

	c.Flags().Var(listFlag(&o.Join), "group", "add the member to these groups")
	c.Flags().Var(listFlag(&o.Leave), "leave", "take the member out of these groups")
	c.Flags().Var(periodFlag(&o.Lifetime, forever), "lifetime",
		`make the membership last this long from now, or "forever"`)
	forceFlag(c, &o.Force)
	c.MarkFlagsOneRequired("group", "leave", "lifetime")
	return c
}

const tokenHelp = `Print a token for the HTTP gateway, the dashboard and the API

Anyone who has the token can read whatever this member can read, at any site that has an HTTP port. Send
the token as you would send a password. To let a new member join, use "ferry invite" instead.`

func (a *app) tokenCommand() *cobra.Command {
	var o node.TokenOptions
	c := a.remote("token", tokenHelp, func(ctx context.Context, c *client, _ []string) error {
		token, err := post[node.Token](ctx, c, "/v1/tokens", o)
		if err != nil {
			return err
		}
		return result(a, token, token.Token)
	})

	c.Flags().Var(durationFlag(&o.TTL), "ttl", "let the token expire after this time (default 1d)")
	c.Flags().StringVar((*string)(&o.Only), "only", "", "limit the token to reading the datasets that match `PATTERN`")
	c.Flags().BoolVar(&o.Operate, "operate", false, "let the token also change things at this site")
	return c
}
