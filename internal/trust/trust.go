// Package trust decides who is a member of a mesh.
//
// A mesh is named after its founder's key. The founder signs its own [Certificate], and every other certificate is
// signed by an admin, so each member has a chain of certificates that starts at the founder. An admin ends a membership
// with a [Revocation]. Each member describes itself in a [PeerRecord].
//
// A [Roster] holds these records and answers questions about members. Its answers depend only on which records it has,
// and not on the order in which they arrived, so all sites come to agree. A [Token] is the invite that a newcomer
// exchanges for a certificate.
package trust

import (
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
	MaxName      = 64  // bytes in the name of a member, group, scope or tag
	MaxGroups    = 64  // groups of one member
	MaxTags      = 64  // tags of one member
	MaxTagValue  = 256 // bytes in a tag's value
	MaxAddresses = 16  // addresses of one member
	MaxChain     = 16  // certificates from the founder to a member, including both
	MaxURL       = 512 // bytes in a gateway's URL
)

// MaxSkew is how far two clocks may differ before ferry warns about it. A certificate is honoured for this long after
// it expires.
const MaxSkew = 10 * time.Minute

// A Role is a set of rights.
type Role string

// The roles, from most rights to fewest.
const (
	// Admin is a site that can also invite and revoke members, and publish in any scope.
	Admin Role = "admin"
	// Site stores data for the mesh.
	Site Role = "site"
	// Guest reads data, and publishes only under its own name. No rule counts its copies.
	Guest Role = "guest"
)

// A Grant is the role and the groups that an admin gives a member.
type Grant struct {
	Role   Role     `cbor:"3,keyasint"`
	Groups []string `cbor:"4,keyasint,omitempty"`
}

// A Certificate makes a key a member. An admin signs it, except that the founder signs its own.
type Certificate struct {
	// Subject is the member's key.
	Subject peer.ID `cbor:"1,keyasint"`
	Name    string  `cbor:"2,keyasint"`
	Grant
	// Expires is when the membership ends, in Unix seconds. Zero means never.
	Expires int64 `cbor:"5,keyasint,omitempty"`
	// Authority is the record ID of the signing admin's own certificate. It is zero in the founder's certificate.
	Authority chunk.Hash `cbor:"6,keyasint"`
	// Issue counts the subject's earlier certificates. The certificate with the highest Issue is in force.
	Issue int64 `cbor:"7,keyasint,omitempty"`
	// Kept has the IDs of Keep records. These list the records that the subject signed with rights that it has since
	// lost, and that stay valid.
	Kept []chunk.Hash `cbor:"8,keyasint,omitempty"`
}

// A Revocation ends a membership for good. It lists the subject's records that stay valid, because a revoked member
// could otherwise go on signing records with earlier dates.
type Revocation struct {
	// Subject is the key of the member who is revoked.
	Subject peer.ID `cbor:"1,keyasint"`
	// Authority is the record ID of the signing admin's own certificate.
	Authority chunk.Hash `cbor:"2,keyasint"`
	// Keep lists the certificates and revocations signed by the subject that stay in force. All others that it has
	// signed are void, whatever date they claim.
	Keep []chunk.Hash `cbor:"3,keyasint,omitempty"`
	// Kept has the IDs of Keep records, which list the subject's publications, control records and rules that stay
	// valid.
	Kept []chunk.Hash `cbor:"4,keyasint,omitempty"`
}

// A PeerRecord is what a member says about itself.
type PeerRecord struct {
	// Serial orders a member's peer records. Only the record with the highest Serial is kept.
	Serial int64 `cbor:"1,keyasint"`
	// Addresses are the multiaddrs at which the member can be dialled.
	Addresses []string `cbor:"2,keyasint,omitempty"`
	// Tags describe the member, for site expressions.
	Tags map[string]string `cbor:"3,keyasint,omitempty"`
	// Receipts asks other sites to tell the member when they have copies of its publications.
	Receipts bool `cbor:"4,keyasint,omitempty"`
	// Gateway is the URL of the member's HTTP port, if others can use that port.
	Gateway string `cbor:"5,keyasint,omitempty"`
}

// A Member is a present or past member, with its current certificate and its latest peer record.
type Member struct {
	Certificate
	PeerRecord
	// Revoked is set if the member has been revoked, or its certificate is void because its inviter has been.
	Revoked bool
	// FormerGroups has the groups in the member's earlier certificates.
	FormerGroups []string
}

// IsSite reports whether the member is a site or an admin, whose copies count and can be relied on.
func (m Member) IsSite() bool { return m.Role != Guest }

// Serves reports whether the member is a site that others can expect to be online: it has run as a server, or it gave
// an address when it joined. Any other site has no peer record, or only a first one with its tags.
func (m Member) Serves() bool { return m.IsSite() && (m.Serial > 1 || len(m.Addresses) > 0) }

// CheckActive returns an error if the membership has been revoked or has expired.
func (m Member) CheckActive(now time.Time) error {
	if m.Revoked {
		return errkind.Denied("%s has been revoked; ask an admin for a new invite", m.Name)
	}

	end := time.Unix(m.Expires, 0)
	if m.Expires != 0 && now.After(end.Add(MaxSkew)) {
		return errkind.Denied("the membership of %s ended at %s; ask an admin for a new invite",
			m.Name, end.UTC().Format(time.RFC3339))
	}
	return nil
}

// wellFormed reports whether a name starts with a letter or digit, and has only those, '.', '_' and '-'.
// It runs for each attribute of each file, which is too often for a regular expression.
func wellFormed(name string) bool {
	for i, b := range []byte(name) {
		switch {
		case 'a' <= b && b <= 'z', 'A' <= b && b <= 'Z', '0' <= b && b <= '9':
		case i > 0 && (b == '.' || b == '_' || b == '-'):
		default:
			return false
		}
	}
	return name != ""
}

// CheckName checks the name of a member, group, scope or tag. The error calls the name by kind, such as "tag name".
func CheckName(kind, name string) error {
	if len(name) > MaxName {
		return errkind.Invalid("a %s of %d bytes is over the limit of %d", kind, len(name), MaxName)
	}
	if !wellFormed(name) {
		return errkind.Invalid("%s %q must start with a letter or digit, and hold only those, '.', '_' and '-'",
			kind, name)
	}
	return nil
}

// Check returns an error if the grant's role is unknown, or its groups are too many or badly named.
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

// CheckTags checks the number, names and values of a site's tags.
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

func (p PeerRecord) check() error {
	if len(p.Addresses) > MaxAddresses {
		return errkind.Invalid("%d addresses are over the limit of %d", len(p.Addresses), MaxAddresses)
	}
	for _, address := range p.Addresses {
		if _, err := multiaddr.NewMultiaddr(address); err != nil {
			return err
		}
	}
	if err := CheckGateway(p.Gateway); err != nil {
		return err
	}
	return CheckTags(p.Tags)
}

// CheckGateway checks the URL of a member's gateway. An empty URL is valid, and means that there is no gateway.
func CheckGateway(text string) error {
	if text == "" || isPlainHTTPURL(text) {
		return nil
	}
	return errkind.Invalid("%.80q is not like https://data.example.org:8443, within the limit of %d bytes",
		text, MaxURL)
}

// isPlainHTTPURL reports whether text is an HTTP or HTTPS URL with a host, and with no user, query or fragment.
func isPlainHTTPURL(text string) bool {
	if len(text) > MaxURL || strings.ContainsAny(text, "?# ") {
		return false
	}
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil
}
