// Package relay passes spans on between two sites that have no link of their own, or only a worse one. A site that
// relays is called a hop. The next site towards the holder is upstream, and the site that asked is downstream.
//
// The server opens a [Session] for each lane that it serves. For a request whose route goes further, the server calls
// [Session.Prepare] and then [Session.Fetch], which sends the request upstream and returns a [Responder]. When the
// request's turn comes, the responder writes the response downstream.
//
// A span goes through the site's buffer (see package buffer) if there is room, and is otherwise streamed from one lane
// to the other. A hop fetches only what it is asked for, so the destination sets the pace of the whole route. A hop
// verifies nothing: the destination checks every chunk.
package relay

import (
	"context"
	"errors"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// A BlobFetcher asks the site at the end of a route for blobs. It calls keep for each verified blob, until keep returns
// false. It returns the blobs that it did not get.
type BlobFetcher interface {
	RequestBlobs(
		ctx context.Context, path p2p.Route, name catalog.Name, wanted []manifest.Blob,
		keep func(chunk.Hash, []byte) bool,
	) (missing []manifest.Blob, _ error)
}

// Options configure a Relay.
type Options struct {
	Names   local.Names
	Catalog *catalogdb.Catalog
	Content content.Handler
	Links   *link.Table
	Lanes   *lanes.Pool
	Buffer  *buffer.Buffer
	Blobs   BlobFetcher
	// Enabled reports whether this site relays at present.
	Enabled func() bool
}

// A Relay holds what all sessions share.
type Relay struct {
	options Options
}

// New returns a relay.
func New(o Options) *Relay { return &Relay{options: o} }

// Refusal returns nil if this site relays, and otherwise a refusal that says that it does not.
func (r *Relay) Refusal() *link.Refusal {
	if r.options.Enabled() {
		return nil
	}
	return r.options.Names.Refusal("does not relay")
}

// A Span is a request that this site is to relay.
type Span struct {
	Request *protocol.SpanRequest
	// Page is the page that the request names.
	Page *manifest.Page
	// Work identifies the transfer to this site's links.
	Work link.Work
	// Meter counts the bytes that are sent downstream.
	Meter Meter
}

// A Meter counts the bytes of files that are sent for one span.
type Meter interface {
	Sent(bytes int64)
}

// A ResponseWriter is the sending end of the downstream lane.
type ResponseWriter interface {
	content.Outlet
	// WriteStatus starts the next file.
	WriteStatus(protocol.Status) error
	// KeepAlive shows the other end that the lane still works. It may be called only between two files.
	KeepAlive() error
	// Await sends keep-alives until done is closed. It may be called only between two files.
	Await(done <-chan struct{}) error
}

// A Responder sends one relayed span downstream.
type Responder interface {
	// Respond writes the response. The lane can still be used if the error is nil or a [protocol.InBandError].
	Respond(ResponseWriter) error
	// Release frees the span's resources. It must be called once, whether or not Respond was called.
	Release()
}

// A Session relays the requests of one downstream lane. Only the goroutine that reads those requests may call its
// methods, except for Wait.
type Session struct {
	relay      *Relay
	options    *Options
	ctx        context.Context
	downstream peer.ID

	upstream *upstream      // nil until a span is fetched
	readers  sync.WaitGroup // the goroutines that read upstream lanes
}

// NewSession starts a session for a lane from the site downstream. The session's work is interrupted when ctx ends.
func (r *Relay) NewSession(ctx context.Context, downstream peer.ID) *Session {
	return &Session{relay: r, options: &r.options, ctx: ctx, downstream: downstream}
}

// Wait returns when the session's goroutines have ended. Call ReleaseUpstream, and release all responders, first.
func (s *Session) Wait() { s.readers.Wait() }

// Prepare checks that this site relays, and fetches the request's page if this site lacks it. A hop needs the page to
// know the lengths of the files in a response. Any error is a *[link.Refusal].
func (s *Session) Prepare(request *protocol.SpanRequest) error {
	if refusal := s.relay.Refusal(); refusal != nil {
		return refusal
	}
	if _, err := s.options.Catalog.Page(request.Dataset, request.Page); err == nil {
		return nil
	}

	page := []manifest.Blob{{ID: request.Page}}
	if err := s.options.Catalog.Ensure(s.ctx, request.Dataset, page, s.fetchFromHolder(request)); err != nil {
		return s.options.Names.Refusal("cannot get the list of files (%v)", err)
	}
	return nil
}

// fetchFromHolder returns a function that fetches blobs along the rest of a request's route.
func (s *Session) fetchFromHolder(request *protocol.SpanRequest) catalogdb.Fetch {
	return func(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
		var keepErr error
		store := func(id chunk.Hash, data []byte) bool {
			keepErr = keep(id, data)
			return keepErr == nil
		}

		missing, _ := s.options.Blobs.RequestBlobs(ctx, request.Ahead, request.Dataset, wanted, store)
		if keepErr != nil {
			return keepErr
		}
		if len(missing) > 0 {
			return errors.New("the holder did not send it")
		}
		return nil
	}
}

// Fetch requests a span from the next site on its route. If the buffer has room, Fetch requests only the chunks that
// the buffer lacks. It returns a responder even with an error, and the caller must release the responder.
func (s *Session) Fetch(span Span) (Responder, error) {
	destination := s.downstream
	if len(span.Request.Behind) > 0 {
		destination = span.Request.Behind[0]
	}
	reservation := s.options.Buffer.Reserve(buffer.Request{
		Dataset:     span.Request.Dataset,
		Page:        span.Page,
		Chunks:      span.Request.Chunks,
		Destination: destination,
		Capacity:    s.options.Links.Site().Buffer,
	})

	if reservation == nil {
		streamed := newStreamedSpan(s, span)
		return streamed, s.request(span, span.Request.Chunks, streamed)
	}
	buffered := &bufferedSpan{Span: span, ctx: s.ctx, reservation: reservation}
	return buffered, s.requestRuns(span, reservation.Missing)
}

// requestRuns requests runs of empty segments from upstream. If a request fails, that run and all later runs are
// failed, because other sessions may be waiting for them.
func (s *Session) requestRuns(span Span, runs []buffer.Run) error {
	for i, run := range runs {
		err := s.request(span, run.Chunks(), bufferFiller{run})
		if err == nil {
			continue
		}
		for _, unrequested := range runs[i:] {
			unrequested.Fail(s.explain(span.Request.Ahead[0], err))
		}
		return err
	}
	return nil
}

// explain turns a failure to fetch from the next site into a refusal, which tells the destination where the route
// broke.
func (s *Session) explain(next peer.ID, err error) *link.Refusal {
	if refusal := protocol.RefusalOf(err); refusal != nil {
		return refusal
	}
	if isLocalFailure(err) || errors.Is(err, context.Canceled) {
		return s.options.Names.Refusal("was interrupted: %v", err)
	}
	return s.options.Names.Unreachable(next, err)
}

// errAbandoned ends an upstream response that the downstream lane no longer wants.
var errAbandoned = errors.New("the span was abandoned")

// isLocalFailure reports whether an error arose at this site, so that the upstream site is not to blame.
func isLocalFailure(err error) bool {
	return errors.Is(err, errAbandoned) || errors.Is(err, buffer.ErrUnusable)
}
