package lists

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Protocol carries an author's offer of lists. The list holder answers with any number of requests for pages, and then
// says which lists it has stored.
const Protocol = "/ferry/lists/1"

const (
	// maxOffered is the most publications in one offer.
	maxOffered = 256
	// maxRequested is the most pages that one reply asks for.
	maxRequested = 4096
	// replyTimeout is how long a list holder may take to reply. It may first have to check or sync a large list.
	replyTimeout = 30 * time.Second
)

var errRefused = errors.New("the site does not take the dataset's lists from this member")

// An offer is the author's first message. It names the publications whose lists the list holder should store.
type offer struct {
	Dataset      catalog.Name `cbor:"1,keyasint"`
	Publications []chunk.Hash `cbor:"2,keyasint,omitempty"`
}

// A reply is a message from the list holder. A reply that asks for no pages ends the exchange.
type reply struct {
	// Wanted has the IDs of the pages that the list holder lacks. The author sends one page message for each, in order.
	Wanted []chunk.Hash `cbor:"1,keyasint,omitempty"`
	// Kept are the publications whose lists are on the list holder's disk.
	Kept []chunk.Hash `cbor:"2,keyasint,omitempty"`
}

// A page message carries one encoded page of a list.
type page struct {
	Data []byte `cbor:"1,keyasint,omitempty"`
}

// Serve is the list holder's end of [Protocol]. It stores only pages that a signed publication names, and only for a
// dataset that both this site and the sender may read.
func (s *Spreader) Serve(ctx context.Context, stream *p2p.Stream) error {
	offered, err := wire.Receive[offer](stream)
	if err != nil {
		return err
	}
	if len(offered.Publications) > maxOffered || len(offered.Dataset) > catalog.MaxName {
		return fmt.Errorf("an offer is over the limit of %d lists, or its name is too long", maxOffered)
	}

	mayRead := s.Mesh.Readers(offered.Dataset)
	if !mayRead(stream.Peer) || !mayRead(s.Host.ID()) {
		return wire.Send(stream, reply{})
	}

	// After one failure the stream is in an unknown state, so no further pages are requested on it.
	var failure error
	fetch := func(_ context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
		if failure == nil {
			failure = requestPages(stream, wanted, keep)
		}
		return failure
	}
	kept, err := s.Catalog.FetchLists(ctx, offered.Dataset, offered.Publications, fetch)
	if err != nil || failure != nil {
		return errors.Join(err, failure)
	}

	if err := s.DB.Sync(); err != nil {
		return err
	}
	return wire.Send(stream, reply{Kept: kept})
}

// requestPages asks the sender of an offer for pages, and keeps each page that has the right hash.
func requestPages(stream *p2p.Stream, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
	for batch := range slices.Chunk(wanted, maxRequested) {
		var request reply
		for _, blob := range batch {
			request.Wanted = append(request.Wanted, blob.ID)
		}
		if err := wire.Send(stream, request); err != nil {
			return err
		}

		for _, blob := range batch {
			sent, err := wire.Receive[page](stream)
			if err != nil {
				return err
			}
			if len(sent.Data) > manifest.MaxPageSize || !blob.Matches(sent.Data) {
				return errors.New("a member offered a list, and then sent a page that is not part of it")
			}
			if err := keep(blob.ID, sent.Data); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendOffer is the author's end of [Protocol]. It returns the publications whose lists the site has stored.
func (s *Spreader) sendOffer(ctx context.Context, to peer.ID, offered offer) (kept []chunk.Hash, _ error) {
	stream, err := s.Host.Open(ctx, to, Protocol)
	if err != nil {
		return nil, err
	}
	defer stream.Close()

	if err := wire.Send(stream, offered); err != nil {
		return nil, err
	}
	for {
		answer, err := wire.Receive[reply](stream)
		if err != nil || len(answer.Wanted) == 0 {
			return answer.Kept, err
		}
		if len(answer.Wanted) > maxRequested || len(offered.Publications) == 0 {
			return nil, wire.ErrMalformed
		}

		stream.Timeout = replyTimeout
		for _, id := range answer.Wanted {
			data, err := s.Catalog.Blob(offered.Dataset, id)
			if err != nil {
				return nil, err
			}
			if err := wire.Send(stream, page{data}); err != nil {
				return nil, err
			}
		}
	}
}

// deliver makes a site store the offered lists. If the site does not store all of them, it may lack their records, so
// deliver exchanges records with the site and makes the offer once more.
func (s *Spreader) deliver(ctx context.Context, to peer.ID, offered offer) error {
	kept, err := s.sendOffer(ctx, to, offered)
	if err != nil || len(kept) == len(offered.Publications) {
		return err
	}

	if err := s.Mesh.CatchUp(ctx, to, offered.Dataset); err != nil {
		return err
	}
	kept, err = s.sendOffer(ctx, to, offered)
	if err == nil && len(kept) != len(offered.Publications) {
		return errRefused
	}
	return err
}

// RunsFirstRelease reports whether a site is too old to keep lists, and so also too old to understand a mending. It
// finds out by making an empty offer.
func (s *Spreader) RunsFirstRelease(ctx context.Context, id peer.ID) bool {
	_, err := s.sendOffer(ctx, id, offer{})
	return isUnsupported(err)
}

// isUnsupported reports whether err says that the peer does not know the protocol.
func isUnsupported(err error) bool {
	return errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
}
