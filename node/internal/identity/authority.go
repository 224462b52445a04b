package identity

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/trust"
)

// Config says whom a gateway trusts beside the members.
type Config struct {
	Issuers []Issuer `toml:"issuer"`
	// ClientCA is a PEM file or a folder of them, and GridMapfile says who the certificates that they sign are.
	ClientCA    string `toml:"client_ca"`
	GridMapfile string `toml:"grid_mapfile"`
}

// An Authority recognises callers by one configuration.
type Authority struct {
	mesh      peer.ID
	roster    *trust.Roster
	providers map[string]*provider
	clientCAs *x509.CertPool
	gridmap   map[string][]string
}

// Files reads those that a configuration names. A folder is its files one after another.
type Files func(path string) ([]byte, error)

// New reads all that a configuration names, but asks no provider until one of its tokens comes.
func New(c Config, mesh peer.ID, roster *trust.Roster, read Files) (a *Authority, err error) {
	a = &Authority{mesh: mesh, roster: roster, providers: map[string]*provider{}}
	for i, issuer := range c.Issuers {
		if a.providers[issuer.URL], err = newProvider(issuer, read); err != nil {
			return nil, fmt.Errorf("issuer %d: %w", i+1, err)
		}
	}
	if (c.ClientCA == "") != (c.GridMapfile == "") {
		return nil, errors.New("client_ca and grid_mapfile go together")
	} else if c.ClientCA == "" {
		return a, nil
	}
	authorities, caErr := read(c.ClientCA)
	gridmap, err := read(c.GridMapfile)
	if err = cmp.Or(caErr, err); err != nil {
		return nil, err
	}
	a.clientCAs = x509.NewCertPool()
	if !a.clientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%s has no certificate in PEM form", c.ClientCA)
	}
	if a.gridmap, err = readGridmap(gridmap); err != nil {
		return nil, fmt.Errorf("%s: %w", c.GridMapfile, err)
	}
	return a, nil
}

// WantsCertificates reports whether clients should be asked for one.
func (a *Authority) WantsCertificates() bool { return a.clientCAs != nil }

var errAnonymous = errors.New("this needs a token from `ferry token`, in the header `Authorization: Bearer TOKEN`")

// Explicit recognises only a credential that no browser sends by itself, so no other page can borrow it.
func (a *Authority) Explicit(r *http.Request) (Caller, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Caller{}, errAnonymous
	}
	return a.recogniseToken(r.Context(), strings.TrimSpace(token))
}

// Any also takes a token as a password or in the URL, and a certificate, for clients that can do no other.
func (a *Authority) Any(r *http.Request) (Caller, error) {
	_, password, _ := r.BasicAuth()
	if token := cmp.Or(password, r.URL.Query().Get("access_token")); token != "" {
		return a.recogniseToken(r.Context(), strings.TrimSpace(token))
	} else if r.Header.Get("Authorization") == "" && r.TLS != nil && len(r.TLS.PeerCertificates) > 0 && a.clientCAs != nil {
		return a.recogniseCertificate(r.TLS.PeerCertificates)
	}
	return a.Explicit(r)
}

// outsider returns a caller who is no member.
func outsider(name string, groups []string) Caller {
	return Caller{Certificate: trust.Certificate{Name: name, Grant: trust.Grant{Role: trust.Guest, Groups: groups}}}
}
