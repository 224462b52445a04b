package node

import (
	"cmp"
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

func TestAProvidersGroupsBecomeTheMeshs(t *testing.T) {
	key, mux := newKey(), http.NewServeMux()
	provider := httptest.NewServer(mux)
	defer provider.Close()
	keys := string(check.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public()}}})))
	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, keys) })
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, provider.URL, provider.URL+"/keys")
	})
	const issuer = "[[http.issuer]]\nurl = %q\nkeys = %q\naudiences = ['here']\ngroups = { '/cms' = 'cms', '/atlas' = 'atlas' }\n"
	f := newFront(t, plainPort+fmt.Sprintf(issuer, provider.URL, "")+fmt.Sprintf(issuer, "https://issuer.invalid", write(t, t.TempDir(), "jwks", keys)))
	for _, url := range []string{provider.URL, "https://issuer.invalid"} {
		sign := func(key *ecdsa.PrivateKey, audience, group string, life time.Duration) string {
			claims := jwt.Claims{Issuer: url, Subject: "a", Audience: jwt.Audience{audience}, Expiry: jwt.NewNumericDate(time.Now().Add(life))}
			signer := check.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
			return check.Must(jwt.Signed(signer).Claims(claims).Claims(map[string]any{"wlcg.groups": []string{group}, "operate": true}).Serialize())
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

// certify signs a certificate with a parent's key, or else its own.
func certify(parent *tls.Certificate, name string, change func(*x509.Certificate)) *tls.Certificate {
	key := newKey()
	template := &x509.Certificate{
		SerialNumber: big.NewInt(time.Now().UnixNano()), Subject: pkix.Name{Organization: []string{"Grid"}, CommonName: name}, NotBefore: time.Now().Add(-time.Hour),
		NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true, IsCA: parent == nil, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	parent = cmp.Or(parent, &tls.Certificate{Leaf: template, PrivateKey: key})
	if change != nil {
		change(template)
	}
	der := check.Must(x509.CreateCertificate(rand.Reader, template, parent.Leaf, key.Public(), parent.PrivateKey))
	return &tls.Certificate{Certificate: append([][]byte{der}, parent.Certificate...), PrivateKey: key, Leaf: check.Must(x509.ParseCertificate(der))}
}

func asProxy(c *x509.Certificate) {
	inheritAll := []byte{0x30, 0x0c, 0x30, 0x0a, 0x06, 0x08, 0x2b, 6, 1, 5, 5, 7, 21, 1}
	c.IPAddresses = nil
	c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}, Critical: true, Value: inheritAll}}
}

func publicPEM(c *tls.Certificate) (text string) {
	for _, der := range c.Certificate {
		text += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	}
	return text
}

func wholePEM(c *tls.Certificate) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: check.Must(x509.MarshalPKCS8PrivateKey(c.PrivateKey))})) + publicPEM(c)
}

func TestCertificatesGoThroughTheGridMapfile(t *testing.T) {
	dir, ca := t.TempDir(), certify(nil, "CA", nil)
	ada, bob := certify(ca, "Ada Lovelace", nil), certify(ca, "Bob", nil)
	write(t, dir, "host.pem", wholePEM(certify(ca, "host", nil)))
	write(t, dir, "cas/1234.signing_policy", "no certificate")
	trusted := write(t, dir, "cas/1234.0", publicPEM(ca))
	write(t, dir, "map", "# who\n\"/O=Grid/CN=Ada Lovelace\" near\r\n/O=Grid/CN=Bob .atlas\n")
	f := newFront(t, plainPort+fmt.Sprintf("cert = '%[1]s/host.pem'\nkey = '%[1]s/host.pem'\nclient_ca = '%[1]s/cas'\ngrid_mapfile = '%[1]s/map'\n", dir))
	roots := x509.NewCertPool()
	roots.AddCert(ca.Leaf)
	const closed = "/data/cms/closed/" + secret
	as := func(c *tls.Certificate, status int, words string) {
		t.Helper()
		f.client.Transport = &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{*c}}}
		f.expect(status, words, "", "GET "+closed)
		f.expect(401, "Bearer", "", "GET /v1/status")
	}
	as(ada, 200, secret)
	as(certify(certify(ada, "1", asProxy), "2", asProxy), 200, secret)
	as(bob, 403, "readers")
	as(certify(ca, "Eve", nil), 401, `no member or group for "/O=Grid/CN=Eve"`)
	as(certify(nil, "Ada Lovelace", nil), 401, "not trusted")
	as(certify(bob, "Ada Lovelace", nil), 401, "not trusted")
	as(certify(bob, "Ada Lovelace", asProxy), 403, "readers")
	as(certify(ada, "1", func(c *x509.Certificate) { asProxy(c); c.NotAfter = time.Now().Add(-time.Minute) }), 401, "expired")
	borrowed := certify(certify(ca, "Ada Lovelace", nil), "1", asProxy)
	borrowed.Certificate[1] = ada.Certificate[0]
	as(borrowed, 401, "stands for")

	write(t, dir, "map", "/O=Grid/CN=Bob\n")
	_, err := f.near.Reload(t.Context())
	check.Fails(t, err, "map: line 1")
	as(ada, 200, secret)
	write(t, dir, "map", "/O=Grid/CN=Bob .cms\n")
	check.Equal(t, check.Must(f.near.Reload(t.Context())).Restart, []string{})
	as(ada, 401, "no member")
	as(bob, 200, secret)

	proxy := write(t, dir, "proxy", wholePEM(certify(bob, "1", asProxy)))
	check.Equal(t, check.Tool(t, "curl", "-fsS", "--cacert", trusted, "-E", proxy, f.url+closed), secret)
	check.Equal(t, check.Tool(t, "davix-get", "-k", "-E", proxy, f.url+closed), secret)
}
