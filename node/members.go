package node

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A Site is a member of the mesh, in any role.
type Site struct {
	Name   string            `json:"name"`
	Role   Role              `json:"role"`
	Groups []string          `json:"groups"`
	Tags   map[string]string `json:"tags"`
	Online bool              `json:"online"`
	// ID is its key, which can stand for its name.
	ID        string    `json:"id"`
	Addresses []string  `json:"addresses"`
	Expires   time.Time `json:"expires,omitzero"`
	// Gateway is the URL of its HTTP port, if it has one.
	Gateway string `json:"gateway,omitempty"`
	// Warnings are set only by a call that changes the membership.
	Warnings []string `json:"warnings,omitempty"`
}

func describeSite(m trust.Member) Site {
	site := Site{
		Name: m.Name, Role: Role(m.Role), Groups: append([]string{}, m.Groups...), Tags: map[string]string{},
		ID: m.Subject.String(), Addresses: hostPorts(m.Addresses), Gateway: m.Gateway,
	}
	maps.Copy(site.Tags, m.Tags)
	if m.Expires != 0 {
		site.Expires = time.Unix(m.Expires, 0).UTC()
	}
	return site
}

// Sites lists the present members by name, and asks each whether it is online.
func (n *Node) Sites(ctx context.Context) ([]Site, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.neighbours.refresh(ctx, record.Members); err != nil {
		return nil, err
	}
	members := n.ledger.Members()
	sites := make([]Site, 0, len(members))
	var present []peer.ID
	for _, member := range members {
		if member.CheckActive(time.Now()) == nil {
			sites, present = append(sites, describeSite(member)), append(present, member.Subject)
		}
	}
	online := n.rollCall(ctx, present)
	for i, id := range present {
		sites[i].Online = online[id]
	}
	return sites, context.Cause(ctx)
}

// find returns the present member with a name or key.
func (n *Node) find(ctx context.Context, name string) (trust.Member, error) {
	member, err := n.findKnown(name)
	if err != nil {
		if err := n.neighbours.refresh(ctx, record.Members); err != nil {
			return member, err
		}
		return n.findKnown(name)
	}
	return member, nil
}

func (n *Node) findKnown(name string) (trust.Member, error) {
	var found []trust.Member
	var keys []string
	missing := errkind.NotFound("no member is called %q; `ferry sites` lists them", name)
	for _, member := range n.ledger.Members() {
		if !strings.EqualFold(member.Name, name) && member.Subject.String() != name {
			continue
		}
		if member.CheckActive(time.Now()) != nil {
			missing = errkind.NotFound("%s is no longer a member", member.Name)
			continue
		}
		found, keys = append(found, member), append(keys, member.Subject.String())
	}
	switch len(found) {
	case 0:
		return trust.Member{}, missing
	case 1:
		return found[0], nil
	default: // two admins gave out the name before either heard of the other
		return trust.Member{}, fmt.Errorf("several members are called %s; name one by its key: %s", name, strings.Join(keys, ", "))
	}
}
