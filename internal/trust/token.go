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

// Base 32 survives mail, chat and a change of letter case.
var tokenEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

var errMangled = errors.New("the invite is mangled or cut short; copy the whole line that `ferry invite` printed")

// A Secret proves that its bearer was invited.
type Secret [16]byte

// A Token is an invite: where to redeem it, whom to expect there, and the secret to show.
type Token struct {
	Mesh      peer.ID  `cbor:"1,keyasint"`
	Host      peer.ID  `cbor:"2,keyasint"`
	Addresses [][]byte `cbor:"3,keyasint"` // binary multiaddrs
	Secret    Secret   `cbor:"4,keyasint"`
	// Via, if set, is the site that has those addresses, and Pass has it lead the bearer to Host.
	Via  peer.ID `cbor:"5,keyasint,omitempty"`
	Pass []byte  `cbor:"6,keyasint,omitempty"`
}

// String returns the token as one line of text.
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
	text = strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Quotation_Mark, unicode.Cf) || r == '`' {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
	head, body, _ := strings.Cut(text, "-")
	number, ok := strings.CutPrefix(head, tokenPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil {
		return Token{}, fmt.Errorf("that is not an invite, which starts with %s%d-; get one from `ferry invite`", tokenPrefix, tokenVersion)
	}
	if version > tokenVersion {
		return Token{}, errkind.Newer("the invite", version, tokenVersion)
	}
	body = strings.ToUpper(body)
	data, err := tokenEncoding.DecodeString(body)
	end := len(data) - crc32.Size
	if err != nil || end < 0 || tokenEncoding.EncodeToString(data) != body ||
		crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return Token{}, errMangled
	}
	token, err := wire.Decode[Token](data[:end])
	if err != nil || len(token.Addresses) > MaxAddresses {
		return Token{}, errMangled
	}
	return token, nil
}
