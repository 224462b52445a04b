// Package gossip brings signed records to the members.
//
// Pubsub is fast but may drop anything, so it is only a hint. What makes every site end up with
// every record is reconciliation, which peers run on connecting and at intervals.
package gossip

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// reconcileEvery is the mean time between reconciliations with a random peer.
	reconcileEvery = 30 * time.Second
	// relayTo is how many peers are reconciled with after news that pubsub had not brought.
	relayTo = 3
)

// A Ledger judges records, and logs those that it accepts.
type Ledger interface {
	// Accept returns the records that were new, and counts those that came ahead of others
	// that they need. An error is a failure to store, not a verdict.
	Accept(records []record.Record) (fresh []record.Record, premature int, err error)
	// Follows reports whether a member keeps the whole log, and so is worth reconciling with.
	Follows(id peer.ID) bool
}

// Options configure a Service.
type Options struct {
	Host    *p2p.Host
	Mesh    peer.ID
	Records *record.Log
	Ledger  Ledger
	// Follow keeps the whole log up to date. Without it, only CatchUp brings records.
	Follow bool
	Log    *slog.Logger
}

// A Service is one node's part in gossip.
type Service struct {
	host    *p2p.Host
	records *record.Log
	ledger  Ledger
	log     *slog.Logger
	topics  *topics // nil unless following

	stop      context.CancelFunc
	work      sync.WaitGroup
	bell      wake.Signal
	greetings *rate.Limiter

	mu  sync.Mutex
	due []peer.ID
}

// New starts the service.
func New(o Options) (*Service, error) {
	s := &Service{host: o.Host, records: o.Records, ledger: o.Ledger, log: o.Log, bell: wake.New()}
	s.greetings = rate.NewLimiter(rate.Every(5*time.Second), relayTo)
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	if o.Follow {
		var err error
		if s.topics, err = newTopics(ctx, s, o.Mesh); err != nil {
			stop()
			return nil, err
		}
		o.Host.OnConnect(func(id peer.ID, dialled bool) {
			// One end is enough, since records flow both ways. A burst of lookups opens many
			// connections, of which only the first few are worth it.
			if dialled && s.greetings.Allow() {
				s.schedule(id)
			}
		})
		s.work.Go(func() { s.run(ctx) })
	}
	o.Host.HandleSealed(reconcileProtocol, s.serve)
	return s, nil
}

// Close stops the service.
func (s *Service) Close() {
	s.stop()
	s.work.Wait()
}

// Spread sends a record that is in the log on its way. It does not wait for it to arrive.
func (s *Service) Spread(r record.Record) {
	if s.topics != nil {
		s.topics.publish(r)
	}
}

// CatchUp makes this node and a peer each hold all the other's records of the given topics, or of
// all topics if none is given. Its cost follows the difference between them.
func (s *Service) CatchUp(ctx context.Context, id peer.ID, topics ...record.Topic) error {
	return s.CatchUpVia(ctx, p2p.Route{id}, topics...)
}

// CatchUpVia is CatchUp with the member at the end of a route. The hops can neither read nor hide records.
func (s *Service) CatchUpVia(ctx context.Context, route p2p.Route, topics ...record.Topic) error {
	intervals := []record.Interval{{}}
	if len(topics) > 0 {
		intervals = nil
		for _, topic := range topics {
			intervals = append(intervals, topic.Interval())
		}
	}
	for {
		r := &reconciliation{Service: s}
		err := r.run(ctx, route, intervals)
		// A record can come ahead of its author's certificate, which then costs another pass.
		if err != nil || r.premature == 0 || r.accepted == 0 {
			return err
		}
	}
}

// schedule asks for a reconciliation with a peer soon.
func (s *Service) schedule(id peer.ID) {
	if s.topics == nil || !s.ledger.Follows(id) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.due, id) {
		s.due = append(s.due, id)
	}
	s.bell.Notify()
}

func (s *Service) scheduleRandom(n int, except peer.ID) {
	peers := slices.DeleteFunc(s.host.Network().Peers(), func(id peer.ID) bool { return id == except || !s.ledger.Follows(id) })
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	for _, id := range peers[:min(n, len(peers))] {
		s.schedule(id)
	}
}

// run reconciles with one peer at a time, so that a newcomer fetches history once.
func (s *Service) run(ctx context.Context) {
	for next := time.Now(); s.bell.Wait(ctx, time.Until(next)); {
		if !time.Now().Before(next) {
			next = time.Now().Add(reconcileEvery/2 + rand.N(reconcileEvery))
			s.scheduleRandom(1, "")
		}
		s.mu.Lock()
		due := s.due
		s.due = nil
		s.mu.Unlock()
		for _, id := range due {
			if !s.host.Connected(id) {
				continue
			}
			// What has come by then is kept, so a slow peer only loses its turn.
			turn, cancel := context.WithTimeout(ctx, 2*time.Minute)
			if err := s.CatchUp(turn, id); err != nil && ctx.Err() == nil {
				s.log.Debug("could not reconcile", "peer", id, "reason", err)
			}
			cancel()
		}
	}
}

// take accepts records that came by reconciliation, asked for or pushed, and passes the news on.
func (s *Service) take(from peer.ID, raws [][]byte, pushed bool) (accepted, premature int, err error) {
	var records []record.Record
	for _, raw := range raws {
		if r, err := record.Parse(raw); err == nil {
			records = append(records, r)
		} else {
			s.log.Warn("refused a record", "from", from, "reason", err)
		}
	}
	if len(records) == 0 {
		return 0, 0, nil
	}
	fresh, premature, err := s.ledger.Accept(records)
	if s.topics != nil && len(fresh) > 0 {
		s.topics.note(fresh)
		// An author without pubsub, such as a laptop, has told only a few sites.
		own := slices.DeleteFunc(slices.Clone(fresh), func(r record.Record) bool { return !pushed || r.Author != from })
		for _, r := range own[:min(len(own), 16)] {
			s.Spread(r)
		}
		s.scheduleRandom(relayTo, from)
	}
	return len(fresh), premature, err
}
