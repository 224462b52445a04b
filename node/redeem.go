package node

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
)

// Only the hash of an invite's secret is stored.
var inviteRows = kv.Table[inviteRow]("invite")

type inviteRow struct {
	Grant    trust.Grant   `cbor:"1,keyasint"`
	Uses     int           `cbor:"2,keyasint"`
	Expires  int64         `cbor:"3,keyasint"` // Unix milliseconds, by this node's clock alone
	Lifetime time.Duration `cbor:"4,keyasint,omitempty"`
	UsedBy   []peer.ID     `cbor:"5,keyasint,omitempty"`
	Via      peer.ID       `cbor:"6,keyasint,omitempty"`
}

type joinRequest struct {
	Secret trust.Secret `cbor:"1,keyasint"`
	Name   string       `cbor:"2,keyasint"`
}

type joinReply struct {
	Chain [][]byte `cbor:"1,keyasint"`
	// Introductions are the records that tell the new member where the inviter is, and the site that
	// led it there.
	Introductions [][]byte `cbor:"2,keyasint"`
}

// invites keeps the invites that this node has made, and redeems them.
type invites struct {
	db     *kv.DB
	ledger *ledger.Ledger
	gossip *recordsync.Service
	key    crypto.PrivKey
	turn   chan struct{}
}

func newInvites(db *kv.DB, l *ledger.Ledger, g *recordsync.Service, key crypto.PrivKey) *invites {
	return &invites{db, l, g, key, make(chan struct{}, 1)}
}

func inviteKey(secret trust.Secret) string { return chunk.Sum(secret[:]).String() }

func (i *invites) authorised() error {
	self := i.ledger.Self()
	if self.Role != trust.Admin {
		return errkind.Denied("only an admin may do that, and %s is a %s", self.Name, self.Role)
	}
	return self.CheckActive(time.Now())
}

// authority returns the ID of the certificate under which this node acts.
func (i *invites) authority() chunk.Hash { return i.ledger.Authority(i.ledger.Self().Subject) }

func (i *invites) save(secret trust.Secret, row inviteRow) error {
	return i.db.Commit(func(tx *kv.Tx) error {
		for old, err := range inviteRows.Scan(i.db, "") {
			if err != nil {
				return err
			}
			if time.Since(time.UnixMilli(old.Value.Expires)) > keepExpired {
				inviteRows.Delete(tx, old.Key)
			}
		}
		inviteRows.Put(tx, inviteKey(secret), row)
		return nil
	})
}

// redeem answers a stranger. It tells one without a good secret nothing else.
func (i *invites) redeem(id peer.ID, body []byte) ([]byte, error) {
	request, err := wire.Decode[joinRequest](body)
	if err != nil {
		return nil, err
	}
	i.turn <- struct{}{}
	defer func() { <-i.turn }()
	row, found, err := inviteRows.Get(i.db, inviteKey(request.Secret))
	if err != nil {
		return nil, err
	} else if !found {
		return nil, errors.New("this invite is unknown here; ask an admin for a new one")
	}
	// A key that lost the answer to its first try just gets it again.
	if _, known := i.ledger.Member(id); !known || !slices.Contains(row.UsedBy, id) {
		if err := i.certify(id, request, row); err != nil {
			return nil, err
		}
	}
	if err := i.ledger.CheckMember(id); err != nil {
		return nil, err
	}
	var reply joinReply
	reply.Chain, _ = i.ledger.Chain(id)
	reply.Introductions, _ = i.ledger.Chain(row.Via)
	for _, site := range []peer.ID{i.ledger.Self().Subject, row.Via} {
		if card, err := i.ledger.Log.Raw(i.ledger.PeerRecordPosition(site)); err != nil {
			return nil, err
		} else if card != nil {
			reply.Introductions = append(reply.Introductions, card)
		}
	}
	return wire.Encode(reply), nil
}

func (i *invites) certify(id peer.ID, request joinRequest, row inviteRow) error {
	counted := slices.Contains(row.UsedBy, id)
	if end := time.UnixMilli(row.Expires); time.Now().After(end) {
		return fmt.Errorf("this invite expired at %s; ask an admin for a new one", end.UTC().Format(time.RFC3339))
	}
	if !counted && len(row.UsedBy) >= row.Uses {
		return errors.New("this invite has been used already; ask an admin for a new one")
	}
	if err := cmp.Or(i.authorised(), trust.CheckName("site name", request.Name), i.checkFree(id, request.Name, row.Grant)); err != nil {
		return err
	}
	// The use is counted first, so that no crash can give a certificate for nothing.
	if !counted {
		row.UsedBy = append(row.UsedBy, id)
		if err := inviteRows.Save(i.db, inviteKey(request.Secret), row); err != nil {
			return err
		}
	}
	certificate := trust.Certificate{Subject: id, Name: request.Name, Grant: row.Grant, Authority: i.authority()}
	if row.Lifetime > 0 {
		certificate.Expires = time.Now().Add(row.Lifetime).Unix()
	}
	r, err := i.ledger.Sign(record.Certificate, record.Members, wire.Encode(certificate))
	if err == nil {
		i.gossip.Spread(r)
	}
	return err
}

// checkFree refuses a name that is another's, or that would hand over another's scope. A site may
// take the name of one that has left, as after a reinstallation.
func (i *invites) checkFree(id peer.ID, name string, grant trust.Grant) error {
	same := func(other string) bool { return strings.EqualFold(other, name) }
	inherits := false
	for _, member := range i.ledger.Members() {
		if member.Subject == id {
			continue
		}
		if slices.ContainsFunc(member.Groups, same) {
			return fmt.Errorf("%s is the name of a group; choose another --name", name)
		}
		if same(member.Name) {
			inherits = member.CheckActive(time.Now()) != nil && (grant.Role != trust.Guest || !member.Holds())
			if !inherits {
				return fmt.Errorf("the name %s is taken; choose another --name", member.Name)
			}
		}
	}
	if !inherits && grant.Role != trust.Admin && slices.ContainsFunc(i.ledger.Log.Scopes(), same) {
		return fmt.Errorf("%s is the name of a scope that has datasets; choose another --name", name)
	}
	return nil
}
