package gossip

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
)

// A member trusts everyone, accepts every record, and never reconciles unasked.
type member struct {
	*Service
	machine.Network
	signer  record.Signer
	address multiaddr.Multiaddr

	mu      sync.Mutex
	dialled machine.Conn
}

func (*member) Credentials() [][]byte         { return nil }
func (*member) Admit(peer.ID, [][]byte) error { return nil }
func (*member) CheckMember(peer.ID) error     { return nil }
func (*member) Follows(peer.ID) bool          { return false }

func (m *member) Dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := m.Network.Dial(ctx, address)
	m.dialled = machine.Count(conn)
	return m.dialled, err
}

func (m *member) Accept(records []record.Record) ([]record.Record, int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	fresh := slices.DeleteFunc(slices.Clone(records), func(r record.Record) bool { return m.records.Has(r.Position()) })
	return fresh, 0, m.records.Change(fresh, nil, func(*kv.Tx) error { return nil })
}

func start(t *testing.T, follow bool) *member {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	m, log := &member{Network: machine.Real().Network, signer: record.Signer{Key: key}}, slog.New(slog.DiscardHandler)
	db := check.Must(kv.Open(check.Must(disk.OS{}.Datastore(t.TempDir()))))
	host := check.Must(p2p.New(p2p.Options{Key: key, Members: m, Network: m, Log: log}))
	m.Service = check.Must(New(Options{Host: host, Records: check.Must(record.OpenLog(db)), Ledger: m, Follow: follow, Log: log}))
	listener := check.Must(m.Listen("127.0.0.1:0"))
	m.address = check.Must(p2p.ParseAddress(listener.Addr().String()))
	check.OK(t, host.Listen(listener))
	t.Cleanup(func() { m.Close(); _, _ = host.Close(), db.Close() })
	return m
}

func (m *member) connect(t *testing.T, to *member) {
	m.host.Remember(to.host.ID(), []multiaddr.Multiaddr{to.address})
	check.OK(t, m.host.Reach(t.Context(), to.host.ID()))
}

func (m *member) write(scope string, from, to int, readers ...*member) (records []record.Record) {
	for i := from; i < to; i++ {
		records = append(records, check.Must(m.signer.Sign(record.Publication, record.Topic{Scope: scope, Subject: fmt.Sprint(i % 50)}, fmt.Append(nil, i))))
	}
	for _, reader := range append(readers, m) {
		_, _, _ = reader.Accept(records)
	}
	return records
}

func TestTheCostOfCatchingUpFollowsTheDifference(t *testing.T) {
	a, b := start(t, false), start(t, false)
	a.write("s", 0, 5000, b)
	b.connect(t, a)
	cost := func(want int) int64 {
		before := b.dialled.Received()
		check.OK(t, b.CatchUp(t.Context(), a.host.ID()))
		check.Equal(t, [2]int{a.records.Len(), b.records.Len()}, [2]int{want, want})
		return b.dialled.Received() - before
	}
	check.That(t, cost(5000) < 2000, "agreeing costs too much")
	a.write("s", 5000, 5002)
	b.write("t", 0, 1)
	few := cost(5003)
	check.That(t, few < 20_000, "three records cost %d bytes", few)
	a.write("s", 6000, 9000)
	b.write("s", 10_000, 13_000)
	cost(11_003)
}

func TestAGuestGetsOnlyTheTopicsThatItAsksFor(t *testing.T) {
	site, guest := start(t, false), start(t, false)
	site.write("s", 0, 500)
	site.write("t", 0, 100)
	guest.connect(t, site)
	check.OK(t, guest.CatchUp(t.Context(), site.host.ID(), record.Topic{Scope: "s", Subject: "7"}))
	check.Equal(t, guest.records.Len(), 10)
	check.OK(t, guest.CatchUp(t.Context(), site.host.ID(), record.Topic{Scope: "t"}))
	check.Equal(t, guest.records.Len(), 110)
}

func TestPubsubAloneCarriesANewScopeAlongAChain(t *testing.T) {
	a, b, c := start(t, true), start(t, true), start(t, true)
	a.connect(t, b)
	b.connect(t, c)
	// Pubsub may drop what is sent while its mesh forms, so go on until something gets through.
	for i := 0; c.records.Len() == 0; i++ {
		check.That(t, i < 600, "nothing arrived")
		a.Spread(a.write("new", i, i+1)[0])
		time.Sleep(50 * time.Millisecond)
	}
	check.Equal(t, c.records.Scopes(), []string{"new"})
}

func TestPubsubWorksWithMoreScopesThanFitInItsGreeting(t *testing.T) {
	a, b := start(t, true), start(t, true)
	var scope string
	for i := range 5000 {
		scope = fmt.Sprintf("%064d", i)
		a.topics.join(scope)
		b.topics.join(scope)
	}
	check.Equal(t, len(a.topics.joined), maxScopeTopics+1)

	a.connect(t, b)
	for i := 0; b.records.Len() == 0; i++ {
		check.That(t, i < 600, "nothing arrived")
		a.Spread(a.write(scope, i, i+1)[0])
		time.Sleep(50 * time.Millisecond)
	}
}
