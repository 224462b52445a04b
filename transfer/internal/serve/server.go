// Package serve answers other sites that want data from this site, or through it.
//
// The [Server] quotes for tenders, sends blobs, streams offers, and answers the span requests on lanes. It checks every
// request against the dataset's readers, and queues every span on the link, which applies the site's limits and shares.
// A span whose route goes further is handed to package relay.
//
// [Availability] tracks the changes in what this site can offer, and the pullers that are watching for them. This
// site's own pulls publish a [PartialOffer] there, so that other sites can fetch chunks before their files are whole.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/relay"
)

// A Tenderer asks for a quote along a route. A hop uses it to get the quote for the rest of a route.
type Tenderer interface {
	Tender(ctx context.Context, path p2p.Route, header protocol.RouteHeader, work link.Work) protocol.Quote
}

// Options configure a Server.
type Options struct {
	Host         *p2p.Host
	Mesh         local.Mesh
	Site         local.Site
	Names        local.Names
	Access       local.Access
	Files        *local.Files
	Tasks        *local.Tasks
	Catalog      *catalogdb.Catalog
	Copies       *replica.Store
	Content      content.Handler
	Links        *link.Table
	Lanes        *lanes.Pool
	Availability *Availability
	Relay        *relay.Relay
	Tenderer     Tenderer
	TransferLog  *transferlog.Log
	Log          *slog.Logger
}

// A Server is the serving end of all of a site's transfers. It is a [p2p.LaneHandler], and is safe for concurrent use.
type Server struct {
	options Options
	meters  *meters

	mu    sync.Mutex
	lanes map[*p2p.Lane]bool // the lanes that are being served
}

// New returns a server. The caller registers its methods with the host.
func New(o Options) *Server {
	return &Server{options: o, meters: newMeters(o.Host.ID(), o.TransferLog), lanes: map[*p2p.Lane]bool{}}
}

// Holds reports whether this site has, has had, or is fetching some of a dataset.
func (s *Server) Holds(name catalog.Name) bool {
	return s.options.Copies.HasHeld(name) || s.options.Availability.Pulling(name)
}

// AllowsClear reports whether a lane to a member may go unencrypted.
func (s *Server) AllowsClear(id peer.ID) bool { return s.options.Links.Clear(id) }

// ServeLane answers the requests on a lane, and returns when the lane has ended.
func (s *Server) ServeLane(lane *p2p.Lane) {
	if !s.addLane(lane) {
		return
	}
	defer s.removeLane(lane)

	if err := newServerConn(s, lane).serve(); !errors.Is(err, io.EOF) {
		s.options.Log.Debug("a lane ended", "site", s.options.Names.Of(lane.Peer), "reason", err)
	}
}

// addLane registers a lane as a task, and returns false if the engine is closing.
func (s *Server) addLane(lane *p2p.Lane) bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	if !s.options.Tasks.Add() {
		return false
	}
	s.lanes[lane] = true
	return true
}

func (s *Server) removeLane(lane *p2p.Lane) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.lanes, lane)
	s.options.Tasks.Done()
}

// CloseForbiddenLanes closes the unencrypted lanes that the link settings no longer allow.
func (s *Server) CloseForbiddenLanes() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lane := range s.lanes {
		if lane.Clear && !s.AllowsClear(lane.Peer) {
			_ = lane.Close()
		}
	}
}

// CloseLanes closes all the lanes that are being served.
func (s *Server) CloseLanes() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lane := range s.lanes {
		_ = lane.Close()
	}
}

// EndLogEntries ends the server's open entries in the transfer log. Call it after every ServeLane has returned.
func (s *Server) EndLogEntries() { s.meters.closeAll() }

// ServeBlobs is the handler of [protocol.Blobs].
func (s *Server) ServeBlobs(stream *p2p.Stream) error {
	request, err := wire.Receive[protocol.BlobsRequest](stream)
	if err != nil {
		return err
	}
	if len(request.IDs) > protocol.MaxIDs {
		return fmt.Errorf("a request for %d blobs is over the limit of %d", len(request.IDs), protocol.MaxIDs)
	}
	if err := s.options.Access.Check(request.Dataset, stream.Peer); err != nil {
		return err
	}

	for _, id := range request.IDs {
		data, err := s.options.Catalog.Blob(request.Dataset, id)
		if err != nil {
			return err
		}
		if err := wire.Send(stream, protocol.BlobReply{Data: data}); err != nil {
			return err
		}
	}
	return nil
}
