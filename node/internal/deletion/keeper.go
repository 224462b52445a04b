package deletion

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wire"
)

// This file is the keeper's end of the protocol. The deleting site shows a refusal after the keeper's name, so "it" in
// these messages is the keeper.

// serveLease answers one request from a deleting site. It sends heartbeats while the answer is being worked out.
func (s *Service) serveLease(stream *p2p.Stream) error {
	request, err := wire.Receive[leaseRequest](stream)
	if err != nil {
		return err
	}
	if !catalogdb.ValidParts(request.Parts, maxParts) {
		return wire.ErrMalformed
	}

	ctx, leave := s.Enter(context.Background())
	defer leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	replies := make(chan leaseReply, 1)
	go func() { replies <- s.answer(ctx, stream.Peer, request) }()

	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	for {
		select {
		case reply := <-replies:
			return wire.Send(stream, reply)
		case <-ticker.C:
			// A site of the first release would take a heartbeat for the reply.
			if request.Step == legacyCheck {
				continue
			}
			if err := wire.Send(stream, leaseReply{Working: true}); err != nil {
				cancel()
			}
		}
	}
}

func refuse(reason string) leaseReply { return leaseReply{Refusal: reason} }

// answer gives or releases a lease, and takes the step that the request asks for.
func (s *Service) answer(ctx context.Context, from peer.ID, request leaseRequest) leaseReply {
	name := request.Dataset
	asker, _ := s.Roster.Member(from)
	switch {
	case ctx.Err() != nil:
		return refuse("it is stopping")
	case !s.Mesh.Serves(from) || !s.self().IsSite():
		return refuse("it gives " + asker.Name + " no leases")
	case request.Step > readTape:
		return refuse("it does not know that kind of proof; upgrade ferry there")
	case len(request.Parts) == 0:
		_ = s.Leases.release(name, request.ID) // A lease also ends by itself.
		s.Site.DeletedElsewhere(name)
		return leaseReply{}
	case !s.Copies.HasHeld(name):
		return emptyReply(len(request.Parts), request.Step)
	case s.Site.Retiring():
		return refuse("it is retiring")
	}
	if err := s.Site.CheckRootOwner(name); err != nil {
		return refuse("it " + err.Error())
	}

	// The lease comes before the step, so that this site cannot delete a file after it has reported having that file.
	if err := s.Leases.give(name, request.ID); err != nil {
		return leaseReply{Refusal: err.Error(), Busy: true}
	}
	reply, err := s.takeStep(ctx, request)
	if err != nil {
		reply = refuse(err.Error())
	} else {
		for _, rule := range s.Rules.For(name) {
			reply.Rules = append(reply.Rules, rule.ID)
		}
	}

	if !s.Mesh.Reads(from, name) { // The messages may name a file, which only readers may learn.
		reply.Refusal = redact(reply.Refusal)
		reply.Failure = redact(reply.Failure)
	}
	return reply
}

// redact replaces a message that is not empty with a message that names no file.
func redact(message string) string {
	if message == "" {
		return ""
	}
	return "its copy is damaged, or cannot be read"
}

// takeStep checks this site's copies as a request asks. The deleting site calls it for its own tape too.
func (s *Service) takeStep(ctx context.Context, request leaseRequest) (leaseReply, error) {
	name, parts := request.Dataset, request.Parts
	reply := emptyReply(len(parts), request.Step)

	var proof replica.Proof
	var err error
	switch request.Step {
	case legacyCheck:
		return s.answerLegacyCheck(ctx, request)
	case claim:
		return s.answerClaim(request)
	case confirmTape, readTape:
		reply.Tape, reply.ProvenTape, err = s.Archive.Prove(ctx, name, parts, request.Step == readTape)
		if err != nil { // The copies on disk may still count.
			reply = emptyReply(len(parts), request.Step)
			reply.Failure = "its archive cannot be asked: " + err.Error()
		}
		return reply, nil
	case sampleDisk:
		proof, err = s.Copies.SampleCopies(ctx, name, parts)
	case hashDisk:
		proof, err = s.Copies.HashCopies(ctx, name, parts)
	}

	reply.Disk = proof.Good
	if proof.Failure != nil {
		reply.Failure = proof.Failure.Error()
	}
	return reply, err
}

// answerClaim says which of the requested files this site has on disk and on tape, according to its database.
func (s *Service) answerClaim(request leaseRequest) (leaseReply, error) {
	name := request.Dataset
	reply := emptyReply(len(request.Parts), claim)
	for i, part := range request.Parts {
		held, err := s.Copies.Held(name, part.Page)
		if err != nil {
			return reply, err
		}
		reply.Disk[i] = part.Chunks.Intersect(held)
		reply.Tape[i] = part.Chunks.Intersect(s.Archive.Taped(name, part.Page))
	}
	reply.Stamps = s.Copies.InPlaceStamps(name, request.Parts)
	return reply, nil
}

// answerLegacyCheck answers a site of the first release. That site treats any copy on tape as proven, so the reply
// names only the proven copies. If the site times out while they are read back, its next attempt finds them proven.
func (s *Service) answerLegacyCheck(ctx context.Context, request leaseRequest) (leaseReply, error) {
	name, parts := request.Dataset, request.Parts
	reply := emptyReply(len(parts), legacyCheck)

	proof, err := s.Copies.SampleCopies(ctx, name, parts)
	if err != nil {
		return reply, err
	}
	reply.Disk = proof.Good
	reply.Stamps = s.Copies.InPlaceStamps(name, parts)

	_, proven, err := s.Archive.Prove(ctx, name, parts, true)
	if err != nil {
		s.Log.Warn("cannot ask the archive", "reason", err)
		return reply, nil
	}
	reply.Tape = proven
	return reply, nil
}
