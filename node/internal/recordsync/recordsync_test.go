package recordsync

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/gossip"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
)

// A member is a node on loopback that trusts everyone, accepts every record, and never catches up unasked.
type member struct {
	*Service
	machine.Network
	records *record.Log
	address multiaddr.Multiaddr
	dialled machine.Conn // the last connection that it opened

	mu sync.Mutex
}

func (*member) Credentials() [][]byte         { return nil }
func (*member) Admit(peer.ID, [][]byte) error { return nil }
func (*member) CheckMember(peer.ID) error     { return nil }
func (*member) IsDialableSite(peer.ID) bool   { return false }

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

func newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(nil)
	return check.Must(key, err)
}

func openLog(t testing.TB) *record.Log {
	db := check.Must(kv.Open(check.Must(disk.OS{}.Datastore(t.TempDir()))))
	t.Cleanup(func() { check.OK(t, db.Close()) })
	return check.Must(record.OpenLog(db))
}

func startMember(t testing.TB) *member {
	log := slog.New(slog.DiscardHandler)
	m := &member{Network: machine.Real().Network, records: openLog(t)}
	host := check.Must(p2p.New(p2p.Options{Key: newKey(), Members: m, Network: m, Log: log}))
	m.Service = check.Must(New(Options{Host: host, Records: m.records, Ledger: m, Log: log}))

	listener := check.Must(m.Listen("127.0.0.1:0"))
	m.address = check.Must(p2p.ParseAddress(listener.Addr().String()))
	check.OK(t, host.Listen(listener))
	t.Cleanup(func() {
		m.Close()
		_ = host.Close()
	})
	return m
}

func (m *member) connect(t testing.TB, to *member) {
	m.host.Remember(to.host.ID(), []multiaddr.Multiaddr{to.address})
	check.OK(t, m.host.Reach(t.Context(), to.host.ID()))
}

// sign returns new records numbered from lo up to hi, spread over 50 subjects.
func sign(scope string, lo, hi int) []record.Record {
	signer := record.Signer{Key: newKey()}
	var records []record.Record
	for i := lo; i < hi; i++ {
		topic := record.Topic{Scope: scope, Subject: fmt.Sprint(i % 50)}
		records = append(records, check.Must(signer.Sign(record.Publication, topic, fmt.Append(nil, i))))
	}
	return records
}

func give(t testing.TB, records []record.Record, to ...*member) {
	for _, m := range to {
		_, _, err := m.Accept(records)
		check.OK(t, err)
	}
}

func TestTheCostOfCatchingUpFollowsTheDifference(t *testing.T) {
	a, b := startMember(t), startMember(t)
	give(t, sign("s", 0, 5000), a, b)
	b.connect(t, a)

	// catchUp returns how many bytes b received.
	catchUp := func(wantRecords int) int64 {
		before := b.dialled.Received()
		check.OK(t, b.CatchUp(t.Context(), a.host.ID()))
		check.Equal(t, a.records.Len(), wantRecords)
		check.Equal(t, b.records.Len(), wantRecords)
		return b.dialled.Received() - before
	}
	check.That(t, catchUp(5000) < 2000, "agreeing costs too much")

	give(t, sign("s", 5000, 5002), a)
	give(t, sign("t", 0, 1), b)
	few := catchUp(5003)
	check.That(t, few < 20_000, "three records cost %d bytes", few)

	give(t, sign("s", 6000, 9000), a)
	give(t, sign("s", 10_000, 13_000), b)
	catchUp(11_003)
}

func TestATopicCanBeFetchedThroughATunnel(t *testing.T) {
	guest, hop, site := startMember(t), startMember(t), startMember(t)
	give(t, sign("s", 0, 500), site)
	guest.connect(t, hop)
	hop.connect(t, site)

	route := p2p.Route{hop.host.ID(), site.host.ID()}
	check.OK(t, guest.CatchUpVia(t.Context(), route, record.Topic{Scope: "s", Subject: "7"}))
	check.Equal(t, guest.records.Len(), 10)
	check.Equal(t, hop.records.Len(), 0)
}

func TestGossipKeysAreTheLogsPositions(t *testing.T) {
	r := sign("s", 0, 1)[0]
	check.Equal(t, toGossip(r).Key(), gossip.Key(r.Position()))
}

// A slowLedger takes a second to verify each batch, and counts the records that it verifies.
type slowLedger struct {
	member
	verified atomic.Int64
}

func (l *slowLedger) Accept(records []record.Record) ([]record.Record, int, error) {
	for _, r := range records {
		if !l.records.Has(r.Position()) {
			l.verified.Add(1)
		}
	}
	time.Sleep(time.Second)
	return l.member.Accept(records)
}

func TestRecordsThatSeveralPeersSendAtOnceAreVerifiedOnce(t *testing.T) {
	var encoded [][]byte
	for _, r := range sign("s", 0, 100) {
		encoded = append(encoded, r.Raw)
	}

	synctest.Test(t, func(t *testing.T) {
		ledger := &slowLedger{member: member{records: openLog(t)}}
		s := newStore(ledger.records, ledger)
		var peers sync.WaitGroup
		for _, batch := range [][][]byte{encoded, encoded, encoded[:60], encoded[40:]} {
			peers.Go(func() { check.Must(s.Add(batch)) })
		}
		peers.Wait()

		check.Equal(t, s.Len(), 100)
		check.Equal(t, ledger.verified.Load(), 100)
		check.Equal(t, len(s.checking), 0)
	})
}

// BenchmarkCatchUp measures the protocol and the log on 100,000 records. It verifies no signatures.
func BenchmarkCatchUp(b *testing.B) {
	site := startMember(b)
	give(b, sign("s", 0, 100_000), site)

	b.Run("all", func(b *testing.B) {
		for b.Loop() {
			newcomer := startMember(b)
			newcomer.connect(b, site)
			check.OK(b, newcomer.CatchUp(b.Context(), site.host.ID()))
		}
	})
	b.Run("none", func(b *testing.B) {
		newcomer := startMember(b)
		newcomer.connect(b, site)
		check.OK(b, newcomer.CatchUp(b.Context(), site.host.ID()))
		for b.Loop() {
			check.OK(b, newcomer.CatchUp(b.Context(), site.host.ID()))
		}
	})
}
