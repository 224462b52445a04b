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
	// replyTimeout is how long the deleting site waits for a keeper's next message.
	replyTimeout = time.Minute
	// heartbeatInterval is how often a keeper that is still working sends a message to prevent that timeout.
	heartbeatInterval = 15 * time.Second
)

// A step is the work that a request asks of a keeper, besides giving or renewing the lease. Its values are sent on the
// wire.
type step uint8

const (
	// legacyCheck is the only step of the first release, which leaves the field out. The keeper looks for each file,
	// reads random chunks and asks its archive. A keeper of the first release takes this step whatever the request
	// says.
	legacyCheck step = iota
	// claim asks which files the keeper has on disk and on tape, according to its database.
	claim
	// sampleDisk asks the keeper to open each file, and to read samples.
	sampleDisk
	// hashDisk asks the keeper to hash every byte.
	hashDisk
	// confirmTape asks the keeper to confirm the files with its archive.
	confirmTape
	// readTape is like confirmTape, but the keeper also reads back the files that are not proven yet.
	readTape
)

// A leaseRequest asks a site for a lease, and to take a step for some parts. A request with no parts releases the
// lease.
type leaseRequest struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	ID      attemptID        `cbor:"2,keyasint"`
	Parts   []catalogdb.Part `cbor:"3,keyasint,omitempty"`
	Step    step             `cbor:"4,keyasint,omitempty"`
}

// A leaseReply is a keeper's answer to a [leaseRequest].
type leaseReply struct {
	// Disk and Tape have the chunks of each part that have passed the step, unless there is a Refusal.
	Disk    []ranges.Set `cbor:"1,keyasint,omitempty"`
	Tape    []ranges.Set `cbor:"3,keyasint,omitempty"`
	Refusal string       `cbor:"2,keyasint,omitempty"`
	// Busy is set if it may be worth asking again in a moment.
	Busy bool `cbor:"4,keyasint,omitempty"`
	// Rules are the dataset's rules that are in force according to the keeper, whose records and clock may both differ
	// from the asker's.
	Rules []decide.RuleID `cbor:"5,keyasint,omitempty"`
	// Stamps is the result of [replica.Store.InPlaceStamps]. It is the first release's only evidence about shared
	// storage.
	Stamps []disk.Stamp `cbor:"6,keyasint,omitempty"`

	// Step is the step that the keeper took.
	Step step `cbor:"7,keyasint,omitempty"`
	// ProvenTape has the chunks in Tape that are proven.
	ProvenTape []ranges.Set `cbor:"8,keyasint,omitempty"`
	// Failure describes a file that failed the step, if any file did.
	Failure string `cbor:"9,keyasint,omitempty"`
	// Working marks a heartbeat, in which no other field is set. The real reply is still to come.
	Working bool `cbor:"10,keyasint,omitempty"`
}

// emptyReply returns a reply which says that the keeper has no files of the given number of parts.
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
	case len(r.Disk) != parts, len(r.Tape) != parts:
		return wire.ErrMalformed
	case slices.ContainsFunc(slices.Concat(r.Disk, r.Tape, r.ProvenTape), invalid):
		return wire.ErrMalformed
	case r.Step != legacyCheck && (r.Step != request.Step || len(r.ProvenTape) != parts):
		return wire.ErrMalformed
	default:
		return nil
	}
}

// call sends a request to a keeper, and waits for the reply for as long as heartbeats arrive.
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
