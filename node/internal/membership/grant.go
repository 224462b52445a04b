package membership

import (
	"context"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// A Change alters a member's groups or the end of its membership.
type Change struct {
	// Site is the member's name or key.
	Site string
	// Join and Leave are names of groups.
	Join, Leave []string
	// Lifetime, unless it is nil, is how long the membership lasts from now on. Zero means until it is revoked.
	Lifetime *time.Duration
	// Force lets the member leave groups even if sites that may know of its publications there do not answer.
	Force bool
}

func (c Change) check() error {
	changesNothing := len(c.Join)+len(c.Leave) == 0 && c.Lifetime == nil
	if changesNothing || c.Lifetime != nil && *c.Lifetime < 0 {
		return errkind.Invalid("name a group to join or to leave, or a positive lifetime")
	}
	if c.Force && len(c.Leave) == 0 {
		return errkind.Invalid("only leaving a group can be forced")
	}
	return nil
}

// apply returns the member as its next certificate will describe it.
func (c Change) apply(member trust.Member) (trust.Member, error) {
	for _, group := range c.Leave {
		if !slices.Contains(member.Groups, group) {
			err := errkind.NotFound("%s is not in group %.80q; `ferry sites` lists its groups", member.Name, group)
			return member, err
		}
	}

	groups := slices.Concat(member.Groups, c.Join)
	groups = slices.DeleteFunc(groups, func(group string) bool { return slices.Contains(c.Leave, group) })
	slices.Sort(groups)
	member.Groups = slices.Compact(groups)
	member.Issue++

	switch {
	case c.Lifetime == nil:
	case *c.Lifetime == 0:
		member.Expires = 0
	default:
		member.Expires = time.Now().Add(*c.Lifetime).Unix()
	}
	return member, nil
}

// Grant signs a new certificate for a member, and returns the member as that describes it. Only an admin may.
func (s *Service) Grant(ctx context.Context, change Change) (_ trust.Member, warnings []string, _ error) {
	if err := change.check(); err != nil {
		return trust.Member{}, nil, err
	}
	member, err := s.findToChange(ctx, change.Site)
	if err != nil {
		return trust.Member{}, nil, err
	}
	member, err = change.apply(member)
	if err != nil {
		return trust.Member{}, nil, err
	}
	if err := s.checkGrant(member.Grant); err != nil {
		return trust.Member{}, nil, err
	}

	if len(change.Leave) > 0 {
		warnings, err = s.catchUpBeforeLeaving(ctx, member, change)
		if err != nil {
			return trust.Member{}, nil, err
		}
		member.Kept, err = s.preserveRecords(member)
		if err != nil {
			return trust.Member{}, nil, err
		}
	}

	member.Authority = s.authority()
	return member, warnings, s.signAndSpread(ctx, record.Certificate, wire.Encode(member.Certificate))
}

// catchUpBeforeLeaving catches up with the sites that may know what a member has published in the groups that it is
// leaving. It fails if such a site does not answer, unless the change is forced.
func (s *Service) catchUpBeforeLeaving(ctx context.Context, member trust.Member, change Change) ([]string, error) {
	if member.Role != trust.Site { // Groups give a guest no right to publish, and an admin needs none.
		return nil, nil
	}
	if err := s.Peers.Refresh(ctx); err != nil {
		return nil, err
	}

	hearing, err := s.Witnesses.BeforeLeaving(ctx, member, change.Leave)
	if err != nil {
		return nil, err
	}
	return hearing.Verdict(change.Force, riskOfSilence(member))
}
