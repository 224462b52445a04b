// Package protocol defines the messages that sites exchange to move data, and the limits that both ends keep to. It
// has no state. The field numbers, protocol IDs and status values are a wire format, and must not change.
//
// Five libp2p protocols carry the control messages:
//
//	Tender    RouteHeader    -> Quote           What would a transfer over this route cost?
//	Offers    OffersRequest  -> OffersUpdate... Which chunks can you send, now and as that changes?
//	Blobs     BlobsRequest   -> BlobReply...    Send these pages of a manifest, or these chunk hashes.
//	Holding   HoldingRequest -> HoldingReply    How much of this dataset do you have, and where?
//	Recall    RecallRequest  -> RecallReply     Bring these files from tape.
//
// The contents of files travel on lanes instead. The only message on a lane is a [SpanRequest], and [StatusReader]
// parses the response.
package protocol

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// The IDs of the libp2p protocols.
const (
	Blobs   = "/ferry/blobs/1"
	Offers  = "/ferry/offers/1"
	Holding = "/ferry/holding/1"
	Recall  = "/ferry/recall/1"
	Tender  = "/ferry/tender/1"
)

const (
	// MaxIDs is the most blobs or pages that one request names.
	MaxIDs = 16384
	// MaxPaths is the most files that one [HoldingRequest] names.
	MaxPaths = 200
	// MaxPullers is the most other pullers that an [OffersUpdate] names.
	MaxPullers = 6
)

// A Requester says whose transfer a request belongs to, and so what share of each link the request gets.
type Requester struct {
	// ID identifies the transfer. It is the same on all the transfer's routes.
	ID uint64 `cbor:"1,keyasint"`
	// By is the member who asked for the transfer, and Group is the group whose share of a link it uses.
	By       peer.ID `cbor:"2,keyasint,omitempty"`
	Group    string  `cbor:"3,keyasint,omitempty"`
	Priority int16   `cbor:"4,keyasint,omitempty"`
	// Age is the time since the transfer was accepted. Unlike a time of day, an age needs no common clock.
	Age time.Duration `cbor:"5,keyasint,omitempty"`
	// Job names the job that the transfer serves, if there is one.
	Job string `cbor:"6,keyasint,omitempty"`
}

// A RouteHeader tells the site that receives a request where that site lies on the route. It begins every
// [SpanRequest]. Sent alone it is a tender, and is answered with a [Quote].
//
// On the route destination, A, B, C, holder, site B gets a header from A with Behind = [destination] and
// Ahead = [C, holder].
type RouteHeader struct {
	Dataset   catalog.Name `cbor:"1,keyasint"`
	Requester Requester    `cbor:"4,keyasint"`
	// Ahead lists the sites after the receiver, and ends with the holder. It is empty if the receiver is the holder.
	Ahead p2p.Route `cbor:"5,keyasint,omitempty"`
	// Behind lists the sites before the sender, and starts with the destination. It is empty if the sender is the
	// destination.
	Behind []peer.ID `cbor:"6,keyasint,omitempty"`
}

// Forwarded returns the header that a hop sends to the next site, for a request that the hop got from sender.
func (h RouteHeader) Forwarded(sender peer.ID) RouteHeader {
	h.Ahead = h.Ahead[1:]
	h.Behind = append(slices.Clip(h.Behind), sender)
	return h
}

// LogEntry returns an entry of the transfer log for the header's transfer. sites leads from the holder to the
// destination.
func (h RouteHeader) LogEntry(sites []peer.ID) transferlog.Entry {
	return transferlog.Entry{
		Dataset: string(h.Dataset),
		By:      h.Requester.By,
		Group:   h.Requester.Group,
		Job:     h.Requester.Job,
		Route:   sites,
	}
}

// A Quote answers a tender. It says what each link of the route would do for the transfer.
type Quote struct {
	// Legs has one element for each link, starting at the holder.
	Legs []link.Leg `cbor:"1,keyasint,omitempty"`
	// Refusal is set if the route cannot be used.
	Refusal *link.Refusal `cbor:"2,keyasint,omitempty"`
	// Holds is set if the holder has some of the dataset.
	Holds bool `cbor:"3,keyasint,omitempty"`
	// HopPulls is set if a hop on the route is fetching the dataset for itself.
	HopPulls bool `cbor:"4,keyasint,omitempty"`
}

