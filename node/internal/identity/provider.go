package identity

import (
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

const (
	// discoveryTimeout is how long an identity provider may take to answer a request.
	discoveryTimeout = 10 * time.Second
	// discoveryRetry is how long to wait before contacting a provider again, after its discovery has failed.
	discoveryRetry = 10 * time.Second
)

// providerAlgorithms are the signature algorithms that are accepted in an identity provider's tokens.
var providerAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.ES256, jose.ES384, jose.ES512, jose.PS256,
}

// An Issuer is the configuration of an identity provider whose tokens a gateway accepts.
type Issuer struct {
	// URL must equal the iss claim of the provider's tokens.
	URL string `toml:"url"`
	// Audiences lists the accepted audiences. A token must name at least one of them.
	Audiences []string `toml:"audiences"`
	// Keys names a file with the provider's public keys (a JWKS). If it is empty, the keys are fetched by OpenID
	// Connect discovery.
	Keys string `toml:"keys"`
	// Groups maps the groups in a token's wlcg.groups claim to groups of the mesh.
	Groups map[string]string `toml:"groups"`
}

// check returns an error if the issuer's settings are incomplete or not allowed.
func (i Issuer) check() error {
	if !isSecureURL(i.URL) {
		return fmt.Errorf("url %.200q must start with https://, as in its tokens' iss", i.URL)
	}
	if len(i.Audiences) == 0 || len(i.Groups) == 0 {
		return errors.New(`it needs audiences, and groups such as { "/cms" = "cms" }`)
	}
	for _, group := range i.Groups {
		if err := trust.CheckName("group name", group); err != nil {
			return err
		}
	}
	return nil
}

// isSecureURL reports whether a URL uses HTTPS, or uses HTTP without leaving this machine.
func isSecureURL(raw string) bool {
	address, err := url.Parse(raw)
	if err != nil || address.Host == "" {
		return false
	}
	return address.Scheme == "https" || address.Scheme == "http" && Loopback(address.Hostname())
}

// A provider verifies the tokens of one [Issuer].
type provider struct {
	Issuer
	config oidc.Config

	mu sync.Mutex
	// verifier is nil until the provider's keys have been read from a file, or discovery has succeeded.
	verifier *oidc.IDTokenVerifier
	// failure is the outcome of the last attempt at discovery, and lastAttempt is when that attempt ended.
	failure     error
	lastAttempt time.Time
}

func newProvider(issuer Issuer, read Files) (*provider, error) {
	if err := issuer.check(); err != nil {
		return nil, err
	}

	// The library can check only a single audience, so recognise checks the audience instead.
	p := &provider{Issuer: issuer, config: oidc.Config{SkipClientIDCheck: true}}
	for _, algorithm := range providerAlgorithms {
		p.config.SupportedSigningAlgs = append(p.config.SupportedSigningAlgs, string(algorithm))
	}
	if issuer.Keys == "" {
		return p, nil
	}

	data, err := read(issuer.Keys)
	if err != nil {
		return nil, err
	}
	keys, err := parseKeys(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not a set of JSON web keys: %w", issuer.Keys, err)
	}
	p.verifier = oidc.NewVerifier(issuer.URL, keys, &p.config)
	return p, nil
}

// parseKeys returns the public keys in a JSON web key set.
func parseKeys(data []byte) (*oidc.StaticKeySet, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	var set jose.JSONWebKeySet
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, err
	}
	if len(set.Keys) == 0 {
		return nil, errors.New("it has none")
	}

	keys := new(oidc.StaticKeySet)
	for _, key := range set.Keys {
		keys.PublicKeys = append(keys.PublicKeys, key.Public().Key)
	}
	return keys, nil
}

// Loopback reports whether a host name or IP address can only refer to this machine.
func Loopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

// discover returns the verifier for the provider's tokens. If there is none yet, it runs OpenID Connect discovery.
func (p *provider) discover(ctx context.Context) (*oidc.IDTokenVerifier, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.verifier != nil || time.Since(p.lastAttempt) <= discoveryRetry {
		return p.verifier, p.failure
	}

	// Other requests share the outcome, so the attempt must not end when this request does.
	ctx = oidc.ClientContext(context.WithoutCancel(ctx), &http.Client{Timeout: discoveryTimeout})
	found, err := oidc.NewProvider(ctx, p.URL)
	p.failure = err
	p.lastAttempt = time.Now()
	if err != nil {
		return nil, err
	}

	p.verifier = found.Verifier(&p.config)
	return p.verifier, nil
}

// recognise verifies one of the provider's tokens, and returns its bearer as an outsider in the mapped groups.
func (p *provider) recognise(ctx context.Context, token string) (Caller, error) {
	verifier, err := p.discover(ctx)
	if err != nil {
		return Caller{}, fmt.Errorf("the token's issuer cannot be asked for its keys: %w", err)
	}
	verified, err := verifier.Verify(ctx, token)
	if err != nil {
		return Caller{}, fmt.Errorf("the token is not valid: %w", err)
	}
	var claims struct {
		Groups []string `json:"wlcg.groups"`
	}
	if err := verified.Claims(&claims); err != nil {
		return Caller{}, fmt.Errorf("the token is not valid: %w", err)
	}

	accepted := func(audience string) bool { return slices.Contains(p.Audiences, audience) }
	if !slices.ContainsFunc(verified.Audience, accepted) {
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
