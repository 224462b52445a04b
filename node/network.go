package node

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/node/internal/health"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/lists"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/receipts"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/risk"
	"github.com/ferrymesh/ferry/node/internal/witness"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// dhtTable is the database table in which the DHT keeps this node's share of the announcements.
	dhtTable = "dht"
	// holderLookupTimeout bounds a search of the DHT for sites that may be down, whose dials it would otherwise wait
	// for.
	holderLookupTimeout = 5 * time.Second
)

// openNetwork opens the node's port, and creates the services that talk to other members. Nothing is served on the port
// until the node starts.
func (s *services) openNetwork() (err error) {
	m, log := s.options.Machine, s.options.Logger
	if !s.options.Transient {
		if err := s.endpoint.Bind(); err != nil {
			return err
		}
		s.life.OnClose(s.endpoint.Close)
	}
	servesOthers := s.isServingSite() && s.endpoint.Listener() != nil

	s.host, err = p2p.New(p2p.Options{
		Key:             s.key,
		Members:         s.ledger,
		Network:         m.Network,
		Addresses:       s.endpoint.OpenAddresses,
		Directory:       s.ledger.Addresses,
		AllowsNeighbour: s.links.AllowsNeighbour,
		Log:             log,
	})
	if err != nil {
		return err
	}
	s.life.OnClose(s.host.Close)
	if err := s.openDHT(servesOthers); err != nil {
		return err
	}

	s.gossip, err = recordsync.New(recordsync.Options{
		Host: s.host, Mesh: s.mesh, Records: s.ledger.Log, Ledger: s.ledger, Follow: s.isServingSite(), Log: log,
	})
	if err != nil {
		return err
	}
	s.openTransfer(servesOthers)
	s.life.OnClose(func() error {
		s.transfer.Close()
		s.gossip.Close()
		return nil
	})
	return s.openPeers()
}

// openDHT joins the mesh's DHT. A server stores a share of the announcements; any other node only asks.
func (s *services) openDHT(server bool) (err error) {
	options := dht.Options{
		Host: s.host, Mesh: s.mesh, Server: server, Store: s.db.Namespace(dhtTable), Log: s.options.Logger,
	}
	if observer := s.options.Machine.Observer; observer != nil {
		options.OnLookup = func(l dht.Lookup) {
			observer.HoldersLookedUp(machine.Lookup{
				First: l.First, Took: l.Took, Found: l.Found, Asked: l.Asked, Complete: l.Complete,
			})
		}
	}

	s.dht, err = dht.New(options)
	if err != nil {
		return err
	}
	s.life.OnClose(func() error {
		s.dht.Close()
		return nil
	})
	return nil
}

func (s *services) openTransfer(servesOthers bool) {
	s.routing = routing.New(routing.Options{
		Host:     s.host,
		Links:    s.links,
		Roster:   s.ledger.Roster,
		Resident: !s.options.Transient,
		Holds:    func(dataset string) bool { return s.transfer.Holds(catalog.Name(dataset)) },
		Readers:  func(dataset string) func(peer.ID) bool { return s.access.ReaderTest(catalog.Name(dataset)) },
	})
	s.transfer = transfer.New(transfer.Options{
		Host:        s.host,
		Mesh:        transferSite{s},
		Site:        transferSite{s},
		Archive:     s.archive,
		Catalog:     s.catalog,
		Copies:      s.copies,
		Root:        s.root.Root,
		Content:     s.options.Machine.Content,
		Links:       s.links,
		Routing:     s.routing,
		TransferLog: s.transferLog,
		Shares:      servesOthers,
		Log:         s.options.Logger,
	})
}

func (s *services) openPeers() (err error) {
	s.peers, err = peers.New(peers.Options{
		Host:            s.host,
		Ledger:          s.ledger,
		Gossip:          s.gossip,
		Routing:         s.routing,
		DB:              s.db,
		AllowsNeighbour: s.links.AllowsNeighbour,
		Transient:       s.options.Transient,
		Log:             s.options.Logger,
	})
	if err != nil {
		return err
	}

	s.lookup = lookup.New(lookup.Options{
		Catalog:       s.catalog,
		Ledger:        s.ledger,
		Peers:         s.peers,
		Access:        s.access,
		Resolve:       s.transfer.Resolve,
		FollowsGossip: s.isServingSite(),
	})
	s.witnesses = &witness.Panel{
		Host:    s.host,
		Routing: s.routing,
		Gossip:  s.gossip,
		Roster:  s.ledger.Roster,
		Catalog: s.catalog,
		Rules:   s.rules,
		Readers: s.access.ReaderTest,
		// A holder that is down is still named by its announcement, and by this site's memory of the rules.
		Holders: func(ctx context.Context, name catalog.Name) []peer.ID {
			ctx, cancel := context.WithTimeout(ctx, holderLookupTimeout)
			defer cancel()
			return slices.AppendSeq(s.placement.AssignedSites(name), s.dht.Holders(ctx, name, 0))
		},
	}
	return nil
}

// handleProtocols tells the host which service answers which protocol. The other protocols are registered by their
// own packages.
func (s *services) handleProtocols() {
	// asCall makes Close wait for a handler, and gives the handler a context that ends with the node.
	asCall := func(serve func(context.Context, *p2p.Stream) error) func(*p2p.Stream) error {
		return func(stream *p2p.Stream) error {
			ctx, leave := s.life.Enter(context.Background())
			defer leave()
			return serve(ctx, stream)
		}
	}

	s.host.HandleJoin(s.membership.AnswerJoin)
	s.host.HandleIntroductions(s.membership.RouteToInviter)
	s.host.HandleSealed(health.DialBackProtocol, asCall(s.doctor.ServeDialBack))
	s.host.HandleSealed(jobs.Protocol, asCall(s.jobs.Serve))
	s.host.HandleSealed(receipts.Protocol, s.receipts.Serve)
	if s.isServingSite() {
		s.host.HandleSealed(placement.Protocol, s.placement.Serve)
		s.host.HandleSealed(risk.Protocol, s.risks.Serve)
		s.host.Handle(lists.Protocol, asCall(s.lists.Serve))
	}
}

// announce enters a dataset in the DHT, if this node will be there to serve the dataset and its copies count.
func (s *services) announce(name catalog.Name) {
	if s.isServingSite() {
		s.dht.Announce(name)
	}
}
