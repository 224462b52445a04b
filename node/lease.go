package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/lease"
)

const (
	leaseProtocol = "/ferry/lease/1"
	// partsAsked is the most in one request for a lease.
	partsAsked = 32
)

// A leaseRequest asks a site to keep some parts or, with none, says that it need do so no longer.
type leaseRequest struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	ID      lease.ID         `cbor:"2,keyasint"`
	Parts   []catalogdb.Part `cbor:"3,keyasint,omitempty"`
}

type leaseReply struct {
	// Disk and Tape have the chunks of each part that it has checked and will keep, unless there is a Refusal.
	Disk    []ranges.Set `cbor:"1,keyasint,omitempty"`
	Tape    []ranges.Set `cbor:"3,keyasint,omitempty"`
	Refusal string       `cbor:"2,keyasint,omitempty"`
	// Busy is set if it may be worth asking again in a moment.
	Busy bool `cbor:"4,keyasint,omitempty"`
	// Rules are in force for the dataset by its knowledge and its clock, which may both differ from the asker's.
	Rules []policy.RuleID `cbor:"5,keyasint,omitempty"`
	// Originals show whether its files outside the storage root are the asker's own; see [replica.Store.InPlaceStamps].
	Originals []disk.Stamp `cbor:"6,keyasint,omitempty"`
}

func (n *Node) grantLease(from peer.ID, r leaseRequest) (reply leaseReply, _ error) {
	ctx, leave := n.enter(n.life)
	defer leave()
	switch asker, _ := n.ledger.Member(from); {
	case !asker.Holds() || !n.ledger.Self().Holds() || n.denies(from):
		return leaseReply{Refusal: "it gives " + asker.Name + " no leases"}, nil
	case len(r.Parts) > partsAsked || slices.ContainsFunc(r.Parts, func(part catalogdb.Part) bool { return !part.Chunks.Valid() }):
		return reply, wire.ErrMalformed
	case len(r.Parts) == 0:
		return reply, n.leases.Absolve(r.Dataset, r.ID)
	case !n.copies.HasHeld(r.Dataset):
		return leaseReply{Disk: make([]ranges.Set, len(r.Parts)), Tape: make([]ranges.Set, len(r.Parts))}, nil
	case n.space.Settings().Retiring:
		return leaseReply{Refusal: "it is retiring"}, nil
	}
	if err := n.lodging(r.Dataset); err != nil {
		return leaseReply{Refusal: "it " + err.Error()}, nil
	}
	// It looks only once nothing here can delete what it sees.
	if err := n.leases.Promise(r.Dataset, r.ID); err != nil {
		return leaseReply{Refusal: err.Error(), Busy: true}, nil
	}
	kept, diskErr := n.copies.SpotCheck(ctx, r.Dataset, r.Parts, defaultChunks)
	taped, err := n.archive.Vouch(ctx, r.Dataset, r.Parts)
	if err != nil {
		n.options.Logger.Warn("cannot ask the archive", "reason", err)
	}
	if diskErr != nil && !n.readers(r.Dataset)(from) {
		diskErr = errors.New("its copy is damaged")
	}
	if reply.Tape, reply.Originals = taped, n.copies.InPlaceStamps(r.Dataset, r.Parts); diskErr != nil {
		return leaseReply{Refusal: diskErr.Error()}, nil
	}
	for _, part := range kept {
		reply.Disk = append(reply.Disk, part.Chunks)
	}
	for _, rule := range n.rules.For(r.Dataset) {
		reply.Rules = append(reply.Rules, rule.ID)
	}
	return reply, nil
}

func (n *Node) askForLease(ctx context.Context, site peer.ID, r leaseRequest) (reply leaseReply, _ error) {
	stream, _, err := n.openTo(ctx, site, leaseProtocol)
	if err != nil {
		return reply, err
	}
	stream.Patience = time.Minute // it reads from its disk, and may ask its archive
	reply, err = p2p.Ask[leaseReply](stream, r)
	if err == nil && (len(reply.Disk) != len(r.Parts) || len(reply.Tape) != len(r.Parts) ||
		slices.ContainsFunc(slices.Concat(reply.Disk, reply.Tape), func(s ranges.Set) bool { return !s.Valid() })) {
		err = fmt.Errorf("%.400s", cmp.Or(reply.Refusal, wire.ErrMalformed.Error()))
	}
	for i, own := range n.copies.InPlaceStamps(r.Dataset, r.Parts) {
		if i < len(reply.Originals) && own == reply.Originals[i] && own.Inode != 0 {
			return reply, errors.New("its files are the very same, on a shared file system")
		}
	}
	return reply, err
}
