// Package trust decides who is a member. The answer is a function of the membership records that a
// node holds, whatever order they came in.
package trust

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// Limits on membership records.
const (
	MaxName      = 64
	MaxGroups    = 64
	MaxTags      = 64
	MaxTagValue  = 256
	MaxAddresses = 16
	MaxChain     = 16
	MaxURL       = 512
)

// MaxSkew is how far two clocks may differ before ferry says so. A certificate is honoured for
// that long past its end.
const MaxSkew = 10 * time.Minute

// A Role is a set of rights.
type Role string

// The roles, from most rights to fewest.
const (
	Admin Role = "admin"
	Site  Role = "site"
	Guest Role = "guest"
)

// A Grant is what an admin gives a member.
type Grant struct {
	Role   Role     `cbor:"3,keyasint"`
	Groups []string `cbor:"4,keyasint,omitempty"`
}

// A Certificate makes a key a member. The founder signs its own.
type Certificate struct {
	Subject peer.ID `cbor:"1,keyasint"`
	Name    string  `cbor:"2,keyasint"`
	Grant
	// Expires is in Unix seconds; zero is never.
	Expires int64 `cbor:"5,keyasint,omitempty"`
	// Authority is the ID of the author's own certificate.
	Authority chunk.Hash `cbor:"6,keyasint"`
	// Issue counts the certificates that this one follows. Of a key's, the highest is in force.
	Issue int64 `cbor:"7,keyasint,omitempty"`
	// Kept names records that list what the subject had signed with rights that it no longer has.
	Kept []chunk.Hash `cbor:"8,keyasint,omitempty"`
}

// A Revocation ends a membership for good.
type Revocation struct {
	Subject   peer.ID    `cbor:"1,keyasint"`
	Authority chunk.Hash `cbor:"2,keyasint"`
	// Keep lists the certificates and revocations signed by the subject that stay in force. Its
	// others are void, whatever date they claim.
	Keep []chunk.Hash `cbor:"3,keyasint,omitempty"`
	// Kept names records that list the same of its publications, decrees and rules.
	Kept []chunk.Hash `cbor:"4,keyasint,omitempty"`
}

// A PeerRecord is what a member says about itself. Only the one with the highest Serial is kept.
type PeerRecord struct {
	Serial    int64             `cbor:"1,keyasint"`
	Addresses []string          `cbor:"2,keyasint,omitempty"` // multiaddrs
	Tags      map[string]string `cbor:"3,keyasint,omitempty"`
	// Receipts asks other sites to say when they have copies of what the member has published.
	Receipts bool `cbor:"4,keyasint,omitempty"`
	// Gateway is the URL of its HTTP port, if others can use that.
	Gateway string `cbor:"5,keyasint,omitempty"`
}

// A Member is a key with its certificate and card.
type Member struct {
	Certificate
	PeerRecord
	Revoked bool
	// Former has the groups of its other certificates.
	Former []string
}

// Holds reports whether the member's copies count, and so whether others may rely on it.
func (m Member) Holds() bool { return m.Role != Guest }

// Serves reports whether the member is a site that others can expect to be online: it has served, or it named an
// address when it joined. Any other member has no card, or only a first one with its tags.
func (m Member) Serves() bool { return m.Holds() && (m.Serial > 1 || len(m.Addresses) > 0) }

// CheckActive returns why the member is one no longer, or nil.
func (m Member) CheckActive(now time.Time) error {
	if m.Revoked {
		return errkind.Denied("%s has been revoked; ask an admin for a new invite", m.Name)
	}
	if end := time.Unix(m.Expires, 0); m.Expires != 0 && now.After(end.Add(MaxSkew)) {
		return errkind.Denied("the membership of %s ended at %s; ask an admin for a new invite", m.Name, end.UTC().Format(time.RFC3339))
	}
	return nil
}

// wellFormed runs for each attribute of each file, which is too often for a regular expression.
func wellFormed(name string) bool {
	for i, b := range []byte(name) {
		if alphanumeric := b|0x20 >= 'a' && b|0x20 <= 'z' || b >= '0' && b <= '9'; !alphanumeric && (i == 0 || b != '.' && b != '_' && b != '-') {
			return false
		}
	}
	return name != ""
}

// CheckName checks the name of a member, group, scope or tag; what says which.
func CheckName(what, name string) error {
	if len(name) > MaxName {
		return errkind.Invalid("a %s of %d bytes is over the limit of %d", what, len(name), MaxName)
	}
	if !wellFormed(name) {
		return errkind.Invalid("%s %q must start with a letter or digit, and hold only those, '.', '_' and '-'", what, name)
	}
	return nil
}

// Check checks the grant's form.
func (g Grant) Check() error {
	if g.Role != Admin && g.Role != Site && g.Role != Guest {
		return errkind.Invalid("role %q is not admin, site or guest", g.Role)
	}
	if len(g.Groups) > MaxGroups {
		return errkind.Invalid("%d groups are over the limit of %d", len(g.Groups), MaxGroups)
	}
	for _, group := range g.Groups {
		if err := CheckName("group name", group); err != nil {
			return err
		}
	}
	return nil
}

func (c Certificate) check() error {
	if _, err := c.Subject.ExtractPublicKey(); err != nil {
		return fmt.Errorf("the certificate's subject is not a key: %w", err)
	}
	return errors.Join(CheckName("site name", c.Name), c.Check())
}

// CheckTags checks the form of a site's tags.
func CheckTags(tags map[string]string) error {
	if len(tags) > MaxTags {
		return errkind.Invalid("%d tags are over the limit of %d", len(tags), MaxTags)
	}
	for key, value := range tags {
		if err := CheckName("tag name", key); err != nil {
			return err
		}
		if len(value) > MaxTagValue || !utf8.ValidString(value) {
			return errkind.Invalid("the value of tag %s must be UTF-8 within the limit of %d bytes", key, MaxTagValue)
		}
	}
	return nil
}

func (c PeerRecord) check() error {
	if len(c.Addresses) > MaxAddresses {
		return errkind.Invalid("%d addresses are over the limit of %d", len(c.Addresses), MaxAddresses)
	}
	for _, address := range c.Addresses {
		if _, err := multiaddr.NewMultiaddr(address); err != nil {
			return err
		}
	}
	return cmp.Or(CheckGateway(c.Gateway), CheckTags(c.Tags))
}

// CheckGateway checks the URL of one, which may be empty.
func CheckGateway(text string) error {
	u, err := url.Parse(text)
	if text != "" && (err != nil || len(text) > MaxURL || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?# ")) {
		return errkind.Invalid("%.80q is not like https://data.example.org:8443, within the limit of %d bytes", text, MaxURL)
	}
	return nil
}
