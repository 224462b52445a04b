// Package record defines the signed, immutable statements that make up a mesh's shared state, and the log in which a
// node keeps them.
//
// A [Signer] makes a [Record], [Parse] decodes one, and [Record.Verify] checks its signature. The payload is opaque
// here; the record's [Kind] says which package interprets it. Each record belongs to a [Topic], and has a [Position]
// by which every [Log] sorts it, so that two nodes can compare their logs. Whether an author has the right to make a
// record is decided elsewhere, by the node's ledger.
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
	// version is the format of the records that this release writes, and the newest that it reads.
	version = 1
	// MaxSize is the most bytes in a record. It leaves room for other content in a wire message.
	MaxSize = 512 << 10
)

// A Kind says what a record's payload is.
type Kind uint8

// The kinds of record.
const (
	// Certificate makes a key a member. The payload is a trust.Certificate.
	Certificate Kind = iota + 1
	// Revocation ends a membership. The payload is a trust.Revocation.
	Revocation
	// PeerRecord is a peer record, with a member's addresses and tags. The payload is a trust.PeerRecord.
	PeerRecord
	// Publication changes a dataset's files or attributes.
	Publication
	// Control is a control record, which sets a dataset's readers or concerns its destruction.
	Control
	// Rule adds or removes a rule. The payload is a decide.Rule.
	Rule
	// Keep lists the records of a member that stay valid after the member has lost the right to make them.
	Keep
)

// A Topic is a part of the log. A topic with a Scope and a Subject has the records of one dataset, whose name is the
// Subject. With no Subject, a topic stands for a whole scope. With neither, it is [Members].
type Topic struct {
	Scope   string `cbor:"5,keyasint,omitempty"`
	Subject string `cbor:"6,keyasint,omitempty"`
}

// Members is the topic of the records about members: certificates, revocations and peer records.
var Members = Topic{}

// Rules is the topic of all rules. They share one topic because a rule's pattern may match several scopes.
// No dataset can have this scope.
var Rules = Topic{Scope: "*"}

// Body is the signed part of a record.
type Body struct {
	Version int     `cbor:"1,keyasint"`
	Kind    Kind    `cbor:"2,keyasint"`
	Author  peer.ID `cbor:"3,keyasint"`
	// Time is in Unix milliseconds, by the author's clock. The author can lie about it, so no right depends on it.
	Time int64 `cbor:"4,keyasint"`
	Topic
	// Payload is the encoded content, whose type depends on Kind.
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

// An envelope is the encoded form of a record. The body stays as bytes, so that its hash survives decoding.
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

// statement returns the bytes that an author signs. They name the mesh, so that a record cannot be replayed in
// another mesh.
func statement(mesh peer.ID, id chunk.Hash) []byte {
	return append([]byte("ferry record\x00"+string(mesh)), id[:]...)
}

// A Signer signs one member's records for one mesh.
type Signer struct {
	Key  crypto.PrivKey
	Mesh peer.ID
}

// Sign returns a new record, dated now.
func (s Signer) Sign(kind Kind, topic Topic, payload []byte) (Record, error) {
	author, err := peer.IDFromPrivateKey(s.Key)
	if err != nil {
		return Record{}, err
	}

	body := wire.Encode(Body{
		Version: version,
		Kind:    kind,
		Author:  author,
		Time:    time.Now().UnixMilli(),
		Topic:   topic,
		Payload: payload,
	})
	signature, err := s.Key.Sign(statement(s.Mesh, chunk.Sum(body)))
	if err != nil {
		return Record{}, fmt.Errorf("sign a record: %w", err)
	}
	return Parse(wire.Encode(envelope{Body: body, Signature: signature}))
}
