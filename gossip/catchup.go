package gossip

import (
	"context"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/gossip/internal/reconcile"
	"github.com/ferrymesh/ferry/internal/record"
)

// maxSpreadForAuthor is how many records of one message are spread by pubsub on behalf of their author.
const maxSpreadForAuthor = 16

// CatchUp exchanges records with a peer, until each side has all the other's records of the given topics that its
// Store accepts. A Topic with no Subject stands for its whole scope, and no topic at all stands for every record.
// Records that have arrived are kept even if CatchUp fails.
func (s *Service) CatchUp(ctx context.Context, id peer.ID, topics ...Topic) error {
	dial := s.options.Dial
	if dial == nil {
		dial = s.openStream
	}

	conn, err := dial(ctx, id)
	if err != nil {
		return err
	}
	defer conn.Close()
	return s.CatchUpOver(conn, id, topics...)
}

// CatchUpOver is [Service.CatchUp] on a connection that the caller has opened, such as a tunnel through other peers.
// The peer passes its end to [Service.Serve]. The caller sets the connection's timeouts, and closes it afterwards.
func (s *Service) CatchUpOver(conn io.ReadWriter, id peer.ID, topics ...Topic) error {
	var intervals []record.Interval
	for _, topic := range topics {
		intervals = append(intervals, topic.internal().Interval())
	}
	if len(topics) == 0 {
		intervals = []record.Interval{{}} // The zero Interval covers every record.
	}

	// A record can arrive before a record that it depends on. Another round fetches it again, and is worth
	// trying as long as the last round made progress.
	for {
		counts, err := reconcile.Run(conn, &exchange{service: s, peer: id}, intervals)
		if err != nil || counts.Premature == 0 || counts.Accepted == 0 {
			return err
		}
	}
}

// Serve answers a peer that is catching up on conn, and returns when the peer hangs up. Only a program that makes its
// own connections needs Serve. Reads should wait for about a minute, since the peer stores records between requests.
func (s *Service) Serve(conn io.ReadWriter, id peer.ID) error {
	return reconcile.Serve(conn, &exchange{service: s, peer: id, serving: true})
}

// An exchange presents the Store to package reconcile, for catching up with one peer.
type exchange struct {
	service *Service
	peer    peer.ID
	serving bool  // the peer started the exchange
	keys    []Key // reused by each call of ReadPositions
}

func (e *exchange) Len() int                              { return e.service.options.Store.Len() }
func (e *exchange) Get(p record.Position) ([]byte, error) { return e.service.options.Store.Get(Key(p)) }

func (e *exchange) ReadPositions(from record.Position, buffer []record.Position) int {
	e.keys = slices.Grow(e.keys[:0], len(buffer))[:len(buffer)]
	n := e.service.options.Store.ReadKeys(Key(from), e.keys)
	for i := range n {
		buffer[i] = record.Position(e.keys[i])
	}
	return n
}

// Add offers the peer's records to the Store, and passes the new ones on to other peers.
func (e *exchange) Add(records [][]byte) (reconcile.Counts, error) {
	if len(records) == 0 {
		return reconcile.Counts{}, nil
	}

	s := e.service
	result, err := s.options.Store.Add(records)
	for _, reason := range result.Refused {
		s.options.Log.Warn("refused a record", "from", e.peer, "reason", reason)
	}

	if s.topics != nil && len(result.Added) > 0 {
		s.joinScopes(result.Added)
		if e.serving {
			e.spreadForAuthor(result.Added)
		}
		// Pubsub did not bring these records here, so other peers may have missed them too.
		s.scheduleRandom(relayFanout, e.peer)
	}
	return reconcile.Counts{Accepted: len(result.Added), Premature: result.Premature}, err
}

// spreadForAuthor spreads the records that the peer has signed itself. An author without pubsub, such as a laptop,
// hands its records to only a few peers.
func (e *exchange) spreadForAuthor(records []Record) {
	spread := 0
	for _, r := range records {
		if r.Author == e.peer && spread < maxSpreadForAuthor {
			e.service.Spread(r)
			spread++
		}
	}
}
