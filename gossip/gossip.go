// Package gossip keeps a set of signed records the same at every peer of a libp2p network.
//
// A record is an immutable string of bytes that proves its own authenticity, so it does not matter which peer
// delivers it. The format and the signature are up to the program: its [Store] checks each record that arrives and
// keeps the good ones. A ferry node uses this package for its members, publications and rules.
//
// Most programs need three calls. [NewMemoryStore] makes a store from a function that checks one record. [New] starts
// a [Service] on a libp2p host. After adding a record of its own to the store, the program calls [Service.Spread].
//
// # How records travel
//
// Spread sends a record by pubsub, which is fast but may drop anything. What makes every peer end up with every
// record is catching up: two peers compare fingerprints of their stores and exchange what either lacks, at a cost
// that follows the difference and not the size of the stores. A Service catches up by itself with peers that its host
// dials, and with a random connected peer about every 30 seconds. [Service.CatchUp] does so on demand, and can be
// limited to some topics.
//
// # What the program must do
//
// The Service does not look for peers; it uses the connections that the host has. It also gives every record to any
// peer that asks, so a private network needs a host that refuses strangers.
package gossip

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/time/rate"

	"github.com/ferrymesh/ferry/gossip/internal/broadcast"
	"github.com/ferrymesh/ferry/internal/wake"
)

// ProtocolID is the libp2p protocol on which peers catch up.
const ProtocolID protocol.ID = "/ferry/reconcile/1"

// Options configure a Service. Only Host and Store are required.
type Options struct {
	// Host carries the traffic. A host can run one Service, and no other pubsub.
	Host host.Host
	// Store checks and keeps the records.
	Store Store
	// Network names the set of records, and must be the same at all peers. It is part of the pubsub topics' names.
	Network string
	// Scopes lists the scopes of the records that Store already has, so that the Service hears news of them at once.
	// Other scopes are followed from the first record of theirs that arrives.
	Scopes []string

	// OnDemand turns off pubsub and catching up in the background. Records then move only when this peer or another
	// asks to catch up. It suits a short-lived program that needs a few topics.
	OnDemand bool
	// KeepsAll reports whether a peer keeps all records, and so is worth catching up with in the background.
	// It must not block. If it is nil, every peer does.
	KeepsAll func(peer.ID) bool

	// Dial, if set, opens the connections for catching up, in place of Host's streams. A connection must fail its
	// reads and writes when ctx ends or the peer stalls. The Service then does not handle ProtocolID on Host: the
	// program passes each incoming connection to [Service.Serve].
	Dial func(ctx context.Context, id peer.ID) (io.ReadWriteCloser, error)

	// Log receives warnings and debug messages. If it is nil, they are discarded.
	Log *slog.Logger
}

// A Service is one peer's part in gossip. Its methods may be called from several goroutines at once.
type Service struct {
	options Options

	// topics is nil if the Service is OnDemand.
	topics *broadcast.Topics

	ctx     context.Context // ends when the Service is closed
	cancel  context.CancelFunc
	running sync.WaitGroup

	// newConnLimit limits how often a new connection leads to catching up.
	newConnLimit *rate.Limiter
	wakeLoop     wake.Signal

	mu    sync.Mutex
	queue []peer.ID // the peers that the background loop catches up with next
}

// New starts a Service. Call it before connecting the host to peers, so that it catches up with them at once.
func New(o Options) (*Service, error) {
	if o.Host == nil || o.Store == nil {
		return nil, errors.New("gossip needs a Host and a Store")
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.KeepsAll == nil {
		o.KeepsAll = func(peer.ID) bool { return true }
	}

	s := &Service{
		options:      o,
		newConnLimit: rate.NewLimiter(rate.Every(5*time.Second), relayFanout),
		wakeLoop:     wake.New(),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())

	if !o.OnDemand {
		if err := s.follow(); err != nil {
			s.cancel()
			return nil, err
		}
	}
	if o.Dial == nil {
		o.Host.SetStreamHandler(ProtocolID, s.handleStream)
	}
	return s, nil
}

// follow starts pubsub, and the loop that catches up in the background.
func (s *Service) follow() error {
	o := s.options
	topics, err := broadcast.New(s.ctx, o.Host, o.Network, s.receiveBroadcast, o.Log)
	if err != nil {
		return err
	}
	s.topics = topics

	topics.Join("")
	for _, scope := range o.Scopes {
		topics.Join(scope)
	}

	watcher := &network.NotifyBundle{ConnectedF: s.onConnect}
	o.Host.Network().Notify(watcher)
	s.running.Go(func() {
		defer o.Host.Network().StopNotify(watcher)
		s.catchUpLoop()
	})
	return nil
}

// Close stops the Service. It does not close the host or the store. A call of the Store that a peer's message has
// begun may still be running when Close returns.
func (s *Service) Close() {
	if s.options.Dial == nil {
		s.options.Host.RemoveStreamHandler(ProtocolID)
	}
	s.cancel()
	s.running.Wait()
}

// Spread sends a record to the other peers by pubsub. The record must be in the Store already. Spread does not wait,
// and reports no failure: a peer that misses the record gets it by catching up. An OnDemand Service sends nothing.
func (s *Service) Spread(r Record) {
	if s.topics != nil {
		s.topics.Publish(r.Topic.Scope, r.Data)
	}
}

// receiveBroadcast offers the Store a record that came by pubsub, and reports whether to forward the record.
func (s *Service) receiveBroadcast(from peer.ID, data []byte) bool {
	result, err := s.options.Store.Add([][]byte{data})
	s.joinScopes(result.Added)

	if err != nil {
		s.options.Log.Warn("cannot store a record", "reason", err)
	} else if result.Premature > 0 {
		s.scheduleCatchUp(from) // The sender has the records that this one depends on.
	}
	return result.Held > 0
}

// joinScopes joins the pubsub topics of any scopes that are new among some records.
func (s *Service) joinScopes(records []Record) {
	for _, r := range records {
		s.topics.Join(r.Topic.Scope)
	}
}
