package membership

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/home"
)

type joinRequest struct {
	Secret trust.Secret `cbor:"1,keyasint"`
	Name   string       `cbor:"2,keyasint"`
}

type joinReply struct {
	// Chain has the certificates that lead from the founder to the newcomer.
	Chain [][]byte `cbor:"1,keyasint"`
	// Introductions are the records that the newcomer needs to find the inviter again, and the site that led it there.
	Introductions [][]byte `cbor:"2,keyasint"`
}

// Found returns the membership of a new mesh's founder, who signs its own certificate as an admin.
func Found(key crypto.PrivKey, name string) (home.Membership, error) {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return home.Membership{}, err
	}
	founder := trust.Certificate{Subject: id, Name: name, Grant: trust.Grant{Role: trust.Admin}}
	r, err := record.Signer{Key: key, Mesh: id}.Sign(record.Certificate, record.Members, wire.Encode(founder))
	return home.Membership{Mesh: id, Records: [][]byte{r.Raw}}, err
}

// RedeemInvite asks the node that made an invite to admit a key under a name, and returns the new membership.
func RedeemInvite(
	ctx context.Context, network machine.Network, key crypto.PrivKey, token trust.Token, name string,
) (home.Membership, error) {
	firstHop := peer.AddrInfo{ID: token.Host}
	var onward p2p.Introduction
	if token.Via != "" {
		firstHop.ID = token.Via
		onward = p2p.Introduction{Inviter: token.Host, Pass: token.Pass}
	}
	for _, raw := range token.Addresses {
		if address, err := multiaddr.NewMultiaddrBytes(raw); err == nil {
			firstHop.Addrs = append(firstHop.Addrs, address)
		}
	}

	answer, err := p2p.Join(ctx, network, key, firstHop, onward, wire.Encode(joinRequest{token.Secret, name}))
	if refusal, ok := errors.AsType[*p2p.RefusedError](err); ok {
		return home.Membership{}, refusal
	}
	if err != nil {
		return home.Membership{}, fmt.Errorf("cannot reach the site that the invite names: %w; "+
			"is `ferry serve` running there? Past a firewall, it takes `ferry invite --via`", err)
	}

	reply, err := wire.Decode[joinReply](answer)
	return home.Membership{Mesh: token.Mesh, Records: append(reply.Chain, reply.Introductions...)}, err
}

// CheckRole checks that a membership's certificates lead from its mesh's founder to a key, and returns the key's role.
func CheckRole(m home.Membership, id peer.ID) (trust.Role, error) {
	var chain []record.Record
	for _, raw := range m.Records {
		r, err := record.Parse(raw)
		if err != nil {
			return "", err
		}
		chain = append(chain, r)

		certificate, err := wire.Decode[trust.Certificate](r.Payload)
		if err == nil && certificate.Subject == id {
			return certificate.Role, trust.NewRoster(m.Mesh).CheckChain(id, chain)
		}
	}
	return "", errors.New("the site that made the invite sent no certificate")
}
