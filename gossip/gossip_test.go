package gossip_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/ferrymesh/ferry/gossip"
	"github.com/ferrymesh/ferry/internal/check"
)

// parse reads a test record, which is "SCOPE/SUBJECT/TEXT" and has no signature.
func parse(data []byte) (gossip.Record, error) {
	fields := strings.SplitN(string(data), "/", 3)
	if len(fields) < 3 {
		return gossip.Record{}, errors.New("malformed")
	}
	topic := gossip.Topic{Scope: fields[0], Subject: fields[1]}
	return gossip.Record{Topic: topic, ID: sha256.Sum256(data), Data: data}, nil
}

// A testPeer is a Service with its store, on an in-memory network.
type testPeer struct {
	*gossip.Service
	network mocknet.Mocknet
	id      peer.ID
	store   *gossip.MemoryStore
}

// withNetwork runs a test in virtual time. The test calls start for each peer that it needs.
func withNetwork(t *testing.T, test func(t *testing.T, start func(gossip.Options) testPeer)) {
	synctest.Test(t, func(t *testing.T) {
		network := mocknet.New()
		t.Cleanup(func() { check.OK(t, network.Close()) })

		test(t, func(o gossip.Options) testPeer {
			o.Host = check.Must(network.GenPeer())
			if o.Store == nil {
				o.Store = gossip.NewMemoryStore(parse)
			}
			service := check.Must(gossip.New(o))
			t.Cleanup(service.Close)
			return testPeer{Service: service, network: network, id: o.Host.ID(), store: o.Store.(*gossip.MemoryStore)}
		})
	})
}

func (p testPeer) connect(to testPeer) {
	check.Must(p.network.LinkPeers(p.id, to.id))
	check.Must(p.network.ConnectPeers(p.id, to.id))
}

// write adds the records numbered from lo up to hi, spread over 50 subjects.
func (p testPeer) write(scope string, lo, hi int) []gossip.Record {
	var records [][]byte
	for i := lo; i < hi; i++ {
		records = append(records, fmt.Appendf(nil, "%s/%d/%d", scope, i%50, i))
	}
	return check.Must(p.store.Add(records)).Added
}

var (
	onDemand   = gossip.Options{OnDemand: true}
	pubsubOnly = gossip.Options{KeepsAll: func(peer.ID) bool { return false }}
)

func TestCatchingUpGivesBothPeersTheUnion(t *testing.T) {
	for _, size := range []int{0, 1, 32, 33, 600, 10_000} {
		withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
			a := start(onDemand)
			b := start(onDemand)
			a.write("s", 0, size)
			b.write("s", size/2, size+7)
			b.connect(a)

			check.OK(t, b.CatchUp(t.Context(), a.id))
			check.Equal(t, a.store.Len(), size+7)
			check.Equal(t, b.store.Len(), size+7)
		})
	}
}

func TestAGuestGetsOnlyTheTopicsThatItAsksFor(t *testing.T) {
	withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
		site := start(onDemand)
		guest := start(onDemand)
		site.write("s", 0, 500)
		site.write("t", 0, 100)
		guest.connect(site)

		check.OK(t, guest.CatchUp(t.Context(), site.id, gossip.Topic{Scope: "s", Subject: "7"}))
		check.Equal(t, guest.store.Len(), 10)
		check.OK(t, guest.CatchUp(t.Context(), site.id, gossip.Topic{Scope: "t"}))
		check.Equal(t, guest.store.Len(), 110)
	})
}

func TestPubsubAloneCarriesANewScopeAlongAChain(t *testing.T) {
	withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
		a, b, c := start(pubsubOnly), start(pubsubOnly), start(pubsubOnly)
		a.connect(b)
		b.connect(c)

		// The first record travels on the common topic, and the second on the scope's own.
		for i := range 2 {
			time.Sleep(time.Minute)
			a.Spread(a.write("new", i, i+1)[0])
			time.Sleep(time.Second)
			check.Equal(t, c.store.Len(), i+1)
		}
	})
}

func TestRecordsThatWereNeverSpreadArriveByThemselves(t *testing.T) {
	withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
		a := start(gossip.Options{})
		b := start(gossip.Options{})
		a.write("s", 0, 10)
		synctest.Wait()
		b.connect(a)
		time.Sleep(time.Second)
		check.Equal(t, b.store.Len(), 10)

		a.write("s", 10, 20)
		time.Sleep(time.Minute)
		check.Equal(t, b.store.Len(), 20)
	})
}

func TestAPrematureRecordIsFetchedAgain(t *testing.T) {
	withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
		// The empty scope sorts first, so its records arrive before the record that they depend on.
		var store *gossip.MemoryStore
		store = gossip.NewMemoryStore(func(data []byte) (gossip.Record, error) {
			if data[0] == '/' && store.Len() == 0 {
				return gossip.Record{}, gossip.ErrPremature
			}
			return parse(data)
		})
		a := start(onDemand)
		b := start(gossip.Options{OnDemand: true, Store: store})
		a.write("", 0, 5)
		a.write("certificates", 0, 1)
		b.connect(a)

		check.OK(t, b.CatchUp(t.Context(), a.id))
		check.Equal(t, b.store.Len(), 6)
	})
}

func TestAClosedServiceAnswersNobody(t *testing.T) {
	withNetwork(t, func(t *testing.T, start func(gossip.Options) testPeer) {
		a := start(onDemand)
		b := start(onDemand)
		b.connect(a)
		a.Close()
		check.Fails(t, b.CatchUp(t.Context(), a.id))
	})
}

func TestAMemoryStoreSaysWhatBecameOfEachRecord(t *testing.T) {
	store := gossip.NewMemoryStore(parse)
	good := []byte("s/a/text")
	tooLong := []byte("s/a/" + strings.Repeat("x", gossip.MaxRecordSize))

	result := check.Must(store.Add([][]byte{good, good, []byte("bad"), nil, tooLong}))
	check.Equal(t, result.Added, []gossip.Record{check.Must(parse(good))})
	check.Equal(t, result.Held, 2)
	check.Equal(t, len(result.Refused), 3)
	check.Equal(t, check.Must(store.Get(result.Added[0].Key())), good)
}

func TestNewNeedsAHostAndAStore(t *testing.T) {
	_, err := gossip.New(gossip.Options{})
	check.Fails(t, err, "Host and a Store")
}
