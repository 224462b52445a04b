package gossip

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/record"
)

// MaxRecordSize is the most bytes in a record. A Store must refuse larger records, which may not fit in a message.
const MaxRecordSize = record.MaxSize

// A Topic is a part of the set of records, which peers can catch up on by itself. Topics have two levels: a scope,
// and a subject within the scope. Either may be empty. Keep a scope's name within 64 bytes.
type Topic struct {
	Scope   string
	Subject string
}

// A Record is a record's bytes, with the facts that gossip needs about them. All peers must derive the same Topic and
// ID from the same Data.
type Record struct {
	Topic Topic
	// ID tells the record from all others. It should be a cryptographic hash of the signed content.
	ID [32]byte
	// Author is the peer that signed the record, and may be empty. If an author hands over its own record while
	// catching up, the receiver spreads the record by pubsub, which an OnDemand author cannot do.
	Author peer.ID
	// Data is the record as it is sent, with its signature.
	Data []byte
}

// A Key is a record's place in every Store. Keys are ordered as strings of bytes. A key starts with hashes of the
// record's scope and subject, so the records of one topic lie next to each other.
type Key [48]byte

// Key returns the key under which a Store keeps the record.
func (r Record) Key() Key { return Key(r.Topic.internal().Position(r.ID)) }

func (t Topic) internal() record.Topic { return record.Topic(t) }

// A Store checks records and keeps the good ones. [MemoryStore] is an implementation; a program that wants its
// records on disk writes its own. The methods are called from several goroutines at once.
//
// A Store may drop a record that a later record makes obsolete, provided that Add then refuses the old record.
type Store interface {
	// Add checks records that a peer has sent, and keeps those that are valid and new. The bytes are untrusted, and
	// may be known or repeated. An error means that the Store could not write; a bad record is not an error.
	Add(records [][]byte) (AddResult, error)
	// Get returns the Data of a record, or nil if the Store does not have the record.
	Get(Key) ([]byte, error)
	// ReadKeys fills a buffer with keys in ascending order, starting with the first key that is not less than from.
	// It returns how many it wrote, which may be less than len(buffer) only if there are no more. Each comparison with
	// a peer reads all the keys, so keep them in memory.
	ReadKeys(from Key, buffer []Key) int
	// Len returns the number of records.
	Len() int
}

// An AddResult says what [Store.Add] did with some records.
type AddResult struct {
	// Added has the records that were new, and are now stored.
	Added []Record
	// Held counts the given records that the Store now has, whether they are new or not.
	// Pubsub forwards a record only if it is held.
	Held int
	// Premature counts the records that depend on others that have not arrived, such as their author's certificate.
	// The Service then catches up with the sender, which offers them again if the Store has not kept them.
	Premature int
	// Refused optionally says why records were refused. The Service logs these reasons while catching up.
	Refused []error
}
