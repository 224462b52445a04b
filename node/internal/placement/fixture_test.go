package placement

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
)

const (
	dataset catalog.Name = "cms:run"
	// grace is the grace period of the tests' rules.
	grace = 10 * time.Minute
)

// A testMesh is several sites that know the same members, rules and dataset, and that talk through pipes. It must be
// used inside a synctest bubble.
type testMesh struct {
	t       *testing.T
	founder record.Signer
	roster  *trust.Roster
	rules   *rulestore.Store
	// sites are in their order of rank for the dataset, so a rule of n copies is assigned to the first n.
	sites []*testSite
}

// A testSite is a Service and a fake of the rest of its node. It has its assigned shards as soon as it takes them up.
type testSite struct {
	Site // The methods that are not faked panic.

	service *Service
	stop    func()
	// down makes the site unreachable, offline takes its storage root away, and full leaves it no room.
	down, offline, full atomic.Bool
	// requests counts the requests that other sites have sent or tried to send.
	requests atomic.Int64
	// lacking is the argument of the latest call of AssignmentChanged.
	lacking atomic.Int64
}

func (*testSite) Dropping(catalog.Name) bool                  { return false }
func (*testSite) Resolve(context.Context, catalog.Name) error { return nil }
func (*testSite) Storage(catalog.Name) replica.Storage        { return replica.Storage{} }
func (*testSite) Readers(catalog.Name) func(peer.ID) bool     { return func(peer.ID) bool { return true } }

func (s *testSite) AssignmentChanged(_ catalog.Name, lacking int64) { s.lacking.Store(lacking) }

func (s *testSite) Offline() error {
	if s.offline.Load() {
		return errors.New("has its storage root offline")
	}
	return nil
}

func (s *testSite) Report(name catalog.Name, report decide.SiteReport) decide.SiteReport {
	report.Version = check.Must(s.service.Catalog.Dataset(name)).Version
	report.Disk.Has = report.Disk.Assigned
	if !s.full.Load() {
		report.Capacity = 1 << 30
	}
	return report
}

func openDB() *kv.DB { return check.Must(kv.Open(dssync.MutexWrap(datastore.NewMapDatastore()))) }

func newKey(t *testing.T) (crypto.PrivKey, peer.ID) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	return key, check.Must(peer.IDFromPrivateKey(key))
}

// newMesh starts a mesh of some sites, with one dataset of 1,000 bytes and no rule.
func newMesh(t *testing.T, size int) *testMesh {
	key, founder := newKey(t)
	m := &testMesh{
		t:       t,
		founder: record.Signer{Key: key},
		roster:  trust.NewRoster(founder),
		rules:   check.Must(rulestore.Open(check.Must(record.OpenLog(openDB())), time.Now)),
	}

	authority := m.admit(trust.Certificate{Subject: founder, Name: "founder", Grant: trust.Grant{Role: trust.Admin}})
	for i := range size - 1 {
		_, id := newKey(t)
		m.admit(trust.Certificate{
			Subject:   id,
			Name:      fmt.Sprint("site", i),
			Grant:     trust.Grant{Role: trust.Site},
			Authority: authority,
		})
	}

	members := m.roster.Members()
	decide.Rank(dataset, members)
	for _, member := range members {
		m.sites = append(m.sites, m.newSite(member.Subject))
	}
	m.publish()
	for _, site := range m.sites {
		m.start(site)
	}
	return m
}

// admit adds a member to the roster, and returns the ID of its certificate.
func (m *testMesh) admit(c trust.Certificate) chunk.Hash {
	signed := check.Must(m.founder.Sign(record.Certificate, record.Members, wire.Encode(c)))
	m.roster.Apply(check.Must(m.roster.Check(signed)))
	return signed.ID
}

func (m *testMesh) newSite(id peer.ID) *testSite {
	db := openDB()
	site := &testSite{}
	site.service = New(Options{
		Self:    id,
		Site:    site,
		DB:      db,
		Catalog: catalogdb.New(db),
		Roster:  m.roster,
		Rules:   m.rules,
		Clock:   time.Now,
		Log:     slog.New(slog.DiscardHandler),
	})
	site.service.connect = func(_ context.Context, to peer.ID) (io.ReadWriteCloser, error) { return m.connect(id, to) }
	return site
}

// connect returns a pipe whose other end is served by the site to.
func (m *testMesh) connect(from, to peer.ID) (io.ReadWriteCloser, error) {
	site := m.sites[m.rank(to)]
	site.requests.Add(1)
	if site.down.Load() {
		return nil, errors.New("the site is down")
	}

	client, server := net.Pipe()
	go func() {
		defer server.Close()
		_ = site.service.serve(from, server) // The caller sees a failure as the end of the stream.
	}()
	return client, nil
}

func (m *testMesh) rank(id peer.ID) int {
	return slices.IndexFunc(m.sites, func(site *testSite) bool { return site.service.Self == id })
}

// publish adds the same publication to every site's catalog.
func (m *testMesh) publish() {
	var payload []byte
	for _, site := range m.sites { // Each site makes the draft, so that each has the list of files.
		draft := check.Must(site.service.Catalog.Draft(dataset, catalogdb.Intent{}))
		check.OK(m.t, draft.Add(manifest.Entry{Path: "file", Size: 1000, Hash: chunk.Hash{1}}))
		payload = check.Must(draft.Finish())
	}

	signed := check.Must(m.founder.Sign(record.Publication, catalogdb.Topic(dataset), payload))
	for _, site := range m.sites {
		s := site.service
		check.OK(m.t, s.DB.Update(func(tx *kv.Tx) error { return s.Catalog.Add(tx, signed, time.Now()) }))
		check.OK(m.t, s.Catalog.Resolve(m.t.Context(), dataset, nil))
	}
}

// start runs a site's service, and makes the site reachable.
func (m *testMesh) start(site *testSite) {
	ctx, cancel := context.WithCancel(m.t.Context())
	var running sync.WaitGroup
	running.Go(func() { site.service.Run(ctx) })

	site.down.Store(false)
	site.stop = func() {
		site.down.Store(true)
		cancel()
		running.Wait()
	}
}

// ruleOf returns a rule for some copies of the dataset, at any sites.
func ruleOf(copies int) decide.Rule {
	return decide.Rule{Pattern: "cms:*", Copies: copies, On: "*", Grace: grace.Milliseconds()}
}

// addRule gives all sites a rule, or the removal of a rule, and lets them act on it. It returns the rule as stored.
func (m *testMesh) addRule(rule decide.Rule) decide.Rule {
	signed := check.Must(m.founder.Sign(record.Rule, record.Rules, wire.Encode(rule)))
	stored := check.Must(decide.ReadRule(signed))
	pattern := m.rules.Add(signed)
	for _, site := range m.sites {
		site.service.Sweep(pattern)
	}
	pass(time.Minute)
	return stored
}

// pass lets virtual time pass, and waits until all sites are idle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// assigned returns the ranks of the running sites that have stored an assignment for the dataset.
func (m *testMesh) assigned() []int {
	var ranks []int
	for rank, site := range m.sites {
		if !site.down.Load() && len(site.service.loadState(dataset).Assignments) > 0 {
			ranks = append(ranks, rank)
		}
	}
	return ranks
}
