// Package record holds the signed, immutable statements that make up a mesh's shared state, and
// the log in which a node keeps them.
package record

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	version = 1
	// MaxSize is the most bytes in a record, which leaves room in a wire message.
	MaxSize = 512 << 10
)

// A Kind says what a record's payload is.
type Kind uint8

// The kinds of record.
const (
	Certificate Kind = iota + 1
	Revocation
	Card
	Publication
	Decree
	Rule
	Keep
)

// A Topic is a part of the log: a dataset, a scope if Subject is empty, or the records about
// members if both are.
type Topic struct {
	Scope   string `cbor:"5,keyasint,omitempty"`
	Subject string `cbor:"6,keyasint,omitempty"`
}

// Members is the topic of certificates, revocations and cards.
var Members = Topic{}

// Rules is the topic of all rules, whose patterns may span scopes. No dataset has its scope.
var Rules = Topic{Scope: "*"}

// Body is the signed part of a record.
type Body struct {
	Version int     `cbor:"1,keyasint"`
	Kind    Kind    `cbor:"2,keyasint"`
	Author  peer.ID `cbor:"3,keyasint"`
	// Time is in Unix milliseconds by the author's clock. It is for people, and decides nothing.
	Time int64 `cbor:"4,keyasint"`
	Topic
	Payload []byte `cbor:"7,keyasint"`
}

// A Record is a body with its signature.
type Record struct {
	Body
	// ID is the hash of the signed bytes.
	ID chunk.Hash
	// Raw is the record as it is sent and stored.
	Raw []byte

	signature []byte
}

type envelope struct {
	Body      []byte `cbor:"1,keyasint"`
	Signature []byte `cbor:"2,keyasint"`
}

// Parse decodes a record without checking its signature.
func Parse(raw []byte) (Record, error) {
	if len(raw) > MaxSize {
		return Record{}, errkind.Invalid("a record of %d bytes is over the record limit of %d", len(raw), MaxSize)
	}
	outer, err := wire.Decode[envelope](raw)
	if err != nil {
		return Record{}, err
	}
	body, err := wire.Decode[Body](outer.Body)
	if err != nil {
		return Record{}, err
	}
	if body.Version > version {
		return Record{}, errkind.Newer("the record", body.Version, version)
	}
	return Record{Body: body, ID: chunk.Sum(outer.Body), Raw: raw, signature: outer.Signature}, nil
}

// Verify checks that the record's author signed it for this mesh.
func (r Record) Verify(mesh peer.ID) error {
	key, err := r.Author.ExtractPublicKey()
	if err != nil || key.Type() != crypto.Ed25519 {
		return errors.New("the record's author is not an Ed25519 key")
	}
	if ok, err := key.Verify(statement(mesh, r.ID), r.signature); err != nil || !ok {
		return errors.New("the record is forged, or belongs to another mesh")
	}
	return nil
}

// statement is what gets signed. It names the mesh, so that no record can be replayed in another.
func statement(mesh peer.ID, id chunk.Hash) []byte {
	return append([]byte("ferry record\x00"+string(mesh)), id[:]...)
}

// A Signer writes one member's records.
type Signer struct {
	Key  crypto.PrivKey
	Mesh peer.ID
}

// Sign returns a new record.
func (s Signer) Sign(kind Kind, topic Topic, payload []byte) (Record, error) {
	author, err := peer.IDFromPrivateKey(s.Key)
	if err != nil {
		return Record{}, err
	}
	body := wire.Encode(Body{version, kind, author, time.Now().UnixMilli(), topic, payload})
	signature, err := s.Key.Sign(statement(s.Mesh, chunk.Sum(body)))
	if err != nil {
		return Record{}, fmt.Errorf("sign a record: %w", err)
	}
	return Parse(wire.Encode(envelope{body, signature}))
}
