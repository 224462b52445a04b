// Package recordsync keeps a node's log of signed records the same as the logs of the other members.
//
// Package gossip does the work. This package adapts the node to it: the log and the ledger become a gossip.Store, and
// catching up runs on the p2p host's streams, which have timeouts and limits for each member, and can be tunnelled
// through other sites.
package recordsync

import (
	"context"
	"io"
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/gossip"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
)

// requestTimeout is how long this node waits for the next request of a peer that is catching up. It is long because
// the peer stores the records of one response before it sends the next request.
const requestTimeout = time.Minute

// A Ledger checks records, and writes the valid ones to the log.
type Ledger interface {
	// Accept returns the records that were new, and counts those that depend on records that have not arrived.
	// An error means that the log could not be written; an invalid record is not an error.
	Accept(records []record.Record) (fresh []record.Record, premature int, err error)
	// IsDialableSite reports whether a member keeps the whole log, and so is worth catching up with.
	IsDialableSite(id peer.ID) bool
}

// Options configure a Service.
type Options struct {
	Host *p2p.Host
	// Mesh is the mesh's ID, which is the key of its founder.
	Mesh peer.ID
	// Records is the log, which the Service reads. Only Ledger writes to it.
	Records *record.Log
	Ledger  Ledger
	// Follow keeps the whole log up to date in the background. Without it, only catching up brings records.
	Follow bool
	Log    *slog.Logger
}

// A Service spreads new records, and catches up on missed ones.
type Service struct {
	host   *p2p.Host
	gossip *gossip.Service
}

// New starts a Service.
func New(o Options) (*Service, error) {
	service, err := gossip.New(gossip.Options{
		Host:     o.Host,
		Store:    newStore(o.Records, o.Ledger),
		Network:  o.Mesh.String(),
		Scopes:   o.Records.Scopes(),
		OnDemand: !o.Follow,
		KeepsAll: o.Ledger.IsDialableSite,
		Dial: func(ctx context.Context, id peer.ID) (io.ReadWriteCloser, error) {
			return o.Host.Open(ctx, id, gossip.ProtocolID)
		},
		Log: o.Log,
	})
	if err != nil {
		return nil, err
	}

	o.Host.HandleSealed(gossip.ProtocolID, func(stream *p2p.Stream) error {
		stream.Timeout = requestTimeout
		return service.Serve(stream, stream.Peer)
	})
	return &Service{host: o.Host, gossip: service}, nil
}

// Close stops the work in the background.
func (s *Service) Close() { s.gossip.Close() }

// Spread sends a record that is in the log to the other sites. It does not wait for the record to arrive.
func (s *Service) Spread(r record.Record) { s.gossip.Spread(toGossip(r)) }

// CatchUp exchanges records with a member until each has all the other's records of the given topics, or of all
// topics if none is given. The cost follows the difference between the two logs.
func (s *Service) CatchUp(ctx context.Context, id peer.ID, topics ...record.Topic) error {
	return s.CatchUpVia(ctx, p2p.Route{id}, topics...)
}

// CatchUpVia is CatchUp with the member at the end of a route. The hops can neither read nor hide records.
func (s *Service) CatchUpVia(ctx context.Context, route p2p.Route, topics ...record.Topic) error {
	stream, err := s.host.OpenSealed(ctx, route, gossip.ProtocolID)
	if err != nil {
		return err
	}
	defer stream.Close()

	wanted := make([]gossip.Topic, len(topics))
	for i, topic := range topics {
		wanted[i] = gossip.Topic(topic)
	}
	return s.gossip.CatchUpOver(stream, route.End(), wanted...)
}

func toGossip(r record.Record) gossip.Record {
	return gossip.Record{Topic: gossip.Topic(r.Topic), ID: r.ID, Author: r.Author, Data: r.Raw}
}
