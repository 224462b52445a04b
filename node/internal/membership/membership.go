// Package membership admits members to a mesh, changes their rights and removes them. It also keeps this node's own
// peer record, which tells the other members its addresses and tags.
//
// An admin makes an invite with [Service.Invite]. The newcomer calls [RedeemInvite], and the admin's node answers with
// a certificate. [Service.Grant] issues a later certificate, and [Service.Revoke] ends the membership. Each of these
// steps is a signed record: package trust defines the records, and package ledger applies them.
package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/witness"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	// Key is this node's private key, and Mesh the key of the mesh's founder.
	Key  crypto.PrivKey
	Mesh peer.ID

	DB        *kv.DB
	Catalog   *catalogdb.Catalog
	Ledger    *ledger.Ledger
	Gossip    *recordsync.Service
	Routing   *routing.Map
	Peers     *peers.Manager
	Witnesses *witness.Panel
	Holdings  Holdings
	Endpoint  *Endpoint

	// GatewayURL returns the URL of the node's HTTP port, or "" if it has none.
	GatewayURL func() string
	// WantsReceipts reports whether other sites should tell this node which of its files they have fetched.
	WantsReceipts func() bool
	// Transient is set for a node that runs for one command.
	Transient bool
}

// A Service acts on memberships for one node. It is safe for concurrent use.
type Service struct {
	Options
	// redeeming lets one newcomer join at a time, so that no invite is overused and no name is given out twice.
	redeeming chan struct{}
}

// New returns a Service.
func New(o Options) *Service { return &Service{Options: o, redeeming: make(chan struct{}, 1)} }

// checkAdmin returns nil if this node is an active admin.
func (s *Service) checkAdmin() error {
	self := s.Ledger.Self()
	if self.Role != trust.Admin {
		return errkind.Denied("only an admin may do that, and %s is a %s", self.Name, self.Role)
	}
	return self.CheckActive(time.Now())
}

// authority returns the ID of the certificate that makes this node an admin.
func (s *Service) authority() chunk.Hash { return s.Ledger.Authority(s.Ledger.SelfID()) }

// checkGrant checks a role and its groups. A group may not have a member's name, since both would own the same scope.
func (s *Service) checkGrant(grant trust.Grant) error {
	for _, member := range s.Ledger.Members() {
		if slices.Contains(grant.Groups, member.Name) && member.Role != trust.Admin {
			return fmt.Errorf("%s is the name of a member, whose scope a group must not share", member.Name)
		}
	}
	return grant.Check()
}

// findToChange returns the member whose membership this node, which must be an admin, is about to change. The member's
// certificate may have expired.
func (s *Service) findToChange(ctx context.Context, name string) (trust.Member, error) {
	if err := s.checkAdmin(); err != nil {
		return trust.Member{}, err
	}
	if err := s.Peers.Refresh(ctx, record.Members); err != nil {
		return trust.Member{}, err
	}

	member, err := s.Ledger.FindActive(name)
	if !errors.Is(err, errkind.ErrNotFound) {
		return member, err
	}
	expired := slices.DeleteFunc(s.Ledger.MembersCalled(name), func(m trust.Member) bool { return m.Revoked })
	if len(expired) != 1 {
		return member, err
	}
	return expired[0], nil
}

// preserveRecords signs and spreads lists of the records that a member has signed with the rights that it is about to
// lose, and returns the lists' IDs. A record that is not listed becomes void, so the caller must first have caught up
// with the sites that may know of more.
func (s *Service) preserveRecords(afterChange trust.Member) (lists []chunk.Hash, _ error) {
	records, err := s.Ledger.SignKeepRecords(afterChange)
	for _, r := range records {
		s.Gossip.Spread(r)
		lists = append(lists, r.ID)
	}
	return lists, err
}

// signAndSpread signs a record about a member, and waits until a few sites have it.
func (s *Service) signAndSpread(ctx context.Context, kind record.Kind, payload []byte) error {
	r, err := s.Ledger.Sign(kind, record.Members, payload)
	if err != nil {
		return err
	}
	s.Peers.Spread(ctx, r)
	return nil
}

// riskOfSilence says what may be lost if a member loses a right while some sites do not answer.
func riskOfSilence(member trust.Member) string {
	return "any publication by " + member.Name + " that this site has not heard of becomes void"
}
