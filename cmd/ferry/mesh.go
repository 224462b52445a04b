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

func (a *app) inviteCommand() *cobra.Command {
	var o node.InviteOptions
	c := a.remote("invite", "Print a token with which another member can join\n\n"+
		"It is redeemed at this site, which must be serving then. Send it as you would a password.", func(ctx context.Context, c *client, _ []string) error {
		invite, err := post[node.Invite](ctx, c, "/v1/invites", o)
		if err != nil {
			return err
		}
		return result(a, invite, invite.Token)
	})
	c.Flags().StringVar((*string)(&o.Role), "role", string(node.RoleSite), "the member's `ROLE`: admin, site or guest")
	c.Flags().StringSliceVar(&o.Groups, "group", nil, "a `GROUP` in whose scope it may publish")
	c.Flags().Var(numberFlag(1, func(n int) { o.Uses = n }), "uses", "how many may join with it (default 1)")
	c.Flags().Var(durationFlag(&o.TTL), "ttl", "how long it can be redeemed (default 1d)")
	c.Flags().StringVar(&o.Via, "via", "", "a `SITE` that leads the newcomer here, if a firewall keeps it from dialling this one")
	c.Flags().Var(durationFlag(&o.Lifetime), "lifetime", "how long the membership lasts (default: until revoked)")
	return c
}

func (a *app) sitesCommand() *cobra.Command {
	return a.remote("sites", "List the members, and whether each is online", func(ctx context.Context, c *client, _ []string) error {
		_, err := table(ctx, c, "/v1/sites", "NAME ROLE ONLINE GROUPS ADDRESS TAGS", func(s node.Site) []string {
			return []string{s.Name, string(s.Role), yesNo(s.Online), strings.Join(s.Groups, ","), optionalArg(s.Addresses, 0), pairs(s.Tags)}
		})
		return err
	})
}

func (a *app) pingCommand() *cobra.Command {
	return a.remote("ping SITE", "Measure the round trip to a member, and compare clocks", func(ctx context.Context, c *client, args []string) error {
		if err := trust.CheckName("site name", args[0]); err != nil {
			return err
		}
		pong, err := post[node.Pong](ctx, c, "/v1/sites/"+url.PathEscape(args[0])+"/ping", struct{}{})
		if err != nil {
			return err
		}
		if pong.Warning != "" && c.own == nil { // this process's own node has said so already
			a.note("warning: %s", pong.Warning)
		}
		words := fmt.Sprintf("%s answered in %s", pong.Site, pong.RTT.Round(10*time.Microsecond))
		if len(pong.Via) > 0 {
			words += ", via " + strings.Join(pong.Via, " and ")
		}
		return result(a, pong, words)
	})
}

func (a *app) grantCommand() *cobra.Command {
	var o node.GrantOptions
	c := a.remote("grant SITE", "Change a member's groups, or renew its membership, with no restart\n\n"+
		"What it has published in a group that it leaves stays. To be sure of that, --leave first asks the member\n"+
		"and the sites that hold the group's datasets, and refuses if one of them does not answer.", func(ctx context.Context, c *client, args []string) error {
		o.Site = args[0]
		site, err := post[node.Site](ctx, c, "/v1/grants", o)
		if err != nil {
			return err
		}
		a.warn(site.Warnings)
		until := "it is revoked"
		if !site.Expires.IsZero() {
			until = site.Expires.Local().Format(time.DateTime)
		}
		return result(a, site, fmt.Sprintf("%s is a member until %s, in %s.", site.Name, until, cmp.Or(strings.Join(site.Groups, ", "), "no group")))
	})
	c.Flags().Var(listFlag(&o.Join), "group", "the groups that it joins")
	c.Flags().Var(listFlag(&o.Leave), "leave", "the groups that it leaves")
	c.Flags().Var(periodFlag(&o.Lifetime, forever), "lifetime", "how long the membership lasts from now on, or "+forever)
	forceFlag(c, &o.Force)
	c.MarkFlagsOneRequired("group", "leave", "lifetime")
	return c
}

func (a *app) tokenCommand() *cobra.Command {
	var o node.TokenOptions
	c := a.remote("token", "Print a token for gateways, dashboards and the API\n\n"+
		"Its bearer reads as this member at any site that has an HTTP port. Send it as you would a password.", func(ctx context.Context, c *client, _ []string) error {
		token, err := post[node.Token](ctx, c, "/v1/tokens", o)
		if err != nil {
			return err
		}
		return result(a, token, token.Token)
	})
	c.Flags().Var(durationFlag(&o.TTL), "ttl", "how long it lasts (default 1d)")
	c.Flags().StringVar((*string)(&o.Only), "only", "", "only for reading the datasets that match `PATTERN`")
	c.Flags().BoolVar(&o.Operate, "operate", false, "also for changing things at this site")
	return c
}
