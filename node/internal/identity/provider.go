package identity

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A provider that does not answer is not asked again within discoveryRetry.
const discoveryTimeout, discoveryRetry = 10 * time.Second, 10 * time.Second

var providerAlgorithms = []jose.SignatureAlgorithm{jose.RS256, jose.RS384, jose.RS512, jose.ES256, jose.ES384, jose.ES512, jose.PS256}

// An Issuer is an identity provider whose tokens a gateway takes.
type Issuer struct {
	URL string `toml:"url"`
	// Audiences has those of which a token must name one.
	Audiences []string `toml:"audiences"`
	// Keys is a file with its JWKS. Without one, they are fetched as OpenID Connect says.
	Keys string `toml:"keys"`
	// Groups leads from those in a token's wlcg.groups to the mesh's.
	Groups map[string]string `toml:"groups"`
}

type provider struct {
	Issuer
	config oidc.Config

	mu          sync.Mutex
	verifier    *oidc.IDTokenVerifier
	failure     error
	lastAttempt time.Time
}

func newProvider(issuer Issuer, read Files) (p *provider, err error) {
	p = &provider{Issuer: issuer, config: oidc.Config{SkipClientIDCheck: true}}
	for _, algorithm := range providerAlgorithms {
		p.config.SupportedSigningAlgs = append(p.config.SupportedSigningAlgs, string(algorithm))
	}
	for _, group := range issuer.Groups {
		err = cmp.Or(err, trust.CheckName("group name", group))
	}
	switch address, urlErr := url.Parse(issuer.URL); {
	case urlErr != nil || address.Host == "" || address.Scheme != "https" && (address.Scheme != "http" || !Loopback(address.Hostname())):
		return nil, fmt.Errorf("url %.200q must start with https://, as in its tokens' iss", issuer.URL)
	case len(issuer.Audiences) == 0 || len(issuer.Groups) == 0:
		return nil, errors.New(`it needs audiences, and groups such as { "/cms" = "cms" }`)
	case err != nil || issuer.Keys == "":
		return p, err
	}
	var set jose.JSONWebKeySet
	data, err := read(issuer.Keys)
	if err != nil {
		return nil, err
	}
	data, err = text.Decode(data)
	if err = cmp.Or(err, json.Unmarshal(data, &set)); err != nil || len(set.Keys) == 0 {
		return nil, fmt.Errorf("%s is not a set of JSON web keys: %w", issuer.Keys, cmp.Or(err, errors.New("it has none")))
	}
	keys := new(oidc.StaticKeySet)
	for _, key := range set.Keys {
		keys.PublicKeys = append(keys.PublicKeys, key.Public().Key)
	}
	p.verifier = oidc.NewVerifier(issuer.URL, keys, &p.config)
	return p, nil
}

// Loopback reports whether a host's name or address is this machine's, and no other's.
func Loopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

func (p *provider) discover(ctx context.Context) (*oidc.IDTokenVerifier, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.verifier == nil && time.Since(p.lastAttempt) > discoveryRetry {
		var found *oidc.Provider
		found, p.failure = oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), &http.Client{Timeout: discoveryTimeout}), p.URL)
		if p.failure == nil {
			p.verifier = found.Verifier(&p.config)
		}
		p.lastAttempt = time.Now()
	}
	return p.verifier, p.failure
}

func (p *provider) recognise(ctx context.Context, token string) (Caller, error) {
	verifier, err := p.discover(ctx)
	if err != nil {
		return Caller{}, fmt.Errorf("the token's issuer cannot be asked for its keys: %w", err)
	}
	var claims struct {
		Groups []string `json:"wlcg.groups"`
	}
	verified, err := verifier.Verify(ctx, token)
	if err == nil {
		err = verified.Claims(&claims)
	}
	if err != nil {
		return Caller{}, fmt.Errorf("the token is not valid: %w", err)
	} else if !slices.ContainsFunc(verified.Audience, func(audience string) bool { return slices.Contains(p.Audiences, audience) }) {
		return Caller{}, fmt.Errorf("the token is not for this gateway, whose audience is %s", p.Audiences[0])
	}
	var groups []string
	for _, theirs := range claims.Groups {
		if ours, mapped := p.Groups[theirs]; mapped {
			groups = append(groups, ours)
		}
	}
	if len(groups) == 0 {
		return Caller{}, errors.New("none of the token's wlcg.groups is one that this gateway admits")
	}
	return outsider(verified.Subject, groups), nil
}
