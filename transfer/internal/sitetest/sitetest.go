// Package sitetest builds small meshes for the tests of package transfer and its parts. Each [Site] has a real host on
// loopback, a catalog in memory and a storage root in a temporary folder. A site also stands in for the rest of a node:
// it implements the interfaces of package local.
package sitetest

import (
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Dataset is the name under which [Site.Publish] publishes.
const Dataset catalog.Name = "lab:data"

// A Mesh is some sites that all know each other. All sites must be added before any of them listens.
type Mesh struct {
	t       *testing.T
	founder record.Signer
	root    chunk.Hash // the ID of the founder's certificate
	roster  *trust.Roster
	sites   []*Site

	mu        sync.Mutex
	addresses map[peer.ID][]multiaddr.Multiaddr
	separated map[[2]peer.ID]bool
}

// NewMesh returns a mesh with no sites. Everything in it is closed when the test ends.
func NewMesh(t *testing.T) *Mesh {
	key, id := newKey(t)
	m := &Mesh{
		t:         t,
		founder:   record.Signer{Key: key, Mesh: id},
		roster:    trust.NewRoster(id),
		addresses: map[peer.ID][]multiaddr.Multiaddr{},
		separated: map[[2]peer.ID]bool{},
	}
	m.root = m.certify(id, "founder", trust.Admin)
	return m
}

func newKey(t *testing.T) (crypto.PrivKey, peer.ID) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	return key, check.Must(peer.IDFromPrivateKey(key))
}

// certify makes a key a member, and returns the ID of its certificate.
func (m *Mesh) certify(id peer.ID, name string, role trust.Role) chunk.Hash {
	certificate := trust.Certificate{Subject: id, Name: name, Grant: trust.Grant{Role: role}, Authority: m.root}
	signed := check.Must(m.founder.Sign(record.Certificate, record.Members, wire.Encode(certificate)))
	m.roster.Apply(check.Must(m.roster.Check(signed)))
	return signed.ID
}

// Separate forbids a direct link between two sites.
func (m *Mesh) Separate(a, b *Site) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.separated[[2]peer.ID{a.ID, b.ID}] = true
	m.separated[[2]peer.ID{b.ID, a.ID}] = true
}

func (m *Mesh) mayLink(a, b peer.ID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !m.separated[[2]peer.ID{a, b}]
}

func (m *Mesh) addressesOf(id peer.ID) []multiaddr.Multiaddr {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.addresses[id]
}

// A Site is one member, with all the parts of a node that transfers need.
type Site struct {
	ID          peer.ID
	Host        *p2p.Host
	Catalog     *catalogdb.Catalog
	Copies      *replica.Store
	Root        posix.Root
	Links       *link.Table
	Routing     *routing.Map
	TransferLog *transferlog.Log
	Log         *slog.Logger

	mesh   *Mesh
	signer record.Signer
	db     *kv.DB
	denied sync.Map // of peer.ID
}

// AddSite adds a site that is not listening yet, so that the test can register its handlers.
func (m *Mesh) AddSite(name string) *Site {
	key, id := newKey(m.t)
	m.certify(id, name, trust.Site)
	s := &Site{
		ID:     id,
		Log:    slog.New(slog.DiscardHandler),
		mesh:   m,
		signer: record.Signer{Key: key, Mesh: m.founder.Mesh},
	}
	s.openStorage()
	s.openNetwork()
	m.sites = append(m.sites, s)
	return s
}

func (s *Site) openStorage() {
	t := s.mesh.t
	store := check.Must(pebbleds.NewDatastore("", pebbleds.WithPebbleOpts(&pebble.Options{FS: vfs.NewMem()})))
	s.db = check.Must(kv.Open(store))
	t.Cleanup(func() { check.OK(t, s.db.Close()) })

	s.Root = posix.Root{Disk: machine.Real().Disk, Path: t.TempDir(), Mesh: "mesh", Owner: s.ID.String()}
	check.OK(t, s.Root.Create())
	s.Catalog = catalogdb.New(s.db)
	s.Copies = replica.New(replica.Options{
		DB:      s.db,
		Catalog: s.Catalog,
		Pool:    s.Root,
		Disk:    s.Root.Disk,
		Content: content.Bytes{},
		Site:    quietSite{},
		Owner:   s.Root.Owner,
		Log:     s.Log,
	})
	check.OK(t, s.Copies.Upgrade())
	s.TransferLog = check.Must(transferlog.Open(s.db, transferlog.MaxEntries, s.Log))
}

