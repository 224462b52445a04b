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

// Config says which callers a gateway trusts, in addition to the members of its mesh.
type Config struct {
	Issuers []Issuer `toml:"issuer"`
	// ClientCA is a PEM file, or a folder of PEM files, with the authorities that may sign clients' certificates.
	ClientCA string `toml:"client_ca"`
	// GridMapfile is a file that maps the subjects of clients' certificates to members and groups.
	GridMapfile string `toml:"grid_mapfile"`
}

// An Authority identifies the callers of HTTP requests, according to one [Config].
type Authority struct {
	mesh   peer.ID
	roster *trust.Roster
	// providers has the trusted identity providers, by the URL that their tokens give as issuer.
	providers map[string]*provider
	// clientCAs is nil if certificates are not accepted.
	clientCAs *x509.CertPool
	// gridmap has the accounts of each certificate subject; see readGridmap.
	gridmap map[string][]string
}

// Files reads a file that a [Config] names. For a folder, it returns the contents of all the folder's files.
type Files func(path string) ([]byte, error)

// New returns an Authority, after reading every file that the configuration names. An identity provider is not
// contacted until a caller presents one of its tokens.
func New(c Config, mesh peer.ID, roster *trust.Roster, read Files) (*Authority, error) {
	a := &Authority{mesh: mesh, roster: roster, providers: map[string]*provider{}}
	for i, issuer := range c.Issuers {
		p, err := newProvider(issuer, read)
		if err != nil {
			return nil, fmt.Errorf("issuer %d: %w", i+1, err)
		}
		a.providers[issuer.URL] = p
	}

	if (c.ClientCA == "") != (c.GridMapfile == "") {
		return nil, errors.New("client_ca and grid_mapfile go together")
	}
	if c.ClientCA != "" {
		if err := a.loadGridFiles(c, read); err != nil {
			return nil, err
		}
	}
	return a, nil
}

// loadGridFiles reads the certificate authorities and the grid-mapfile.
func (a *Authority) loadGridFiles(c Config, read Files) error {
	authorities, err := read(c.ClientCA)
	if err != nil {
		return err
	}
	gridmap, err := read(c.GridMapfile)
	if err != nil {
		return err
	}

	a.clientCAs = x509.NewCertPool()
	if !a.clientCAs.AppendCertsFromPEM(authorities) {
		return fmt.Errorf("%s has no certificate in PEM form", c.ClientCA)
	}
	a.gridmap, err = readGridmap(gridmap)
	if err != nil {
		return fmt.Errorf("%s: %w", c.GridMapfile, err)
	}
	return nil
}

// WantsCertificates reports whether the TLS server should ask clients for a certificate.
func (a *Authority) WantsCertificates() bool { return a.clientCAs != nil }

var errAnonymous = errors.New("this needs a token from `ferry token`, in the header `Authorization: Bearer TOKEN`")

// Explicit identifies a caller only by a bearer token in the Authorization header. A browser never adds that header by
// itself, so a hostile web page cannot make requests with the user's rights.
func (a *Authority) Explicit(r *http.Request) (Caller, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Caller{}, errAnonymous
	}
	return a.recogniseToken(r.Context(), strings.TrimSpace(token))
}

// Any is like [Authority.Explicit], but also serves clients that cannot send a bearer token. It accepts a token as the
// password of basic authentication or as the URL's access_token, and it accepts a TLS client certificate.
func (a *Authority) Any(r *http.Request) (Caller, error) {
	_, password, _ := r.BasicAuth()
	if token := cmp.Or(password, r.URL.Query().Get("access_token")); token != "" {
		return a.recogniseToken(r.Context(), strings.TrimSpace(token))
	}

	hasCertificate := r.TLS != nil && len(r.TLS.PeerCertificates) > 0
	if hasCertificate && a.WantsCertificates() && r.Header.Get("Authorization") == "" {
		return a.recogniseCertificate(r.TLS.PeerCertificates)
	}
	return a.Explicit(r)
}

// outsider returns a caller who is not a member. Such a caller is treated as a guest who is in the given groups.
func outsider(name string, groups []string) Caller {
	grant := trust.Grant{Role: trust.Guest, Groups: groups}
	return Caller{Certificate: trust.Certificate{Name: name, Grant: grant}}
}
