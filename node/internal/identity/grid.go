package identity

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
)

// maxChain is the most certificates that a client may present.
const maxChain = 12

var (
	// proxyInfoOID identifies the extension that marks a proxy certificate (RFC 3820).
	proxyInfoOID = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}

	// acceptedProxyPolicies are the policies under which a proxy certificate may read whatever its issuer may read.
	acceptedProxyPolicies = []string{
		"1.3.6.1.5.5.7.21.1",       // inheritAll
		"1.3.6.1.4.1.3536.1.1.1.9", // Globus's "limited" proxy
	}

	// attributeNames has the short names that grid-mapfiles use for the attributes of a subject, by OID.
	attributeNames = map[string]string{
		"2.5.4.3":                    "CN",
		"2.5.4.4":                    "SN",
		"2.5.4.5":                    "serialNumber",
		"2.5.4.6":                    "C",
		"2.5.4.7":                    "L",
		"2.5.4.8":                    "ST",
		"2.5.4.9":                    "street",
		"2.5.4.10":                   "O",
		"2.5.4.11":                   "OU",
		"2.5.4.42":                   "GN",
		"0.9.2342.19200300.100.1.1":  "UID",
		"0.9.2342.19200300.100.1.25": "DC",
		"1.2.840.113549.1.9.1":       "emailAddress",
	}

	// gridmapLine matches a line of a grid-mapfile. Its groups are a quoted subject, a bare subject, and the accounts.
	gridmapLine = regexp.MustCompile(`^(?:"((?:[^"\\]|\\.)+)"|(/\S+))\s+([^\s,#]+(?:\s*,\s*[^\s,#]+)*)\s*(?:#.*)?$`)
	// gridmapEscape matches an escape in a subject: \xNN for any byte, or a backslash before a character.
	gridmapEscape = regexp.MustCompile(`\\x[0-9a-fA-F]{2}|\\.`)
)

// readGridmap parses a grid-mapfile, and returns the accounts of each subject. An account is a member's name, or a dot
// followed by a group's name.
func readGridmap(data []byte) (map[string][]string, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	content := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))

	accounts := map[string][]string{}
	number := 0
	for line := range strings.Lines(content) {
		number++
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}

		match := gridmapLine.FindStringSubmatch(line)
		if match == nil || !strings.HasPrefix(match[1]+match[2], "/") {
			const example = `"/DC=org/CN=Ada Lovelace" ada`
			return nil, fmt.Errorf("line %d is not a subject and an account, as in %s", number, example)
		}
		subject := gridmapEscape.ReplaceAllStringFunc(match[1]+match[2], unescape)

		for account := range strings.SplitSeq(match[3], ",") {
			account = strings.TrimSpace(account)
			if err := trust.CheckName("account", strings.TrimPrefix(account, ".")); err != nil {
				return nil, fmt.Errorf("line %d: %s", number, err.Error())
			}
			accounts[subject] = append(accounts[subject], account)
		}
	}
	return accounts, nil
}

// unescape returns the text that one match of gridmapEscape stands for.
func unescape(escape string) string {
	hexDigits := escape[min(2, len(escape)):]
	if b, err := strconv.ParseUint(hexDigits, 16, 8); err == nil {
		return string([]byte{byte(b)})
	}
	return escape[1:]
}

// formatSubject writes a certificate's subject as grid-mapfiles do, such as /DC=org/CN=Ada. It refuses a value that has
// a slash and a later equals sign, because that value could pass for two attributes, and so for somebody else.
func formatSubject(name pkix.Name) (string, error) {
	var subject strings.Builder
	for _, attribute := range name.Names {
		oid := attribute.Type.String()
		value := fmt.Sprint(attribute.Value)
		if _, after, found := strings.Cut(value, "/"); found && strings.Contains(after, "=") {
			return "", errors.New("the certificate's subject could be read as another")
		}
		fmt.Fprintf(&subject, "/%s=%s", cmp.Or(attributeNames[oid], oid), value)
	}
	return subject.String(), nil
}

// endEntity checks and removes the proxy certificates at the start of a chain. The result starts with the user's own
// certificate, on whose behalf the proxies act.
func endEntity(chain []*x509.Certificate) ([]*x509.Certificate, error) {
	if len(chain) > maxChain {
		return nil, fmt.Errorf("a chain of certificates is over the limit of %d", maxChain)
	}

	for {
		proxy := chain[0]
		i := slices.IndexFunc(proxy.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(proxyInfoOID) })
		if i < 0 {
			return chain, nil
		}

		now := time.Now()
		if now.Add(trust.MaxSkew).Before(proxy.NotBefore) || now.After(proxy.NotAfter) {
			return nil, errors.New("the proxy certificate has expired, or is not valid yet")
		}
		if len(chain) == 1 || !hasAcceptedPolicy(proxy.Extensions[i]) || !isIssuedByUser(proxy, chain[1]) {
			return nil, errors.New("the proxy certificate does not come with one that it stands for")
		}
		chain = chain[1:]
	}
}

// hasAcceptedPolicy reports whether a proxy certificate's extension names one of acceptedProxyPolicies.
func hasAcceptedPolicy(extension pkix.Extension) bool {
	var info struct {
		PathLength int `asn1:"optional"`
		Policy     struct {
			Language asn1.ObjectIdentifier
			Policy   []byte `asn1:"optional"`
		}
	}
	if _, err := asn1.Unmarshal(extension.Value, &info); err != nil {
		return false
	}
	return slices.Contains(acceptedProxyPolicies, info.Policy.Language.String())
}

// isIssuedByUser reports whether issuer has signed a proxy certificate, and is not a certificate authority.
func isIssuedByUser(proxy, issuer *x509.Certificate) bool {
	if issuer.IsCA || !bytes.Equal(proxy.RawIssuer, issuer.RawSubject) {
		return false
	}
	return issuer.CheckSignature(proxy.SignatureAlgorithm, proxy.RawTBSCertificate, proxy.Signature) == nil
}

// recogniseCertificate identifies a client by its chain of certificates. TLS has already proved that the client has the
// key of the chain's first certificate.
func (a *Authority) recogniseCertificate(chain []*x509.Certificate) (Caller, error) {
	chain, err := endEntity(chain)
	if err != nil {
		return Caller{}, err
	}

	options := x509.VerifyOptions{
		Roots:         a.clientCAs,
		Intermediates: x509.NewCertPool(),
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return Caller{}, fmt.Errorf("the certificate is not trusted here: %w", err)
	}

	subject, err := formatSubject(chain[0].Subject)
	if err != nil {
		return Caller{}, err
	}
	return a.lookUpSubject(subject)
}

// lookUpSubject returns the first active member that the grid-mapfile gives for a subject. If there is no such member,
// it returns an outsider in the groups that the file gives for the subject.
func (a *Authority) lookUpSubject(subject string) (Caller, error) {
	var groups []string
	for _, account := range a.gridmap[subject] {
		if group, isGroup := strings.CutPrefix(account, "."); isGroup {
			groups = append(groups, group)
			continue
		}
		for _, m := range a.roster.Members() {
			if m.Name == account && m.CheckActive(time.Now()) == nil {
				return Caller{Certificate: m.Certificate}, nil
			}
		}
	}

	if len(groups) == 0 {
		return Caller{}, fmt.Errorf("the grid-mapfile has no member or group for %q", subject)
	}
	return outsider(subject, groups), nil
}