func (s *Site) openNetwork() {
	m := s.mesh
	s.Links = check.Must(link.Open(s.db, s.ID, m.roster))
	s.Host = check.Must(p2p.New(p2p.Options{
		Key:             s.signer.Key,
		Members:         rosterMembers{m.roster},
		Network:         machine.Real().Network,
		Directory:       m.addressesOf,
		AllowsNeighbour: func(id peer.ID) bool { return m.mayLink(s.ID, id) },
		Log:             s.Log,
	}))
	m.t.Cleanup(func() { check.OK(m.t, s.Host.Close()) })

	s.Routing = routing.New(routing.Options{
		Host:     s.Host,
		Links:    s.Links,
		Roster:   m.roster,
		Resident: true,
		Holds:    func(dataset string) bool { return s.Copies.HasHeld(catalog.Name(dataset)) },
		Readers:  func(string) func(peer.ID) bool { return func(peer.ID) bool { return true } },
	})
}

// Listen lets the other sites dial this site, on loopback.
func (s *Site) Listen() {
	m := s.mesh
	listener := check.Must(machine.Real().Network.Listen("127.0.0.1:0"))
	check.OK(m.t, s.Host.Listen(listener))

	m.mu.Lock()
	defer m.mu.Unlock()
	m.addresses[s.ID] = []multiaddr.Multiaddr{check.Must(p2p.ParseAddress(listener.Addr().String()))}
}

// Publish writes some files into a new folder, and publishes them in place as [Dataset]. Every site gets the record. It
// returns the folder.
func (s *Site) Publish(files map[string][]byte) (folder string) {
	t := s.mesh.t
	folder = check.Must(filepath.EvalSymlinks(t.TempDir()))
	draft := check.Must(s.Copies.Draft(Dataset, catalogdb.Intent{}))
	for _, path := range slices.Sorted(maps.Keys(files)) {
		check.OK(t, os.WriteFile(filepath.Join(folder, path), files[path], 0o600))
		entry, stamp := s.hashFile(folder, path)
		check.OK(t, draft.Add(entry, &replica.Place{Folder: folder, Stamp: stamp}))
	}

	publication := check.Must(s.signer.Sign(record.Publication, catalogdb.Topic(Dataset), check.Must(draft.Finish())))
	for _, site := range s.mesh.sites {
		check.OK(t, site.db.Update(func(tx *kv.Tx) error { return site.Catalog.Add(tx, publication, time.Now()) }))
	}
	check.OK(t, s.Catalog.Resolve(t.Context(), Dataset, quietSite{}.Fetch(Dataset)))
	return folder
}

// hashFile hashes a file, and stores the hashes of its chunks in the catalog.
func (s *Site) hashFile(folder, path string) (manifest.Entry, disk.Stamp) {
	dir := check.Must(s.Root.Disk.Open(folder))
	defer dir.Close()
	file := check.Must(dir.Open(path, os.O_RDONLY, 0))
	defer file.Close()
	stamp := check.Must(file.Stat()).Stamp

	keep := func(id chunk.Hash, data []byte) error { return s.Catalog.StoreBlob(Dataset, id, data) }
	digest := check.Must(content.Bytes{}.Digest(s.mesh.t.Context(), chunk.Digester{Keep: keep}, file, stamp.Size))
	return manifest.Entry{Path: path, Size: stamp.Size, ModTime: stamp.ModTime, Hash: digest.Hash}, stamp
}

// Item returns a file of [Dataset], which this site's catalog must know.
func (s *Site) Item(path string) manifest.Item {
	item, found, err := s.Catalog.Lookup(Dataset, path)
	check.OK(s.mesh.t, err)
	check.That(s.mesh.t, found, "the dataset has no file %q", path)
	return item
}
