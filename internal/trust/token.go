package trust

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	tokenPrefix  = "ferry"
	tokenVersion = 1
	// MaxToken is the most bytes in an invite.
	MaxToken = 8192
)

// tokenEncoding is base 32, which survives mail, chat and a change of letter case.
var tokenEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

var errMangled = errors.New("the invite is mangled or cut short; copy the whole line that `ferry invite` printed")

// A Secret proves that its bearer was invited.
type Secret [16]byte

// A Token is an invite. It says where to redeem the invite, which key to expect there, and the secret to show.
type Token struct {
	Mesh peer.ID `cbor:"1,keyasint"`
	// Host is the admin who made the invite.
	Host peer.ID `cbor:"2,keyasint"`
	// Addresses are binary multiaddrs. They are those of Via if that is set, and otherwise those of Host.
	Addresses [][]byte `cbor:"3,keyasint"`
	Secret    Secret   `cbor:"4,keyasint"`
	// Via, if set, is a site through which the bearer reaches Host. Pass asks that site to connect the two.
	Via  peer.ID `cbor:"5,keyasint,omitempty"`
	Pass []byte  `cbor:"6,keyasint,omitempty"`
}

// String returns the token as one line of text, which ends in a checksum.
func (t Token) String() string {
	data := wire.Encode(t)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	return fmt.Sprintf("%s%d-%s", tokenPrefix, tokenVersion, strings.ToLower(tokenEncoding.EncodeToString(data)))
}

// ParseToken reads a token, ignoring the spaces, line breaks and quotes that copying adds.
func ParseToken(text string) (Token, error) {
	if len(text) > MaxToken {
		return Token{}, fmt.Errorf("an invite of %d bytes is over the limit of %d", len(text), MaxToken)
	}

	head, body, _ := strings.Cut(normalizeToken(text), "-")
	number, hasPrefix := strings.CutPrefix(head, tokenPrefix)
	version, err := strconv.Atoi(number)
	if !hasPrefix || err != nil {
		return Token{}, fmt.Errorf("that is not an invite, which starts with %s%d-; get one from `ferry invite`",
			tokenPrefix, tokenVersion)
	}
	if version > tokenVersion {
		return Token{}, errkind.Newer("the invite", version, tokenVersion)
	}
	return decodeToken(strings.ToUpper(body))
}

// normalizeToken removes spaces, quotes and invisible characters, and changes letters to lower case.
func normalizeToken(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Quotation_Mark, unicode.Cf) || r == '`' {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}

// decodeToken decodes the part of a token after its prefix, and verifies the checksum.
func decodeToken(body string) (Token, error) {
	// Encoding the bytes again catches damage to the last character, some of whose bits the decoder ignores.
	data, err := tokenEncoding.DecodeString(body)
	if err != nil || len(data) < crc32.Size || tokenEncoding.EncodeToString(data) != body {
		return Token{}, errMangled
	}

	end := len(data) - crc32.Size
	if crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return Token{}, errMangled
	}

	token, err := wire.Decode[Token](data[:end])
	if err != nil || len(token.Addresses) > MaxAddresses {
		return Token{}, errMangled
	}
	return token, nil
}
