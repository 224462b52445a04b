package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/fault"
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
}

// An Invite lets its bearer join through the node that made it.
type Invite struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Invite makes an invite. Only an admin may.
func (n *Node) Invite(ctx context.Context, o InviteOptions) (Invite, error) {
	_, leave := n.enter(ctx)
	defer leave()
	grant := trust.Grant{Role: trust.Role(cmp.Or(o.Role, RoleSite)), Groups: slices.Compact(slices.Sorted(slices.Values(o.Groups)))}
	if o.Uses < 0 || o.Uses > maxUses || o.TTL < 0 || o.Lifetime < 0 {
		return Invite{}, fault.Invalid("an invite needs a positive time, and from 1 use to the limit of %d", maxUses)
	}
	if err := cmp.Or(grant.Check(), n.invites.authorised()); err != nil {
		return Invite{}, err
	}
	for _, member := range n.ledger.Members() {
		if slices.Contains(grant.Groups, member.Name) && member.Role != trust.Admin {
			return Invite{}, fmt.Errorf("%s is the name of a member, whose scope a group must not share", member.Name)
		}
	}
	addresses, err := n.presence.addresses()
	if err != nil {
		return Invite{}, err
	}
	token := trust.Token{Mesh: n.mesh, Host: n.host.ID()}
	for _, address := range addresses {
		if address[1].Value() != "0" {
			token.Addresses = append(token.Addresses, address.Bytes())
		}
	}
	if len(token.Addresses) == 0 {
		return Invite{}, errors.New("this node has no port at which to redeem an invite; set listen in ferry.toml")
	}
	_, _ = rand.Read(token.Secret[:]) // never fails
	expires := time.Now().Add(cmp.Or(o.TTL, 24*time.Hour))
	row := inviteRow{Grant: grant, Uses: cmp.Or(o.Uses, 1), Expires: expires.UnixMilli(), Lifetime: o.Lifetime}
	if err := n.invites.save(token.Secret, row); err != nil {
		return Invite{}, err
	}
	return Invite{token.String(), expires.UTC().Truncate(time.Second)}, nil
}
