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

const maxChain = 12

var (
	proxyInfoOID = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}
	// A proxy stands for its issuer only with the policy inheritAll, or Globus's "limited", which may still read.
	acceptedProxyPolicies = []string{"1.3.6.1.5.5.7.21.1", "1.3.6.1.4.1.3536.1.1.1.9"}

	attributeNames = map[string]string{
		"2.5.4.3": "CN", "2.5.4.4": "SN", "2.5.4.5": "serialNumber", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST", "2.5.4.9": "street", "2.5.4.10": "O",
		"2.5.4.11": "OU", "2.5.4.42": "GN", "0.9.2342.19200300.100.1.1": "UID", "0.9.2342.19200300.100.1.25": "DC", "1.2.840.113549.1.9.1": "emailAddress",
	}
	gridmapLine   = regexp.MustCompile(`^(?:"((?:[^"\\]|\\.)+)"|(/\S+))\s+([^\s,#]+(?:\s*,\s*[^\s,#]+)*)\s*(?:#.*)?$`)
	gridmapEscape = regexp.MustCompile(`\\x[0-9a-fA-F]{2}|\\.`)
)

// readGridmap returns the accounts of each subject. One is a member's name or, after a dot, a group's.
func readGridmap(data []byte) (map[string][]string, error) {
	data, err := text.Decode(data)
	accounts, number := map[string][]string{}, 0
	for line := range strings.Lines(strings.ReplaceAll(strings.ReplaceAll(string(data), "\r\n", "\n"), "\r", "\n")) {
		number, line = number+1, strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		match := gridmapLine.FindStringSubmatch(line)
		if match == nil || !strings.HasPrefix(match[1]+match[2], "/") {
			return nil, fmt.Errorf(`line %d is not a subject and an account, as in "/DC=org/CN=Ada Lovelace" ada`, number)
		}
		subject := gridmapEscape.ReplaceAllStringFunc(match[1]+match[2], func(escape string) string {
			if b, err := strconv.ParseUint(escape[min(2, len(escape)):], 16, 8); err == nil {
				return string([]byte{byte(b)})
			}
			return escape[1:]
		})
		for account := range strings.SplitSeq(match[3], ",") {
			account = strings.TrimSpace(account)
			if err := trust.CheckName("account", strings.TrimPrefix(account, ".")); err != nil {
				return nil, fmt.Errorf("line %d: %s", number, err.Error())
			}
			accounts[subject] = append(accounts[subject], account)
		}
	}
	return accounts, err
}

// spell writes a name as grid-mapfiles do. A slash within a value must not read as the start of another attribute.
func formatSubject(name pkix.Name) (string, error) {
	var spelled strings.Builder
	for _, attribute := range name.Names {
		value, key := fmt.Sprint(attribute.Value), attribute.Type.String()
		if _, after, found := strings.Cut(value, "/"); found && strings.Contains(after, "=") {
			return "", errors.New("the certificate's subject could be read as another")
		}
		fmt.Fprintf(&spelled, "/%s=%s", cmp.Or(attributeNames[key], key), value)
	}
	return spelled.String(), nil
}

// endEntity follows proxy certificates (RFC 3820) to the one that they stand for, which comes first in the result.
func endEntity(chain []*x509.Certificate) ([]*x509.Certificate, error) {
	for ; len(chain) <= maxChain; chain = chain[1:] {
		proxy := chain[0]
		i := slices.IndexFunc(proxy.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(proxyInfoOID) })
		if i < 0 {
			return chain, nil
		}
		var info struct {
			PathLength int `asn1:"optional"`
			Policy     struct {
				Language asn1.ObjectIdentifier
				Policy   []byte `asn1:"optional"`
			}
		}
		_, err := asn1.Unmarshal(proxy.Extensions[i].Value, &info)
		if now := time.Now(); now.Add(trust.MaxSkew).Before(proxy.NotBefore) || now.After(proxy.NotAfter) {
			return nil, errors.New("the proxy certificate has expired, or is not valid yet")
		} else if err != nil || len(chain) == 1 || !slices.Contains(acceptedProxyPolicies, info.Policy.Language.String()) || chain[1].IsCA ||
			!bytes.Equal(proxy.RawIssuer, chain[1].RawSubject) || chain[1].CheckSignature(proxy.SignatureAlgorithm, proxy.RawTBSCertificate, proxy.Signature) != nil {
			return nil, errors.New("the proxy certificate does not come with one that it stands for")
		}
	}
	return nil, fmt.Errorf("a chain of certificates is over the limit of %d", maxChain)
}

// certified recognises a client that has proved that it has the key of a chain's first certificate.
func (a *Authority) recogniseCertificate(chain []*x509.Certificate) (Caller, error) {
	chain, err := endEntity(chain)
	if err != nil {
		return Caller{}, err
	}
	options := x509.VerifyOptions{Roots: a.clientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return Caller{}, fmt.Errorf("the certificate is not trusted here: %w", err)
	}
	subject, err := formatSubject(chain[0].Subject)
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
	if err == nil && len(groups) == 0 {
		err = fmt.Errorf("the grid-mapfile has no member or group for %q", subject)
	}
	return outsider(subject, groups), err
}
