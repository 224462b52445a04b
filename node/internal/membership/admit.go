package membership

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// This file is the inviter's half of joining. The newcomer's half is in join.go.

// AnswerJoin answers a newcomer's request to join. A stranger without a valid secret learns nothing about the mesh.
func (s *Service) AnswerJoin(id peer.ID, body []byte) ([]byte, error) {
	request, err := wire.Decode[joinRequest](body)
	if err != nil {
		return nil, err
	}

	s.redeeming <- struct{}{}
	defer func() { <-s.redeeming }()
	invite, found, err := invites.Get(s.DB, inviteKey(request.Secret))
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, errors.New("this invite is unknown here; ask an admin for a new one")
	}

	// A newcomer that did not receive the answer to its first try has a certificate already, and gets that again.
	if _, known := s.Ledger.Member(id); !known || !slices.Contains(invite.UsedBy, id) {
		if err := s.certify(id, request, invite); err != nil {
			return nil, err
		}
	}
	if err := s.Ledger.CheckMember(id); err != nil {
		return nil, err
	}
	return s.encodeJoinReply(id, invite.Via)
}

func (s *Service) encodeJoinReply(newcomer, via peer.ID) ([]byte, error) {
	var reply joinReply
	reply.Chain, _ = s.Ledger.Chain(newcomer)
	reply.Introductions, _ = s.Ledger.Chain(via)

	for _, site := range []peer.ID{s.Ledger.SelfID(), via} {
		peerRecord, err := s.Ledger.Log.Raw(s.Ledger.PeerRecordPosition(site))
		if err != nil {
			return nil, err
		}
		if peerRecord != nil {
			reply.Introductions = append(reply.Introductions, peerRecord)
		}
	}
	return wire.Encode(reply), nil
}

// certify counts one use of an invite, and signs the newcomer's certificate.
func (s *Service) certify(id peer.ID, request joinRequest, invite storedInvite) error {
	if end := time.UnixMilli(invite.Expires); time.Now().After(end) {
		return fmt.Errorf("this invite expired at %s; ask an admin for a new one", end.UTC().Format(time.RFC3339))
	}
	counted := slices.Contains(invite.UsedBy, id)
	if !counted && len(invite.UsedBy) >= invite.Uses {
		return errors.New("this invite has been used already; ask an admin for a new one")
	}
	if err := s.checkAdmin(); err != nil {
		return err
	}
	if err := trust.CheckName("site name", request.Name); err != nil {
		return err
	}
	if err := s.checkNameIsFree(id, request.Name, invite.Grant); err != nil {
		return err
	}

	// The use is stored before the certificate, so that a crash between the two cannot give the invite an extra use.
	if !counted {
		invite.UsedBy = append(invite.UsedBy, id)
		if err := invites.Save(s.DB, inviteKey(request.Secret), invite); err != nil {
			return err
		}
	}

	certificate := trust.Certificate{Subject: id, Name: request.Name, Grant: invite.Grant, Authority: s.authority()}
	if invite.Lifetime > 0 {
		certificate.Expires = time.Now().Add(invite.Lifetime).Unix()
	}
	r, err := s.Ledger.Sign(record.Certificate, record.Members, wire.Encode(certificate))
	if err != nil {
		return err
	}
	s.Gossip.Spread(r)
	return nil
}

// checkNameIsFree refuses a name that another member or a group has, and a name that would give the newcomer somebody
// else's scope. A newcomer may take the name of a member that has left, as after a reinstallation, except that a guest
// may not take the name of a site.
func (s *Service) checkNameIsFree(id peer.ID, name string, grant trust.Grant) error {
	isName := func(other string) bool { return strings.EqualFold(other, name) }

	succeedsMember := false
	for _, member := range s.Ledger.Members() {
		if member.Subject == id {
			continue
		}
		if slices.ContainsFunc(member.Groups, isName) {
			return fmt.Errorf("%s is the name of a group; choose another --name", name)
		}
		if !isName(member.Name) {
			continue
		}
		isActive := member.CheckActive(time.Now()) == nil
		if isActive || grant.Role == trust.Guest && member.IsSite() {
			return fmt.Errorf("the name %s is taken; choose another --name", member.Name)
		}
		succeedsMember = true
	}

	if !succeedsMember && grant.Role != trust.Admin && slices.ContainsFunc(s.Ledger.Log.Scopes(), isName) {
		return fmt.Errorf("%s is the name of a scope that has datasets; choose another --name", name)
	}
	return nil
}
