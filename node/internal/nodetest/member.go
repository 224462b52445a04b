package nodetest

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
)

// A Member has the parts of a node that most services need. It has no storage root, and transfers no files.
type Member struct {
	ID  peer.ID
	Key crypto.PrivKey
	Log *slog.Logger

	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Ledger  *ledger.Ledger
	Links   *link.Table
	Access  *access.Checker

	Network machine.Network
	// Address is the host:port at which the member listens. It is empty for a guest.
	Address string
	Host    *p2p.Host
	Gossip  *recordsync.Service
	Routing *routing.Map
	Peers   *peers.Manager
	Lookup  *lookup.Service

	// Stop takes the member off the network for good.
	Stop func()

	mesh *Mesh
}

func (m *Member) openStores(records [][]byte) {
	signer := record.Signer{Key: m.Key, Mesh: m.mesh.id}
	m.DB = NewDB(m.mesh.t)
	m.Catalog = catalogdb.New(m.DB)
	m.Ledger = check.Must(ledger.Open(m.DB, m.Catalog, signer, records, time.Now, m.Log))
	m.ID = m.Ledger.SelfID()
	m.Links = check.Must(link.Open(m.DB, m.ID, m.Ledger.Roster))
	m.Access = &access.Checker{Catalog: m.Catalog, Ledger: m.Ledger, Links: m.Links}
}

func (m *Member) openNetwork(transient bool) {
	m.Host = check.Must(p2p.New(p2p.Options{
		Key:             m.Key,
		Members:         m.Ledger,
		Network:         m.Network,
		Directory:       m.Ledger.Addresses,
		AllowsNeighbour: m.Links.AllowsNeighbour,
		Log:             m.Log,
	}))
	m.Gossip = check.Must(recordsync.New(recordsync.Options{
		Host:    m.Host,
		Mesh:    m.mesh.id,
		Records: m.Ledger.Log,
		Ledger:  m.Ledger,
		Log:     m.Log,
	}))
	m.Stop = sync.OnceFunc(func() {
		m.Gossip.Close()
		check.OK(m.mesh.t, m.Host.Close())
	})
	m.mesh.t.Cleanup(m.Stop)

	m.Routing = routing.New(routing.Options{
		Host:     m.Host,
		Links:    m.Links,
		Roster:   m.Ledger.Roster,
		Resident: !transient,
		Holds:    func(string) bool { return false },
		Readers:  func(dataset string) func(peer.ID) bool { return m.Access.ReaderTest(catalog.Name(dataset)) },
	})
	m.Peers = check.Must(peers.New(peers.Options{
		Host:            m.Host,
		Ledger:          m.Ledger,
		Gossip:          m.Gossip,
		Routing:         m.Routing,
		DB:              m.DB,
		AllowsNeighbour: m.Links.AllowsNeighbour,
		Transient:       transient,
		Log:             m.Log,
	}))
	m.Lookup = lookup.New(lookup.Options{
		Catalog:       m.Catalog,
		Ledger:        m.Ledger,
		Peers:         m.Peers,
		Access:        m.Access,
		Resolve:       m.resolve,
		FollowsGossip: !transient,
	})
	m.Ledger.OnRecords = m.noticePeerRecords
}

func (m *Member) noticePeerRecords(records []record.Record) {
	for _, r := range records {
		if r.Kind == record.PeerRecord {
			m.Peers.NoticePeerRecord(r.Author)
		}
	}
}

// listen opens the member's port, and tells every member its address.
func (m *Member) listen() {
	listener := check.Must(m.Network.Listen("0.0.0.0:7447"))
	check.OK(m.mesh.t, m.Host.Listen(listener))
	m.Address = listener.Addr().String()

	address := check.Must(p2p.ParseAddress(m.Address))
	peerRecord := trust.PeerRecord{Serial: 1, Addresses: []string{address.String()}}
	m.mesh.Deliver(check.Must(m.Ledger.Sign(record.PeerRecord, record.Members, wire.Encode(peerRecord))))
}

// resolve applies a dataset's lists of files. It fetches none, since a short list travels inside its record.
func (m *Member) resolve(ctx context.Context, name catalog.Name) error {
	fetch := func(context.Context, []manifest.Blob, func(chunk.Hash, []byte) error) error {
		return errors.New("this member fetches no lists of files")
	}
	return m.Catalog.Resolve(ctx, name, fetch)
}

// Publish adds a few files to a dataset. The content of each file is its own path. No other member knows of the
// publication until it catches up, or is given the returned record.
func (m *Member) Publish(name catalog.Name, paths ...string) record.Record {
	var entries []manifest.Entry
	for _, path := range paths {
		entries = append(entries, manifest.Entry{Path: path, Size: int64(len(path)), Hash: chunk.Sum([]byte(path))})
	}
	return m.publish(name, catalogdb.Intent{}, entries)
}

// Withdraw withdraws a dataset and all its files, and returns the record.
func (m *Member) Withdraw(name catalog.Name) record.Record {
	var entries []manifest.Entry
	for _, item := range check.All(m.mesh.t, m.Catalog.Entries(name, "")) {
		entries = append(entries, manifest.Entry{Path: item.Path, Kind: manifest.Withdrawn, Hash: manifest.Empty})
	}
	return m.publish(name, catalogdb.Intent{Withdraws: true}, entries)
}

func (m *Member) publish(name catalog.Name, intent catalogdb.Intent, entries []manifest.Entry) record.Record {
	t := m.mesh.t
	draft := check.Must(m.Catalog.Draft(name, intent))
	for _, entry := range entries {
		check.OK(t, draft.Add(entry))
	}

	signed := check.Must(m.Ledger.Sign(record.Publication, catalogdb.Topic(name), check.Must(draft.Finish())))
	check.OK(t, m.resolve(t.Context(), name))
	return signed
}

// SetReaders replaces a dataset's readers with the named groups and members, and returns the record.
func (m *Member) SetReaders(name catalog.Name, names ...string) record.Record {
	readers := check.Must(m.Access.ApplyChange(m.Access.Readers(name), access.ReaderChange{Set: &names}))
	payload := wire.Encode(catalogdb.ControlRecord{Access: &readers})
	return check.Must(m.Ledger.Sign(record.Control, catalogdb.Topic(name), payload))
}

// Deny has the member refuse all service to the members that a site expression chooses.
func (m *Member) Deny(sites string) {
	check.OK(m.mesh.t, m.Links.ConfigureSite(func(site *link.Site) { site.Deny = sites }))
}

// LimitNeighbours lets the member connect directly only with the members that a site expression chooses.
func (m *Member) LimitNeighbours(sites string) {
	check.OK(m.mesh.t, m.Links.ConfigureSite(func(site *link.Site) { site.Neighbours = sites }))
}

// IsKind stops a test unless err is of a kind, such as [errkind.ErrDenied], and its message has all the given words.
func IsKind(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	check.Fails(t, err, words...)
	check.That(t, errors.Is(err, kind), "the error %q is not of the kind %q", err, kind)
}
