package trust

import (
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wire"
)

// A pass is the part of an invite that asks one site to connect its bearer to the admin who made the invite. It is for
// an admin that the newcomer cannot dial. The pass does not contain the invite's secret, so the site cannot redeem the
// invite itself.
type pass struct {
	Inviter   peer.ID `cbor:"1,keyasint"`
	Expires   int64   `cbor:"2,keyasint"` // Unix seconds
	Signature []byte  `cbor:"3,keyasint,omitempty"`
}

// signedBytes returns the bytes that the inviter signs. They name the one site at which the pass is valid.
func (p pass) signedBytes(via peer.ID) []byte {
	p.Signature = nil
	return append([]byte("ferry pass\x00"+via), wire.Encode(p)...)
}

// SignPass makes a pass that is valid at the site via.
func SignPass(key crypto.PrivKey, via peer.ID, expires time.Time) ([]byte, error) {
	inviter, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}

	p := pass{Inviter: inviter, Expires: expires.Unix()}
	p.Signature, err = key.Sign(p.signedBytes(via))
	if err != nil {
		return nil, err
	}
	return wire.Encode(p), nil
}

// CheckPass checks a pass that was shown to the site via, and returns the admin to connect its bearer to.
func (r *Roster) CheckPass(data []byte, via peer.ID) (peer.ID, error) {
	// The bearer is a stranger, and is not told which check failed.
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
		return "", errors.New("this invite expired at " + end.UTC().Format(time.RFC3339) +
			"; ask an admin for a new one")
	}
	return p.Inviter, nil
}
