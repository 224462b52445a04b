package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	maxUses = 100_000
	// keepExpired is how long an invite is remembered after its end, to say why it is refused.
	keepExpired = 30 * 24 * time.Hour
)

// A Role is a member's set of rights.
type Role string

// The roles.
const (
	// RoleAdmin may do everything, including invite and revoke.
	RoleAdmin Role = "admin"
	// RoleSite holds data, and publishes in the scopes of its groups.
	RoleSite Role = "site"
	// RoleGuest reads, and publishes under its own name. It never counts as a copy.
	RoleGuest Role = "guest"
)

// InviteOptions say whom an invite admits. The zero value admits one site, within a day.
type InviteOptions struct {
	Role   Role     `json:"role,omitempty"`
	Groups []string `json:"groups,omitempty"`
	Uses   int      `json:"uses,omitempty"`
	// TTL is how long the invite can be redeemed.
	TTL time.Duration `json:"ttl_ns,omitempty"`
	// Lifetime is how long a membership lasts from joining; zero is until it is revoked.
	Lifetime time.Duration `json:"lifetime_ns,omitempty"`
	// Via is a site through which the invite is redeemed, for a newcomer who cannot dial this one.
	Via string `json:"via,omitempty"`
}

// An Invite lets its bearer join through the node that made it.
type Invite struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Invite makes an invite. Only an admin may.
func (n *Node) Invite(ctx context.Context, o InviteOptions) (Invite, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	grant := trust.Grant{Role: trust.Role(cmp.Or(o.Role, RoleSite)), Groups: slices.Compact(slices.Sorted(slices.Values(o.Groups)))}
	if o.Uses < 0 || o.Uses > maxUses || o.TTL < 0 || o.Lifetime < 0 {
		return Invite{}, errkind.Invalid("an invite needs a positive time, and from 1 use to the limit of %d", maxUses)
	}
	if err := cmp.Or(n.checkGrant(grant), n.invites.authorised()); err != nil {
		return Invite{}, err
	}
	expires := time.Now().Add(cmp.Or(o.TTL, 24*time.Hour))
	token, err := n.newToken(ctx, o.Via, expires)
	if err != nil {
		return Invite{}, err
	}
	row := inviteRow{Grant: grant, Uses: cmp.Or(o.Uses, 1), Expires: expires.UnixMilli(), Lifetime: o.Lifetime, Via: token.Via}
	if err := n.invites.save(token.Secret, row); err != nil {
		return Invite{}, err
	}
	return Invite{token.String(), expires.UTC().Truncate(time.Second)}, nil
}

func (n *Node) newToken(ctx context.Context, via string, expires time.Time) (trust.Token, error) {
	token := trust.Token{Mesh: n.mesh, Host: n.host.ID()}
	_, _ = rand.Read(token.Secret[:]) // never fails
	site, err := n.siteOrSelf(ctx, via)
	if err != nil {
		return token, err
	}
	addresses, err := n.presence.addresses()
	unusable := errors.New("this node has no port at which to redeem an invite; set listen in ferry.toml, or name a site that has one with --via")
	if site != n.host.ID() {
		if !n.ledger.Follows(site) {
			_ = n.neighbours.refresh(ctx, record.Members) // its card may be on its way
		}
		addresses, unusable = nil, fmt.Errorf("%s is not a site that can be dialled", via)
		if n.ledger.Follows(site) {
			addresses = n.ledger.Addresses(site)
		}
		token.Via = site
		token.Pass, err = trust.SignPass(n.invites.key, site, expires)
	}
	for _, address := range addresses {
		if len(address) == 2 && address[1].Value() != "0" {
			token.Addresses = append(token.Addresses, address.Bytes())
		}
	}
	if err == nil && len(token.Addresses) == 0 {
		err = unusable
	}
	return token, err
}

// leadToInviter finds the way for a stranger whose invite names this site.
func (n *Node) leadToInviter(ctx context.Context, pass []byte) (p2p.Route, error) {
	inviter, err := n.ledger.CheckPass(pass, n.host.ID())
	if err != nil {
		return nil, err
	}
	route, err := n.routing.Find(ctx, inviter)
	if err != nil {
		return nil, fmt.Errorf("%s cannot reach %s, which made the invite; is `ferry serve` running there?", n.ledger.Self().Name, n.ledger.Name(inviter))
	}
	return route, nil
}
