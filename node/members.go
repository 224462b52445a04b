package node

import (
	"cmp"
	"context"
	"maps"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

// A Role is a member's set of rights.
type Role string

// The roles.
const (
	// RoleAdmin may do everything, including inviting and revoking members.
	RoleAdmin Role = "admin"
	// RoleSite holds data, and publishes in the scopes of its groups.
	RoleSite Role = "site"
	// RoleGuest reads, and publishes under its own name. A guest's files never count as a copy.
	RoleGuest Role = "guest"
)

// A Site is a member of the mesh, in any role.
type Site struct {
	Name   string            `json:"name"`
	Role   Role              `json:"role"`
	Groups []string          `json:"groups"`
	Tags   map[string]string `json:"tags"`
	Online bool              `json:"online"`
	// ID is the member's public key. It is accepted wherever a member's name is.
	ID        string    `json:"id"`
	Addresses []string  `json:"addresses"`
	Expires   time.Time `json:"expires,omitzero"`
	// Gateway is the URL of the member's HTTP port, if it has one.
	Gateway string `json:"gateway,omitempty"`
	// Warnings are set only by a call that changes the membership.
	Warnings []string `json:"warnings,omitempty"`
}

func describeSite(m trust.Member) Site {
	site := Site{
		Name:      m.Name,
		Role:      Role(m.Role),
		Groups:    nonNil(m.Groups),
		Tags:      map[string]string{},
		ID:        m.Subject.String(),
		Addresses: membership.HostPorts(m.Addresses),
		Gateway:   m.Gateway,
	}
	maps.Copy(site.Tags, m.Tags)
	if m.Expires != 0 {
		site.Expires = time.Unix(m.Expires, 0).UTC()
	}
	return site
}

// Sites lists the present members by name, and asks each whether it is online.
func (n *Node) Sites(ctx context.Context) ([]Site, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := n.peers.Refresh(ctx, record.Members); err != nil {
		return nil, err
	}

	members := n.ledger.ActiveMembers()
	online := n.peers.ProbeMembers(ctx, convertEach(members, func(m trust.Member) peer.ID { return m.Subject }))
	sites := make([]Site, len(members))
	for i, member := range members {
		sites[i] = describeSite(member)
		sites[i].Online = online[member.Subject]
	}
	return sites, context.Cause(ctx)
}

// A Pong is the answer to a ping.
type Pong struct {
	Site string        `json:"site"`
	RTT  time.Duration `json:"rtt_ns"`
	// Via names the sites on the way, if the member could not be dialled.
	Via []string `json:"via,omitempty"`
	// Skew is how far the member's clock is ahead of this node's. Warning is set if that is too far.
	Skew    time.Duration `json:"skew_ns"`
	Warning string        `json:"warning,omitempty"`
}

// Ping measures the round trip to a member.
func (n *Node) Ping(ctx context.Context, site string) (Pong, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	member, err := n.peers.Find(ctx, site)
	if err != nil {
		return Pong{}, err
	}
	if member.Subject == n.host.ID() {
		return Pong{Site: member.Name}, nil
	}

	pong, err := n.peers.Ping(ctx, member.Subject)
	return Pong{Site: member.Name, RTT: pong.RTT, Via: pong.Via, Skew: pong.Skew, Warning: pong.Warning}, err
}

// InviteOptions say whom an invite admits. The zero value admits one site, within a day.
type InviteOptions struct {
	Role   Role     `json:"role,omitempty"`
	Groups []string `json:"groups,omitempty"`
	// Uses is how many members can join with the invite.
	Uses int `json:"uses,omitempty"`
	// TTL is how long the invite can be redeemed.
	TTL time.Duration `json:"ttl_ns,omitempty"`
	// Lifetime is how long a membership lasts after joining. Zero means until it is revoked.
	Lifetime time.Duration `json:"lifetime_ns,omitempty"`
	// Via names a site through which the invite is redeemed, for a newcomer who cannot dial this node.
	Via string `json:"via,omitempty"`
}

// An Invite lets its bearer join through the node that made it.
type Invite struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Invite makes an invite. Only an admin may.
func (n *Node) Invite(ctx context.Context, o InviteOptions) (Invite, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	grant := trust.Grant{Role: trust.Role(cmp.Or(o.Role, RoleSite)), Groups: sortedSet(o.Groups)}
	token, expires, err := n.membership.Invite(ctx, membership.Invitation{
		Grant: grant, Uses: o.Uses, TTL: o.TTL, Lifetime: o.Lifetime, Via: o.Via,
	})
	if err != nil {
		return Invite{}, err
	}
	return Invite{Token: token.String(), Expires: expires.UTC().Truncate(time.Second)}, nil
}

// GrantOptions change a membership.
type GrantOptions struct {
	Site string `json:"site"`
	// Join and Leave are names of groups.
	Join  []string `json:"join,omitempty"`
	Leave []string `json:"leave,omitempty"`
	// Lifetime, unless it is nil, is how long the membership lasts from now on. Zero means until it is revoked.
	Lifetime *time.Duration `json:"lifetime_ns,omitempty"`
	// Force lets the member leave groups even if sites that may know of its publications there do not answer.
	Force bool `json:"force,omitempty"`
}

// Grant gives a member a new certificate, even if its last certificate has expired. The change takes effect at each
// site as soon as that site hears of it.
//
// A member's publications in a group that it leaves stay valid only if this node has heard of them. So unless it is
// forced, Grant refuses to take a member out of a group while a site that may know of more publications does not
// answer.
func (n *Node) Grant(ctx context.Context, o GrantOptions) (Site, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	member, warnings, err := n.membership.Grant(ctx, membership.Change(o))
	if err != nil {
		return Site{}, err
	}
	site := describeSite(member)
	site.Warnings = warnings
	return site, nil
}

// RevokeOptions name a member whose membership is to end.
type RevokeOptions struct {
	Site string `json:"site"`
	// Force revokes the member even if sites that may know of its publications do not answer.
	Force bool `json:"force,omitempty"`
	// DryRun reports what revoking would do, and revokes nobody.
	DryRun bool `json:"dry_run,omitempty"`
}

// A RevokeResult describes the member, and what the mesh loses with it.
type RevokeResult struct {
	Site
	// OnlyHolderOf names the datasets that the member holds, and of which no other site in reach has a whole copy.
	OnlyHolderOf []catalog.Name `json:"only_holder_of,omitempty"`
}

// Revoke is [Node.RevokeAndReport] with no options, for a caller that needs only the member.
func (n *Node) Revoke(ctx context.Context, site string) (Site, error) {
	result, err := n.RevokeAndReport(ctx, RevokeOptions{Site: site})
	return result.Site, err
}

// RevokeAndReport ends a membership for good. Every site that hears of that closes its connections to the member.
//
// The member's publications stay, and so do the members that it has invited. But a record that it signs afterwards is
// void, and so is a record that this node has not heard of. So RevokeAndReport first asks every site, and unless it is
// forced, it refuses if a site that may know of more records does not answer. The member itself need not answer,
// unless it may have undone an order to destroy a dataset.
func (n *Node) RevokeAndReport(ctx context.Context, o RevokeOptions) (RevokeResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	revoked, err := n.membership.Revoke(ctx, membership.Revocation(o))
	if err != nil {
		return RevokeResult{}, err
	}
	result := RevokeResult{Site: describeSite(revoked.Member), OnlyHolderOf: revoked.OnlyHolderOf}
	result.Warnings = revoked.Warnings
	if !o.DryRun {
		return result, nil
	}
	result.Warnings = append(result.Warnings, n.warnOfVoidedFiles(ctx, revoked.Member)...)
	return result, context.Cause(ctx)
}

// warnOfVoidedFiles returns a warning if a member may have the last copies of voided files.
func (n *Node) warnOfVoidedFiles(ctx context.Context, member trust.Member) []string {
	authored := map[catalog.Name]bool{}
	for file, err := range n.Voided(ctx, "*") {
		if err != nil {
			return []string{"cannot tell whether " + member.Name + " has voided files: " + err.Error()}
		}
		if file.File != nil {
			authored[file.Dataset] = authored[file.Dataset] || file.By == member.Name
		}
	}
	return n.membership.WarnOfVoidedFiles(ctx, member, authored)
}
