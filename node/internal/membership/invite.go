package membership

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	maxUses    = 100_000
	defaultTTL = 24 * time.Hour
	// keepExpired is how long an expired invite is remembered, so that its bearer can be told why it is refused.
	keepExpired = 30 * 24 * time.Hour

	// InviteTable is the name of the table of invites. A backup must leave it out, or restoring the backup would let
	// used invites be used again.
	InviteTable = "invite"
)

// invites has the invites that this node has made, by the hash of their secret. The secret itself is not stored.
var invites = kv.Table[storedInvite](InviteTable)

func inviteKey(secret trust.Secret) string { return chunk.Sum(secret[:]).String() }

type storedInvite struct {
	Grant    trust.Grant   `cbor:"1,keyasint"`
	Uses     int           `cbor:"2,keyasint"`
	Expires  int64         `cbor:"3,keyasint"` // in Unix milliseconds; only this node's clock is compared with it
	Lifetime time.Duration `cbor:"4,keyasint,omitempty"`
	UsedBy   []peer.ID     `cbor:"5,keyasint,omitempty"`
	Via      peer.ID       `cbor:"6,keyasint,omitempty"`
}

// An Invitation says whom an invite admits.
type Invitation struct {
	Grant trust.Grant
	// Uses is how many members can join with the invite. Zero means one.
	Uses int
	// TTL is how long the invite can be redeemed. Zero means a day.
	TTL time.Duration
	// Lifetime is how long each membership lasts. Zero means until it is revoked.
	Lifetime time.Duration
	// Via names a site that leads newcomers to this node, if they cannot dial this node themselves.
	Via string
}

// Invite makes and stores an invite. Only an admin may.
func (s *Service) Invite(ctx context.Context, in Invitation) (_ trust.Token, expires time.Time, _ error) {
	if in.Uses < 0 || in.Uses > maxUses || in.TTL < 0 || in.Lifetime < 0 {
		err := errkind.Invalid("an invite needs a positive time, and from 1 use to the limit of %d", maxUses)
		return trust.Token{}, expires, err
	}
	if err := s.checkGrant(in.Grant); err != nil {
		return trust.Token{}, expires, err
	}
	if err := s.checkAdmin(); err != nil {
		return trust.Token{}, expires, err
	}

	expires = time.Now().Add(cmp.Or(in.TTL, defaultTTL))
	token, err := s.newToken(ctx, in.Via, expires)
	if err != nil {
		return trust.Token{}, expires, err
	}
	invite := storedInvite{
		Grant:    in.Grant,
		Uses:     cmp.Or(in.Uses, 1),
		Expires:  expires.UnixMilli(),
		Lifetime: in.Lifetime,
		Via:      token.Via,
	}
	return token, expires, s.saveInvite(token.Secret, invite)
}

// newToken returns a token with a new secret, and with the addresses that the newcomer must dial.
func (s *Service) newToken(ctx context.Context, via string, expires time.Time) (trust.Token, error) {
	token := trust.Token{Mesh: s.Mesh, Host: s.Ledger.SelfID()}
	_, _ = rand.Read(token.Secret[:]) // It never fails.

	site, err := s.Peers.FindOrSelf(ctx, via)
	if err != nil {
		return token, err
	}
	if site == token.Host {
		addresses, err := s.Endpoint.Addresses()
		if err != nil {
			return token, err
		}
		token.Addresses = encodeDialable(addresses)
		if len(token.Addresses) == 0 {
			return token, errors.New("this node has no port at which to redeem an invite; " +
				"set listen in ferry.toml, or name a site that has one with --via")
		}
		return token, nil
	}

	if !s.Ledger.IsDialableSite(site) {
		_ = s.Peers.Refresh(ctx, record.Members) // The site's peer record may not have arrived yet.
	}
	if s.Ledger.IsDialableSite(site) {
		token.Addresses = encodeDialable(s.Ledger.Addresses(site))
	}
	if len(token.Addresses) == 0 {
		return token, fmt.Errorf("%s is not a site that can be dialled", via)
	}
	token.Via = site
	token.Pass, err = trust.SignPass(s.Key, site, expires)
	return token, err
}

// encodeDialable encodes the addresses that have a host and a fixed port.
func encodeDialable(addresses []multiaddr.Multiaddr) (encoded [][]byte) {
	for _, address := range addresses {
		if len(address) == 2 && address[1].Value() != "0" {
			encoded = append(encoded, address.Bytes())
		}
	}
	return encoded
}

// saveInvite stores an invite durably, and removes the invites that expired long ago.
func (s *Service) saveInvite(secret trust.Secret, invite storedInvite) error {
	return s.DB.Commit(func(tx *kv.Tx) error {
		for old, err := range invites.Scan(s.DB, "") {
			if err != nil {
				return err
			}
			if time.Since(time.UnixMilli(old.Value.Expires)) > keepExpired {
				invites.Delete(tx, old.Key)
			}
		}
		invites.Put(tx, inviteKey(secret), invite)
		return nil
	})
}

// RouteToInviter serves a newcomer whose invite names this site with --via. It checks the newcomer's pass, and returns
// a route to the admin who signed it.
func (s *Service) RouteToInviter(ctx context.Context, pass []byte) (p2p.Route, error) {
	inviter, err := s.Ledger.CheckPass(pass, s.Ledger.SelfID())
	if err != nil {
		return nil, err
	}
	route, err := s.Routing.Find(ctx, inviter)
	if err != nil {
		return nil, fmt.Errorf("%s cannot reach %s, which made the invite; is `ferry serve` running there?",
			s.Ledger.Self().Name, s.Ledger.Name(inviter))
	}
	return route, nil
}
