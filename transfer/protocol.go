package transfer

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	blobsProtocol   = "/ferry/blobs/1"
	offersProtocol  = "/ferry/offers/1"
	holdingProtocol = "/ferry/holding/1"
	recallProtocol  = "/ferry/recall/1"
	tenderProtocol  = "/ferry/tender/1"

	// maxReason is the most characters that are kept of a peer's words.
	maxReason = 400

	// maxIDs is the most blobs or pages that one request names.
	maxIDs = 16384
)

// A claim says whose transfer a request belongs to.
type claim struct {
	// ID is the same on all its routes.
	ID       uint64  `cbor:"1,keyasint"`
	By       peer.ID `cbor:"2,keyasint,omitempty"`
	Group    string  `cbor:"3,keyasint,omitempty"`
	Priority int16   `cbor:"4,keyasint,omitempty"`
	// Age is the time since it was accepted, which needs no common clock.
	Age time.Duration `cbor:"5,keyasint,omitempty"`
	Job string        `cbor:"6,keyasint,omitempty"`
}

// A heading places a request on its route. By itself it is a tender, and is answered with a quote.
type heading struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Claim   claim        `cbor:"4,keyasint"`
	// Ahead leads from whoever is asked to the holder, and Behind from the destination to the site
	// before the one who asks.
	Ahead  p2p.Route `cbor:"5,keyasint,omitempty"`
	Behind []peer.ID `cbor:"6,keyasint,omitempty"`
}

// onward returns the heading as a hop passes it on.
func (h heading) onward(from peer.ID) heading {
	h.Ahead, h.Behind = h.Ahead[1:], append(slices.Clip(h.Behind), from)
	return h
}

type quote struct {
	// Legs lead from the holder.
	Legs     []link.Leg    `cbor:"1,keyasint,omitempty"`
	Obstacle *link.Refusal `cbor:"2,keyasint,omitempty"`
	// Holds is set if the holder has some of the dataset, and HopPulls if a hop is fetching it too.
	Holds    bool `cbor:"3,keyasint,omitempty"`
	HopPulls bool `cbor:"4,keyasint,omitempty"`
}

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
	// Claim, if set, makes the request a tender too, which saves a neighbour a stream.
	Claim *claim `cbor:"4,keyasint,omitempty"`
	// Past asks also for content that has been replaced or withdrawn.
	Past bool `cbor:"5,keyasint,omitempty"`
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
	// Quote is in the first update, if one was asked for.
	Quote *quote `cbor:"6,keyasint,omitempty"`
}

// A spanRequest is the only message on a lane. Many may be under way, and they are answered in
// order: for each file in the span a status byte, then, if that is present, the span's bytes of it.
// Both ends know the lengths from the page. A request for no chunks only keeps the lane open.
type spanRequest struct {
	heading
	Page   chunk.Hash   `cbor:"2,keyasint"`
	Chunks ranges.Range `cbor:"3,keyasint"`
	// Again marks chunks that have been asked for twice, so that hanging up on them is no failure.
	Again bool `cbor:"7,keyasint,omitempty"`
}

// The status of a file.
const (
	present byte = iota + 1
	absent
	restAbsent // and so are the span's other files, which get no status
	pending    // the real status is still to come
	refused    // a [link.Obstacle] follows, in place of the rest of the span
)

// A holdingRequest asks about a dataset, or about some of its files if it names any.
type holdingRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Paths   []string     `cbor:"2,keyasint,omitempty"`
	Hashes  []chunk.Hash `cbor:"3,keyasint,omitempty"`
}

type holdingReply struct {
	Version  catalog.Version `cbor:"1,keyasint,omitempty"`
	Files    int64           `cbor:"2,keyasint,omitempty"`
	Bytes    int64           `cbor:"3,keyasint,omitempty"`
	Complete bool            `cbor:"4,keyasint,omitempty"`
	// Folders has the one that each path lies in, or nothing where it is not held. For a dataset, it has that
	// of some file.
	Folders []string `cbor:"5,keyasint,omitempty"`
	// Files are on disk, on tape or both. TapeOnly counts the second kind, and Taped the last two.
	TapeOnly int64 `cbor:"6,keyasint,omitempty"`
	Taped    int64 `cbor:"7,keyasint,omitempty"`
	// OnTape says the same of each path.
	OnTape []bool `cbor:"8,keyasint,omitempty"`
}

// A recallRequest asks a holder to bring files from its tape, which then show in its offers.
type recallRequest struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	Parts   []catalogdb.Part `cbor:"2,keyasint"`
}

type recallReply struct {
	Wait   time.Duration    `cbor:"1,keyasint,omitempty"`
	Failed []catalogdb.Part `cbor:"2,keyasint,omitempty"`
	Reason string           `cbor:"3,keyasint,omitempty"`
}
