package trust

import (
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wire"
)

// A pass asks one site to lead its bearer to the admin who signed it. That site learns nothing with
// which it could redeem the invite itself.
type pass struct {
	Inviter   peer.ID `cbor:"1,keyasint"`
	Expires   int64   `cbor:"2,keyasint"` // Unix seconds
	Signature []byte  `cbor:"3,keyasint,omitempty"`
}

func (p pass) signedBytes(via peer.ID) []byte {
	p.Signature = nil
	return append([]byte("ferry pass\x00"+via), wire.Encode(p)...)
}

// SignPass makes a pass that is good at one site.
func SignPass(key crypto.PrivKey, via peer.ID, expires time.Time) (_ []byte, err error) {
	p := pass{Expires: expires.Unix()}
	if p.Inviter, err = peer.IDFromPrivateKey(key); err == nil {
		p.Signature, err = key.Sign(p.signedBytes(via))
	}
	return wire.Encode(p), err
}

// CheckPass returns the admin to whom a site should lead the bearer of a pass.
func (r *Roster) CheckPass(data []byte, via peer.ID) (peer.ID, error) {
	unknown := errors.New("this invite is unknown here; ask an admin for a new one")
	p, err := wire.Decode[pass](data)
	if err != nil {
		return "", unknown
	}
	inviter, _ := r.Member(p.Inviter)
	key, err := p.Inviter.ExtractPublicKey()
	if err != nil || inviter.Role != Admin || inviter.CheckActive(time.Now()) != nil {
		return "", unknown
	}
	if good, _ := key.Verify(p.signedBytes(via), p.Signature); !good {
		return "", unknown
	}
	if end := time.Unix(p.Expires, 0); time.Since(end) > MaxSkew {
		return "", errors.New("this invite expired at " + end.UTC().Format(time.RFC3339) + "; ask an admin for a new one")
	}
	return p.Inviter, nil
}
