package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// GrantOptions change a membership.
type GrantOptions struct {
	Site string `json:"site"`
	// Join and Leave are groups.
	Join  []string `json:"join,omitempty"`
	Leave []string `json:"leave,omitempty"`
	// Lifetime, unless it is nil, is how long it lasts from now on; zero is until it is revoked.
	Lifetime *time.Duration `json:"lifetime_ns,omitempty"`
}

// Grant gives a member a new certificate, even after the last has expired. It takes effect at each site as soon as
// that hears of it. What the member has published in a group that it leaves stays.
func (n *Node) Grant(ctx context.Context, o GrantOptions) (Site, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if len(o.Join)+len(o.Leave) == 0 && o.Lifetime == nil || o.Lifetime != nil && *o.Lifetime < 0 {
		return Site{}, fault.Invalid("name a group to join or to leave, or a positive lifetime")
	}
	if err := cmp.Or(n.invites.authorised(), n.neighbours.refresh(ctx, record.Members)); err != nil {
		return Site{}, err
	}
	member, err := n.findRenewable(o.Site)
	if err != nil {
		return Site{}, err
	}
	for _, group := range o.Leave {
		if !slices.Contains(member.Groups, group) {
			return Site{}, fault.NotFound("%s is not in group %.80q; `ferry sites` lists its groups", member.Name, group)
		}
	}
	groups := slices.DeleteFunc(slices.Concat(member.Groups, o.Join), func(group string) bool { return slices.Contains(o.Leave, group) })
	member.Groups, member.Issue, member.Authority = slices.Compact(slices.Sorted(slices.Values(groups))), member.Issue+1, n.invites.authority()
	if o.Lifetime != nil {
		if member.Expires = 0; *o.Lifetime > 0 {
			member.Expires = time.Now().Add(*o.Lifetime).Unix()
		}
	}
	if err = n.checkGrant(member.Grant); err == nil && len(o.Leave) > 0 {
		member.Kept, err = n.preserve(ctx, member)
	}
	if err == nil {
		err = n.enact(ctx, record.Certificate, wire.Encode(member.Certificate))
	}
	return describeSite(member), err
}

// findRenewable is findKnown, or else the one member of that name whose certificate has only expired.
func (n *Node) findRenewable(name string) (trust.Member, error) {
	member, err := n.findKnown(name)
	expired := slices.DeleteFunc(n.ledger.Members(), func(m trust.Member) bool {
		return m.Revoked || !strings.EqualFold(m.Name, name) && m.Subject.String() != name
	})
	if errors.Is(err, fault.ErrNotFound) && len(expired) == 1 {
		return expired[0], nil
	}
	return member, err
}

func (n *Node) checkGrant(grant trust.Grant) error {
	for _, member := range n.ledger.Members() {
		if slices.Contains(grant.Groups, member.Name) && member.Role != trust.Admin {
			return fmt.Errorf("%s is the name of a member, whose scope a group must not share", member.Name)
		}
	}
	return grant.Check()
}

// preserve lists what a member has signed with the rights that it is about to lose. What this node has not heard of
// becomes void, so it first catches up on everything.
func (n *Node) preserve(ctx context.Context, future trust.Member) (lists []chunk.Hash, _ error) {
	err := n.neighbours.consult(ctx, func() bool { return true })
	if errors.As(err, new(*unreachableError)) && n.options.Transient && slices.ContainsFunc(n.ledger.Members(), func(m trust.Member) bool {
		return m.Subject != future.Subject && m.Subject != n.host.ID() && n.ledger.Follows(m.Subject)
	}) {
		return nil, fmt.Errorf("%w, so what %s has published may not all be known here, and would be lost; try again, or with `ferry serve` running", err, future.Name)
	} else if err = n.neighbours.tolerate(err); err != nil {
		return nil, err
	}
	records, err := n.ledger.Preserve(future)
	for _, r := range records {
		n.gossip.Spread(r)
		lists = append(lists, r.ID)
	}
	return lists, err
}

// enact signs and spreads a record about a member.
func (n *Node) enact(ctx context.Context, kind record.Kind, payload []byte) error {
	r, err := n.ledger.Sign(kind, record.Members, payload)
	if err == nil {
		n.neighbours.tell(ctx, r)
	}
	return err
}
