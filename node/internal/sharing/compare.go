package sharing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// A site remembers so many comparisons, and runs so many at once.
	maxResults, maxRunning = 1 << 17, 64
	// answerWait is how long an answer waits for a comparison that is running. After that it is pending.
	answerWait = 3 * time.Second
	// A result is used for resultLife, since mounts change. A pending result is used for pendingLife.
	resultLife, pendingLife = time.Hour, 5 * time.Second
	// markerPatience is how long an archive may take to store a marker. It may have to mount a tape.
	markerPatience = time.Hour
)

// A Question asks how a site's copy relates to another site's.
type Question struct {
	Other peer.ID `cbor:"1,keyasint"`
	// Dataset is empty for a question about the two sites' archives.
	Dataset catalog.Name `cbor:"2,keyasint,omitempty"`
	// OtherStorage is the ID of the other site's storage. When it changes, an earlier answer no longer holds.
	OtherStorage uint64 `cbor:"3,keyasint,omitempty"`
}

type comparisonKey struct {
	Question
	ownStorage uint64
}

type result struct {
	decide.Comparison
	at time.Time
}

func (r result) fresh() bool {
	if r.Relation == decide.Pending {
		return time.Since(r.at) < pendingLife
	}
	return time.Since(r.at) < resultLife
}

func pending(obstacle error) decide.Comparison {
	return decide.Comparison{Relation: decide.Pending, Obstacle: fmt.Sprintf("%.200v", obstacle)}
}

// Compare puts a question to a site, which may be this one.
func (s *Service) Compare(ctx context.Context, site peer.ID, q Question) decide.Comparison {
	if site == s.Host.ID() {
		return s.compare(q)
	}

	stream, err := s.Mesh.Open(ctx, site, compareProtocol)
	if err != nil {
		return pending(err)
	}
	answer, err := p2p.Ask[decide.Comparison](stream, q)
	if err == nil && answer.Relation > decide.Unknowable {
		err = wire.ErrMalformed
	}
	if err != nil {
		return pending(err)
	}
	answer.Obstacle = fmt.Sprintf("%.200s", answer.Obstacle)
	return answer
}

// answerCompare answers any member, since any may ask how a rule stands.
func (s *Service) answerCompare(_ peer.ID, q Question) (decide.Comparison, error) {
	return s.compare(q), nil
}

func (s *Service) compare(q Question) decide.Comparison {
	if q.Other == s.Host.ID() || !s.Mesh.Serves(q.Other) {
		return pending(errors.New("one of them does nothing for the other"))
	}
	key := comparisonKey{Question: q}
	if q.Dataset != "" {
		if !s.Copies.HasHeld(q.Dataset) {
			return pending(errors.New("one of them has none of it"))
		}
		key.ownStorage = s.Copies.Storage(q.Dataset).ID
	}

	if known, found := s.results.Get(key); found && known.fresh() {
		return known.Comparison
	}
	select {
	case <-s.start(key):
	case <-time.After(answerWait):
	}
	// While a comparison is repeated, its earlier result stands.
	known, _ := s.results.Get(key)
	return known.Comparison
}

// start runs a comparison unless it is running already, and returns a channel that is closed at its end.
func (s *Service) start(key comparisonKey) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()

	if done, found := s.running[key]; found {
		return done
	}
	done := make(chan struct{})
	if s.ctx.Err() != nil || len(s.running) >= maxRunning {
		close(done)
		return done
	}

	s.running[key] = done
	s.work.Go(func() {
		s.remember(key, s.run(key.Question))

		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.running, key)
		close(done)
	})
	return done
}

// remember stores a result. A failure to find out does not replace what was found out before.
func (s *Service) remember(key comparisonKey, now decide.Comparison) {
	before, found := s.results.Get(key)
	if found && before.Relation != decide.Pending && now.Relation == decide.Pending {
		s.results.Add(key, result{before.Comparison, time.Now().Add(time.Minute - resultLife)})
		return
	}
	s.results.Add(key, result{now, time.Now()})
}

func (s *Service) run(q Question) decide.Comparison {
	if q.Dataset == "" {
		return s.compareArchives(q.Other)
	}

	overlaps, failures := s.Probe(s.ctx, q.Dataset, nil, []peer.ID{q.Other})
	for _, err := range failures {
		return pending(err)
	}
	switch {
	case len(overlaps) == 0:
		return decide.Comparison{Relation: decide.Apart}
	case len(overlaps[0].Same) > 0:
		return decide.Comparison{Relation: decide.Same}
	default:
		return decide.Comparison{Relation: decide.Unknowable}
	}
}

// A markerRequest has a site store its marker in its archive, unless both archives have IDs.
type markerRequest struct {
	ArchiveID string `cbor:"1,keyasint,omitempty"`
}

type markerReply struct {
	ArchiveID string `cbor:"1,keyasint,omitempty"`
	Stored    bool   `cbor:"2,keyasint,omitempty"`
	Failure   string `cbor:"3,keyasint,omitempty"`
}

func (s *Service) answerMarker(from peer.ID, request markerRequest) (markerReply, error) {
	if !s.Mesh.Serves(from) || !s.enter() {
		return markerReply{}, errors.New("the request for a marker is refused")
	}
	defer s.work.Done()

	reply := markerReply{ArchiveID: s.Archive.ID()}
	if decide.CompareArchives(request.ArchiveID, reply.ArchiveID) != decide.Pending {
		return reply, nil
	}
	stored, err := s.Archive.Mark(s.ctx)
	if err != nil {
		reply.Failure = err.Error()
	}
	reply.Stored = stored
	return reply, nil
}

func (s *Service) compareArchives(other peer.ID) decide.Comparison {
	stream, err := s.Mesh.Open(s.ctx, other, markerProtocol)
	if err != nil {
		return pending(err)
	}
	stream.Timeout = markerPatience
	reply, err := p2p.Ask[markerReply](stream, markerRequest{s.Archive.ID()})
	if err != nil {
		return pending(err)
	}

	if relation := decide.CompareArchives(s.Archive.ID(), reply.ArchiveID); relation != decide.Pending {
		return decide.Comparison{Relation: relation}
	}
	if reply.Failure != "" {
		return pending(fmt.Errorf("give both archives an id in ferry.toml, since a marker fails: %s", reply.Failure))
	}
	if !reply.Stored {
		return pending(errors.New("an archive has yet to store its site's marker"))
	}

	seen, err := s.Archive.SeesMark(s.ctx, other)
	switch {
	case err != nil:
		return pending(err)
	case seen:
		return decide.Comparison{Relation: decide.Same}
	default:
		return decide.Comparison{Relation: decide.Apart}
	}
}
