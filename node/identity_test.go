package node

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/ferrymesh/ferry/internal/check"
)

func newKey() *ecdsa.PrivateKey { return check.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// startProvider starts an OpenID Connect provider that publishes a set of keys, and returns its URL.
func startProvider(t *testing.T, keySet string) string {
	mux := http.NewServeMux()
	provider := httptest.NewServer(mux)
	t.Cleanup(provider.Close)

	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, keySet) })
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, provider.URL, provider.URL+"/keys")
	})
	return provider.URL
}

// issuerConfig returns the table of ferry.toml that trusts an issuer of tokens. If keyFile is empty, the node fetches
// the keys from the issuer.
func issuerConfig(url, keyFile string) string {
	const format = `[[http.issuer]]
url = %q
keys = %q
audiences = ['here']
groups = { '/cms' = 'cms', '/atlas' = 'atlas' }
`
	return fmt.Sprintf(format, url, keyFile)
}

func TestAProvidersGroupsBecomeTheMeshs(t *testing.T) {
	key := newKey()
	keySet := string(check.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public()}}})))

	// One issuer serves its keys. The other is never contacted, because its keys are in a file.
	online := startProvider(t, keySet)
	const offline = "https://issuer.invalid"
	keyFile := writeFile(t, t.TempDir(), "jwks", keySet)
	f := newWebMesh(t, plainPort+issuerConfig(online, "")+issuerConfig(offline, keyFile))

	for _, issuer := range []string{online, offline} {
		sign := func(key *ecdsa.PrivateKey, audience, group string, life time.Duration) string {
			claims := jwt.Claims{
				Issuer:   issuer,
				Subject:  "a",
				Audience: jwt.Audience{audience},
				Expiry:   jwt.NewNumericDate(time.Now().Add(life)),
			}
			// The node must ignore "operate" in a provider's token.
			extra := map[string]any{"wlcg.groups": []string{group}, "operate": true}
			signer := check.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
			return check.Must(jwt.Signed(signer).Claims(claims).Claims(extra).Serialize())
		}

		const closed = "GET /data/cms/closed/" + secret
		f.expect(200, secret, sign(key, "here", "/cms", time.Hour), closed)
		f.expect(403, "only for reading files", sign(key, "here", "/cms", time.Hour), "GET /v1/status")
		f.expect(200, "beside", sign(key, "here", "/atlas", time.Hour), "GET "+oddURL+"d.txt")
		f.expect(403, "readers", sign(key, "here", "/atlas", time.Hour), closed)
		f.expect(401, "wlcg.groups", sign(key, "here", "cms", time.Hour), closed)
		f.expect(401, "audience", sign(key, "there", "/cms", time.Hour), closed)
		f.expect(401, "expired", sign(key, "here", "/cms", -time.Hour), closed)
		f.expect(401, "not valid", sign(newKey(), "here", "/cms", time.Hour), closed)
	}
}

// newCertificate returns a certificate that parent has signed, or a self-signed CA certificate if parent is nil. If
// change is not nil, it may edit the certificate before it is signed.
func newCertificate(parent *tls.Certificate, name string, change func(*x509.Certificate)) *tls.Certificate {
	key := newKey()
	template := &x509.Certificate{
		SerialNumber:          big.NewInt(time.Now().UnixNano()),
		Subject:               pkix.Name{Organization: []string{"Grid"}, CommonName: name},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(time.Hour),
		BasicConstraintsValid: true,
		IsCA:                  parent == nil,
		IPAddresses:           []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	if parent == nil {
		parent = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	if change != nil {
		change(template)
	}

	der := check.Must(x509.CreateCertificate(rand.Reader, template, parent.Leaf, key.Public(), parent.PrivateKey))
	return &tls.Certificate{
		Certificate: append([][]byte{der}, parent.Certificate...),
		PrivateKey:  key,
		Leaf:        check.Must(x509.ParseCertificate(der)),
	}
}

// asProxy turns a certificate into a grid proxy certificate (RFC 3820) that inherits all the rights of its signer.
func asProxy(c *x509.Certificate) {
	proxyCertInfo := asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}
	inheritAll := []byte{0x30, 0x0c, 0x30, 0x0a, 0x06, 0x08, 0x2b, 6, 1, 5, 5, 7, 21, 1}
	c.IPAddresses = nil
	c.ExtraExtensions = []pkix.Extension{{Id: proxyCertInfo, Critical: true, Value: inheritAll}}
}

func asExpiredProxy(c *x509.Certificate) {
	asProxy(c)
	c.NotAfter = time.Now().Add(-time.Minute)
}

// chainPEM encodes a certificate and its chain.
func chainPEM(c *tls.Certificate) (text string) {
	for _, der := range c.Certificate {
		text += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	}
	return text
}

// keyAndChainPEM encodes a certificate's private key, followed by the certificate and its chain.
func keyAndChainPEM(c *tls.Certificate) string {
	key := check.Must(x509.MarshalPKCS8PrivateKey(c.PrivateKey))
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})) + chainPEM(c)
}

