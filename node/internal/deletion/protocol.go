package deletion

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

const (
	leaseProtocol = "/ferry/lease/1"
	// maxParts is the most parts in one request, and so in one batch.
	maxParts = sharing.MaxParts
	// replyTimeout is how long a keeper may say nothing. While it works, it shows life every heartbeat.
	replyTimeout, heartbeatInterval = time.Minute, 15 * time.Second
)

// A step is what a request asks a keeper to do, beside giving or renewing the lease.
type step uint8

const (
	// legacyCheck is the only step of the first release, which leaves the field out. The keeper looks for each file, reads
	// random chunks and asks its archive. A keeper of the first release does that whatever it is asked.
	legacyCheck step = iota
	// claim asks what the keeper's database has, on disk and on tape.
	claim
	// sampleDisk has the keeper open each file and read samples, and hashDisk has it hash every byte.
	sampleDisk
	hashDisk
	// confirmTape has the keeper ask its archive, and readTape also has it read back the files that are not proven.
	confirmTape
	readTape
)

// A leaseRequest asks a site to keep some parts. With no parts, it releases the lease.
type leaseRequest struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	ID      attemptID        `cbor:"2,keyasint"`
	Parts   []catalogdb.Part `cbor:"3,keyasint,omitempty"`
	Step    step             `cbor:"4,keyasint,omitempty"`
}

type leaseReply struct {
	// Disk and Tape have the chunks of each part that have passed the step, unless there is a Refusal.
	Disk    []ranges.Set `cbor:"1,keyasint,omitempty"`
	Tape    []ranges.Set `cbor:"3,keyasint,omitempty"`
	Refusal string       `cbor:"2,keyasint,omitempty"`
	// Busy is set if it may be worth asking again in a moment.
	Busy bool `cbor:"4,keyasint,omitempty"`
	// Rules are in force for the dataset by the keeper's knowledge and clock, which may both differ from the asker's.
	Rules []decide.RuleID `cbor:"5,keyasint,omitempty"`
	// Stamps are those of [replica.Store.InPlaceStamps]. They are all that the first release knows of shared storage.
	Stamps []disk.Stamp `cbor:"6,keyasint,omitempty"`

	// Step is the step that the keeper took.
	Step step `cbor:"7,keyasint,omitempty"`
	// ProvenTape has the chunks in Tape that are proven.
	ProvenTape []ranges.Set `cbor:"8,keyasint,omitempty"`
	// Failure describes a file that failed the step, if any did.
	Failure string `cbor:"9,keyasint,omitempty"`
	// Working is set, and nothing else is, in a message that only shows life. The reply is still to come.
	Working bool `cbor:"10,keyasint,omitempty"`
}

// emptyReply says of so many parts that the keeper has none of them.
func emptyReply(parts int, taken step) leaseReply {
	reply := leaseReply{Disk: make([]ranges.Set, parts), Tape: make([]ranges.Set, parts), Step: taken}
	if taken != legacyCheck {
		reply.ProvenTape = make([]ranges.Set, parts)
	}
	return reply
}

// check returns an error for a refusal, and for a reply that does not fit its request.
func (r leaseReply) check(request leaseRequest) error {
	if r.Refusal != "" {
		return fmt.Errorf("%.400s", r.Refusal)
	}

	parts := len(request.Parts)
	invalid := func(s ranges.Set) bool { return !s.Valid() }
	switch {
	case len(r.Disk) != parts, len(r.Tape) != parts, slices.ContainsFunc(slices.Concat(r.Disk, r.Tape, r.ProvenTape), invalid):
		return wire.ErrMalformed
	case r.Step != legacyCheck && (r.Step != request.Step || len(r.ProvenTape) != parts):
		return wire.ErrMalformed
	default:
		return nil
	}
}

// call sends a request to a keeper, and waits for as long as the keeper shows life.
func (s *Service) call(ctx context.Context, site peer.ID, request leaseRequest) (leaseReply, error) {
	stream, err := s.Mesh.Open(ctx, site, leaseProtocol)
	if err != nil {
		return leaseReply{}, err
	}
	defer stream.Close()

	stream.Timeout = replyTimeout
	if err := wire.Send(stream, request); err != nil {
		return leaseReply{}, err
	}
	for {
		reply, err := wire.Receive[leaseReply](stream)
		if err != nil {
			return leaseReply{}, err
		}
		if !reply.Working {
			return reply, reply.check(request)
		}
	}
}
