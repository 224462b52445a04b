package transfer

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	blobsProtocol   = "/ferry/blobs/1"
	offersProtocol  = "/ferry/offers/1"
	holdingProtocol = "/ferry/holding/1"

	// maxIDs is the most blobs or pages that one request names.
	maxIDs = 16384
)

// A blobRequest is answered with one blobReply for each ID, in order.
type blobRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	IDs     []chunk.Hash `cbor:"2,keyasint"`
}

type blobReply struct {
	Data []byte `cbor:"1,keyasint,omitempty"` // empty if the peer lacks it
}

// An offersRequest is answered with updates for as long as the stream stays open.
type offersRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Pages are the only ones of interest; all are if there is none.
	Pages []chunk.Hash `cbor:"2,keyasint,omitempty"`
	// Shares invites the holder to pass the asker's name on to other pullers.
	Shares bool `cbor:"3,keyasint,omitempty"`
}

type update struct {
	Offers []sched.Offer `cbor:"1,keyasint,omitempty"`
	// More is set if further offers follow at once.
	More bool `cbor:"2,keyasint,omitempty"`
	// Pulling is set while the holder is fetching the dataset itself.
	Pulling bool `cbor:"3,keyasint,omitempty"`
	// Busy is set, in place of any offer, while the asker waits for its turn.
	Busy bool `cbor:"5,keyasint,omitempty"`
	// Pullers are others who are fetching it from the holder.
	Pullers []peer.ID `cbor:"4,keyasint,omitempty"`
}

// A spanRequest is the only message on a lane. Many may be under way, and they are answered in
// order: for each file in the span a status byte, then, if that is present, the span's bytes of it.
// Both ends know the lengths from the page.
type spanRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Page    chunk.Hash   `cbor:"2,keyasint"`
	Chunks  ranges.Range `cbor:"3,keyasint"`
}

// The status of a file.
const (
	present byte = iota + 1
	absent
	restAbsent // and so are the span's other files, which get no status
)

type holdingRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Path    string       `cbor:"2,keyasint,omitempty"`
}

type holdingReply struct {
	Version  catalog.Version `cbor:"1,keyasint,omitempty"`
	Files    int64           `cbor:"2,keyasint,omitempty"`
	Bytes    int64           `cbor:"3,keyasint,omitempty"`
	Complete bool            `cbor:"4,keyasint,omitempty"`
	// Hash is that of the file held at the path, if one was asked about.
	Hash chunk.Hash `cbor:"5,keyasint"`
}
