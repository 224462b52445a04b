// Package identity finds out who is making an HTTP request.
//
// An [Authority] turns a request into a [Caller]. It accepts three kinds of credential:
//
//   - a member's token, which the member signs with its own key by calling [Sign] (token.go);
//   - a token from an OpenID Connect identity provider that the site trusts (provider.go);
//   - an X.509 client certificate, or a grid proxy certificate, whose subject is in a grid-mapfile (grid.go).
//
// The package only identifies callers. The node decides what each caller may do.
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

// MaxTTL is the longest time for which a member's token can be valid.
const MaxTTL = 366 * 24 * time.Hour

// maxToken is the length, in bytes, of the longest token that is accepted.
const maxToken = 16 << 10

// A Caller is the identified sender of a request. If the caller is not a member, its certificate is a made-up guest's
// certificate that has only a name and groups.
type Caller struct {
	trust.Certificate
	Rights
}

// Rights adjust what the bearer of a member's token may do. By default, the bearer may read what the member may read.
type Rights struct {
	// Operate also lets the bearer change things at the member's own site.
	Operate bool `json:"operate,omitempty"`
	// Only, if it is set, limits the bearer to reading the matching datasets through gateways.
	Only catalog.Pattern `json:"only,omitempty"`
}

// issuerOf returns the iss claim of the tokens that a mesh's members sign.
func issuerOf(mesh peer.ID) string { return "ferry:" + mesh.String() }

// Sign makes a member's token: a JWT that any site of the member's mesh can check.
func Sign(key crypto.PrivKey, mesh peer.ID, expires time.Time, rights Rights) (string, error) {
	member, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return "", err
	}
	raw, err := key.Raw()
	if err != nil {
		return "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: ed25519.PrivateKey(raw)}, nil)
	if err != nil {
		return "", err
	}

	claims := jwt.Claims{Issuer: issuerOf(mesh), Subject: member.String(), Expiry: jwt.NewNumericDate(expires)}
	return jwt.Signed(signer).Claims(claims).Claims(rights).Serialize()
}

var errForged = errors.New("the token is mangled or forged; `ferry token` makes one")

// recogniseToken identifies the bearer of a member's token or of an identity provider's token.
func (a *Authority) recogniseToken(ctx context.Context, token string) (Caller, error) {
	if len(token) > maxToken {
		return Caller{}, fmt.Errorf("a token is over the limit of %d bytes", maxToken)
	}
	if _, err := trust.ParseToken(token); err == nil {
		return Caller{}, errors.New("that is an invite, which is for `ferry join`; `ferry token` makes a token")
	}

	algorithms := append([]jose.SignatureAlgorithm{jose.EdDSA}, providerAlgorithms...)
	parsed, err := jwt.ParseSigned(token, algorithms)
	if err != nil {
		return Caller{}, errForged
	}
	// The claims must be read before the signature is checked, because they say whose key to check it with.
	var claims jwt.Claims
	if err := parsed.UnsafeClaimsWithoutVerification(&claims); err != nil {
		return Caller{}, errForged
	}

	if provider := a.providers[claims.Issuer]; provider != nil {
		return provider.recognise(ctx, token)
	}
	if claims.Issuer != issuerOf(a.mesh) {
		return Caller{}, errors.New("the token is of another mesh, or of an issuer that this gateway does not trust")
	}
	return a.recogniseMember(parsed, claims)
}

// recogniseMember checks that a token was signed by the member that its claims name, that the token has not expired,
// and that the member is still active.
func (a *Authority) recogniseMember(token *jwt.JSONWebToken, claims jwt.Claims) (c Caller, _ error) {
	id, err := peer.Decode(claims.Subject)
	member, known := a.roster.Member(id)
	if err != nil || !known {
		return c, errors.New("the token is of no member that this site knows")
	}

	key, _ := id.ExtractPublicKey() // Every member's ID contains its public key.
	raw, err := key.Raw()
	if err != nil || token.Claims(ed25519.PublicKey(raw), &c.Rights) != nil || claims.Expiry == nil {
		return c, errForged
	}

	expiry := claims.Expiry.Time()
	if !time.Now().Before(expiry) {
		return c, fmt.Errorf("the token expired at %s; `ferry token` makes another", expiry.UTC().Format(time.RFC3339))
	}
	if time.Until(expiry) > MaxTTL+trust.MaxSkew {
		return c, errors.New("the token lasts beyond the limit of a year")
	}

	c.Certificate = member.Certificate
	return c, member.CheckActive(time.Now())
}
