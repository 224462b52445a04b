package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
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
	// Force has the member leave groups even if sites that may know of its publications there do not answer.
	Force bool `json:"force,omitempty"`
}

// Grant gives a member a new certificate, even after the last has expired. It takes effect at each site as soon as
// that hears of it. What the member has published in a group that it leaves stays, provided that this node has heard
// of it. So leaving is refused, unless it is forced, while a site that may know more does not answer.
func (n *Node) Grant(ctx context.Context, o GrantOptions) (Site, error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	switch {
	case len(o.Join)+len(o.Leave) == 0 && o.Lifetime == nil, o.Lifetime != nil && *o.Lifetime < 0:
		return Site{}, errkind.Invalid("name a group to join or to leave, or a positive lifetime")
	case o.Force && len(o.Leave) == 0:
		return Site{}, errkind.Invalid("only leaving a group can be forced")
	}
	member, err := n.findToChange(ctx, o.Site)
	if err != nil {
		return Site{}, err
	}
	if member, err = o.apply(member); err != nil {
		return Site{}, err
	}
	if err := n.checkGrant(member.Grant); err != nil {
		return Site{}, err
	}

	var warnings []string
	if len(o.Leave) > 0 {
		if warnings, err = n.hearBeforeLeaving(ctx, member, o); err != nil {
			return Site{}, err
		}
		if member.Kept, err = n.preserve(member); err != nil {
			return Site{}, err
		}
	}

	member.Authority = n.invites.authority()
	site := describeSite(member)
	site.Warnings = warnings
	return site, n.enact(ctx, record.Certificate, wire.Encode(member.Certificate))
}

// apply returns the member as its next certificate will describe it.
func (o GrantOptions) apply(member trust.Member) (trust.Member, error) {
	for _, group := range o.Leave {
		if !slices.Contains(member.Groups, group) {
			return member, errkind.NotFound("%s is not in group %.80q; `ferry sites` lists its groups", member.Name, group)
		}
	}

	groups := slices.Concat(member.Groups, o.Join)
	groups = slices.DeleteFunc(groups, func(group string) bool { return slices.Contains(o.Leave, group) })
	slices.Sort(groups)
	member.Groups = slices.Compact(groups)
	member.Issue++

	switch {
	case o.Lifetime == nil:
	case *o.Lifetime == 0:
		member.Expires = 0
	default:
		member.Expires = time.Now().Add(*o.Lifetime).Unix()
	}
	return member, nil
}

// hearBeforeLeaving catches up with the sites that may know what a member has published in the groups that it leaves.
func (n *Node) hearBeforeLeaving(ctx context.Context, member trust.Member, o GrantOptions) ([]string, error) {
	if member.Role != trust.Site { // the groups of an admin or a guest give it no right to publish
		return nil, nil
	}
	if err := n.neighbours.refresh(ctx); err != nil {
		return nil, err
	}

	hearing, err := n.witnesses.BeforeLeaving(ctx, member, o.Leave)
	if err != nil {
		return nil, err
	}
	return hearing.Verdict(o.Force, unheardPublications(member))
}

// unheardPublications says what is at stake when a member loses a right while sites are silent.
func unheardPublications(member trust.Member) string {
	return "any publication by " + member.Name + " that this site has not heard of becomes void"
}

// findToChange returns the member whose membership this node, which must be an admin, is about to change.
func (n *Node) findToChange(ctx context.Context, name string) (trust.Member, error) {
	if err := n.invites.authorised(); err != nil {
		return trust.Member{}, err
	}
	if err := n.neighbours.refresh(ctx, record.Members); err != nil {
		return trust.Member{}, err
	}
	return n.findRenewable(name)
}

// findRenewable is findKnown, or else the one member of that name whose certificate has only expired.
func (n *Node) findRenewable(name string) (trust.Member, error) {
	member, err := n.findKnown(name)
	expired := slices.DeleteFunc(n.ledger.Members(), func(m trust.Member) bool {
		return m.Revoked || !strings.EqualFold(m.Name, name) && m.Subject.String() != name
	})
	if errors.Is(err, errkind.ErrNotFound) && len(expired) == 1 {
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
// becomes void, so the caller first hears the witnesses.
func (n *Node) preserve(future trust.Member) (lists []chunk.Hash, _ error) {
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
