// Package reconcile is the protocol by which two peers find and exchange the records that only one of them has.
//
// Both peers keep their records in the same order, by position. The client ([Run]) sends fingerprints of intervals of
// positions. Where a fingerprint differs from its own, the server ([Serve]) splits the interval and answers with the
// fingerprints of the parts, until a part is short enough to list or the client has nothing in it. The client then
// asks for the records that it lacks, and gives those that the server lacks. The cost therefore follows the difference
// between the two sets, and not their size.
package reconcile

import (
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// splitInto is the number of parts into which the server cuts an interval that differs.
	splitInto = 16
	// maxListed is the most positions that the server lists. An interval with more is split.
	maxListed = 32
	// maxFingerprints and maxWanted limit the size of a request.
	maxFingerprints = 256
	maxWanted       = 8192
	// fullMessageBytes is the size at which a message is sent. One more record of any size still fits in a message.
	fullMessageBytes = 256 << 10
)

// A Set is one peer's records. It may change at any time.
type Set interface {
	// ReadPositions fills a buffer with positions in ascending order, starting at or after from. It returns how many
	// it wrote, which is less than len(buffer) only if there are no more.
	ReadPositions(from record.Position, buffer []record.Position) int
	// Get returns the bytes of a record, or nil if the set does not have the record.
	Get(record.Position) ([]byte, error)
	// Add offers the set some records that the other peer has sent.
	Add(records [][]byte) (Counts, error)
	// Len returns the number of records.
	Len() int
}

// Counts says what became of the records that were sent.
type Counts struct {
	// Accepted records were new to the receiver.
	Accepted int
	// Premature records depend on other records that the receiver does not have yet.
	Premature int
}

// A request is a message from the client.
type request struct {
	// Fingerprints are the client's, for the server to compare with its own.
	Fingerprints []fingerprint `cbor:"1,keyasint,omitempty"`
	// Want names records that the client lacks, and Give holds records that the server lacks.
	Want []record.Position `cbor:"2,keyasint,omitempty"`
	Give [][]byte          `cbor:"3,keyasint,omitempty"`
}

// A response is a message from the server. A request gets one or more responses.
type response struct {
	// Splits and Listings describe the server's side of the intervals that differ.
	Splits   []fingerprint `cbor:"1,keyasint,omitempty"`
	Listings []listing     `cbor:"2,keyasint,omitempty"`
	Records  [][]byte      `cbor:"3,keyasint,omitempty"`
	// Last marks the final response to a request, which also counts what became of the request's records.
	Last      bool `cbor:"4,keyasint,omitempty"`
	Accepted  int  `cbor:"5,keyasint,omitempty"`
	Premature int  `cbor:"6,keyasint,omitempty"`
}

// A listing has the positions of all the server's records in an interval.
type listing struct {
	In        record.Interval   `cbor:"1,keyasint"`
	Positions []record.Position `cbor:"2,keyasint,omitempty"`
}

// A fingerprint is the number and the hash of one peer's positions in an interval.
type fingerprint struct {
	In    record.Interval `cbor:"1,keyasint"`
	Count int             `cbor:"2,keyasint,omitempty"`
	Sum   [sumLen]byte    `cbor:"3,keyasint"`
}

const sumLen = 16

func (f fingerprint) matches(other fingerprint) bool {
	return f.Count == other.Count && f.Sum == other.Sum
}