// A ForwardedRequest has the one field that is common to the requests for offers, blobs, holdings and recalls. A hop
// forwards those requests unchanged, and decodes only this field, to check who may read the dataset.
type ForwardedRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
}

// A BlobsRequest asks for pages of a manifest, or for branches of a file's tree of chunk hashes. It is answered with
// one [BlobReply] for each ID, in order.
type BlobsRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	IDs     []chunk.Hash `cbor:"2,keyasint"`
}

// A BlobReply carries one blob.
type BlobReply struct {
	// Data is empty if the site does not have the blob.
	Data []byte `cbor:"1,keyasint,omitempty"`
}

// An OffersRequest asks a holder which chunks it can send. The holder sends an [OffersUpdate] at once, and another
// after each change for as long as the stream stays open.
type OffersRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Pages limits the updates to some pages. If it is empty, the updates cover all pages.
	Pages []chunk.Hash `cbor:"2,keyasint,omitempty"`
	// Shares says that the sender serves the chunks that it fetches, so the holder may refer other pullers to it.
	Shares bool `cbor:"3,keyasint,omitempty"`
	// Requester, if it is set, makes the request a tender too. That saves a neighbour from opening a second stream.
	Requester *Requester `cbor:"4,keyasint,omitempty"`
	// Past asks also for content that has been replaced or withdrawn.
	Past bool `cbor:"5,keyasint,omitempty"`
}

// An OffersUpdate replaces the holder's earlier offers for the pages that it mentions.
type OffersUpdate struct {
	Offers []sched.Offer `cbor:"1,keyasint,omitempty"`
	// More is set if the offers did not fit into one message, and the rest follow at once.
	More bool `cbor:"2,keyasint,omitempty"`
	// Pulling is set while the holder is fetching the dataset itself.
	Pulling bool `cbor:"3,keyasint,omitempty"`
	// Busy is set, in place of any offers, while the puller waits for one of the holder's upload slots.
	Busy bool `cbor:"5,keyasint,omitempty"`
	// Pullers are other sites that are fetching the dataset from the holder.
	Pullers []peer.ID `cbor:"4,keyasint,omitempty"`
	// Quote is set in the first update, if the request was a tender too.
	Quote *Quote `cbor:"6,keyasint,omitempty"`
}

// A HoldingRequest asks what a site has of some files or, if it names none, of a whole dataset.
type HoldingRequest struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Paths and Hashes have one element for each file.
	Paths  []string     `cbor:"2,keyasint,omitempty"`
	Hashes []chunk.Hash `cbor:"3,keyasint,omitempty"`
}

// A HoldingReply answers a [HoldingRequest]. A reply about files has only Folders and OnTape.
type HoldingReply struct {
	// Version is the version of the dataset that the site knows.
	Version catalog.Version `cbor:"1,keyasint,omitempty"`
	// Files and Bytes count what the site has on disk, on tape or on both.
	Files int64 `cbor:"2,keyasint,omitempty"`
	Bytes int64 `cbor:"3,keyasint,omitempty"`
	// Complete is set if the site has every file of that version.
	Complete bool `cbor:"4,keyasint,omitempty"`
	// Folders has, for each path, the folder that holds the file, or "" if the file is not on disk. In a reply about a
	// whole dataset, it has the folder of any one file.
	Folders []string `cbor:"5,keyasint,omitempty"`
	// TapeOnly counts the files that are on tape and not on disk. Taped counts all the files that are on tape.
	TapeOnly int64 `cbor:"6,keyasint,omitempty"`
	Taped    int64 `cbor:"7,keyasint,omitempty"`
	// OnTape says, for each path, whether the file is on tape.
	OnTape []bool `cbor:"8,keyasint,omitempty"`
}

// A RecallRequest asks a holder to bring files from its tape. The files then appear in the holder's offers.
type RecallRequest struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	Parts   []catalogdb.Part `cbor:"2,keyasint"`
}

// A RecallReply answers a [RecallRequest] at once, without waiting for the tape.
type RecallReply struct {
	// Wait estimates how long the first files will take.
	Wait time.Duration `cbor:"1,keyasint,omitempty"`
	// Failed lists the files whose recall has failed, and Reason says why.
	Failed []catalogdb.Part `cbor:"2,keyasint,omitempty"`
	Reason string           `cbor:"3,keyasint,omitempty"`
}