func TestCertificatesGoThroughTheGridMapfile(t *testing.T) {
	ca := newCertificate(nil, "CA", nil)
	ada := newCertificate(ca, "Ada Lovelace", nil)
	bob := newCertificate(ca, "Bob", nil)

	// The grid-mapfile maps Ada to the member "near", which is in the group cms, and Bob to the group atlas.
	dir := t.TempDir()
	writeFile(t, dir, "host.pem", keyAndChainPEM(newCertificate(ca, "host", nil)))
	writeFile(t, dir, "cas/1234.signing_policy", "no certificate")
	caFile := writeFile(t, dir, "cas/1234.0", chainPEM(ca))
	writeFile(t, dir, "map", "# who\n\"/O=Grid/CN=Ada Lovelace\" near\r\n/O=Grid/CN=Bob .atlas\n")
	const config = `cert = '%[1]s/host.pem'
key = '%[1]s/host.pem'
client_ca = '%[1]s/cas'
grid_mapfile = '%[1]s/map'
`
	f := newWebMesh(t, plainPort+fmt.Sprintf(config, dir))

	roots := x509.NewCertPool()
	roots.AddCert(ca.Leaf)
	const closed = "/data/cms/closed/" + secret
	// expectAs asks for the restricted file with a client certificate. A certificate must never open the API.
	expectAs := func(c *tls.Certificate, status int, words string) {
		t.Helper()
		f.client.Transport = &http.Transport{
			DisableKeepAlives: true,
			TLSClientConfig:   &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{*c}},
		}
		f.expect(status, words, "", "GET "+closed)
		f.expect(401, "Bearer", "", "GET /v1/status")
	}

	expectAs(ada, 200, secret)
	expectAs(newCertificate(newCertificate(ada, "1", asProxy), "2", asProxy), 200, secret)
	expectAs(bob, 403, "readers")
	expectAs(newCertificate(ca, "Eve", nil), 401, `no member or group for "/O=Grid/CN=Eve"`)
	expectAs(newCertificate(nil, "Ada Lovelace", nil), 401, "not trusted")
	expectAs(newCertificate(bob, "Ada Lovelace", nil), 401, "not trusted")
	expectAs(newCertificate(bob, "Ada Lovelace", asProxy), 403, "readers")
	expectAs(newCertificate(ada, "1", asExpiredProxy), 401, "expired")

	// This proxy presents Ada's certificate as its parent, but was signed with another key.
	forged := newCertificate(newCertificate(ca, "Ada Lovelace", nil), "1", asProxy)
	forged.Certificate[1] = ada.Certificate[0]
	expectAs(forged, 401, "stands for")

	// Reloading a malformed grid-mapfile fails, and keeps the old one in force.
	writeFile(t, dir, "map", "/O=Grid/CN=Bob\n")
	_, err := f.gateway.Reload(t.Context())
	check.Fails(t, err, "map: line 1")
	expectAs(ada, 200, secret)

	writeFile(t, dir, "map", "/O=Grid/CN=Bob .cms\n")
	check.Equal(t, check.Must(f.gateway.Reload(t.Context())).Restart, []string{})
	expectAs(ada, 401, "no member")
	expectAs(bob, 200, secret)

	// Real clients can use a proxy certificate too.
	proxy := writeFile(t, dir, "proxy", keyAndChainPEM(newCertificate(bob, "1", asProxy)))
	check.Equal(t, check.Tool(t, "curl", "-fsS", "--cacert", caFile, "-E", proxy, f.url+closed), secret)
	check.Equal(t, check.Tool(t, "davix-get", "-k", "-E", proxy, f.url+closed), secret)
}
