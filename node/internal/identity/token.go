// Package identity finds out who is calling over HTTP: by a member's token, an identity provider's, or a
// certificate.
package identity

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/trust"
)

// MaxTTL is the longest that a member's token lasts.
const MaxTTL = 366 * 24 * time.Hour

const maxToken = 16 << 10

// A Caller is who has been recognised. One that is no member has only a name and groups.
type Caller struct {
	trust.Certificate
	Rights
}

// Rights narrow or widen what a token's bearer may do beyond reading as its member.
type Rights struct {
	// Operate lets it change things at the member's own site.
	Operate bool `json:"operate,omitempty"`
	// Only, if it is set, limits it to reading those datasets through gateways.
	Only catalog.Pattern `json:"only,omitempty"`
}

func issuerOf(mesh peer.ID) string { return "ferry:" + mesh.String() }

// Sign makes a member's token: a JWT that any site of its mesh can check.
func Sign(key crypto.PrivKey, mesh peer.ID, expires time.Time, rights Rights) (string, error) {
	member, idErr := peer.IDFromPrivateKey(key)
	raw, err := key.Raw()
	if err = errors.Join(idErr, err); err != nil {
		return "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: ed25519.PrivateKey(raw)}, nil)
	if err != nil {
		return "", err
	}
	return jwt.Signed(signer).Claims(jwt.Claims{Issuer: issuerOf(mesh), Subject: member.String(), Expiry: jwt.NewNumericDate(expires)}).Claims(rights).Serialize()
}

var errForged = errors.New("the token is mangled or forged; `ferry token` makes one")

// bearer recognises a token of either kind.
func (a *Authority) recogniseToken(ctx context.Context, token string) (Caller, error) {
	if len(token) > maxToken {
		return Caller{}, fmt.Errorf("a token is over the limit of %d bytes", maxToken)
	}
	if _, err := trust.ParseToken(token); err == nil {
		return Caller{}, errors.New("that is an invite, which is for `ferry join`; `ferry token` makes a token")
	}
	var claims jwt.Claims
	parsed, err := jwt.ParseSigned(token, append([]jose.SignatureAlgorithm{jose.EdDSA}, providerAlgorithms...))
	if err != nil || parsed.UnsafeClaimsWithoutVerification(&claims) != nil {
		return Caller{}, errForged
	}
	if provider := a.providers[claims.Issuer]; provider != nil {
		return provider.recognise(ctx, token)
	} else if claims.Issuer != issuerOf(a.mesh) {
		return Caller{}, errors.New("the token is of another mesh, or of an issuer that this gateway does not trust")
	}
	return a.recogniseMember(parsed, claims)
}

func (a *Authority) recogniseMember(token *jwt.JSONWebToken, claims jwt.Claims) (c Caller, _ error) {
	id, err := peer.Decode(claims.Subject)
	member, known := a.roster.Member(id)
	if err != nil || !known {
		return c, errors.New("the token is of no member that this site knows")
	}
	key, _ := id.ExtractPublicKey() // every member's can be
	raw, err := key.Raw()
	if err != nil || token.Claims(ed25519.PublicKey(raw), &c.Rights) != nil || claims.Expiry == nil {
		return c, errForged
	}
	switch end := claims.Expiry.Time(); {
	case !time.Now().Before(end):
		return c, fmt.Errorf("the token expired at %s; `ferry token` makes another", end.UTC().Format(time.RFC3339))
	case time.Until(end) > MaxTTL+trust.MaxSkew:
		return c, errors.New("the token lasts beyond the limit of a year")
	}
	c.Certificate = member.Certificate
	return c, member.CheckActive(time.Now())
}
