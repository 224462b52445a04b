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
	// maxResults is the most comparisons that a site caches.
	maxResults = 1 << 17
	// maxRunning is the most comparisons that a site runs at once.
	maxRunning = 64
	// answerWait is how long a question waits for a running comparison. After that, the answer is the previous result,
	// or pending if there is none.
	answerWait = 3 * time.Second
	// resultTTL is how long a cached result is used. Results expire because mounts change.
	resultTTL = time.Hour
	// pendingTTL is how long a cached pending result is used.
	pendingTTL = 5 * time.Second
	// markerTimeout is how long an archive may take to store a marker. The archive may have to mount a tape.
	markerTimeout = time.Hour
)

// A Question asks a site whether its copy is the same physical copy as another site's.
type Question struct {
	Other peer.ID `cbor:"1,keyasint"`
	// Dataset is empty for a question about the two sites' archives.
	Dataset catalog.Name `cbor:"2,keyasint,omitempty"`
	// OtherStorage is the ID of the other site's storage. It is part of the cache key, so that a change of storage
	// causes a new comparison.
	OtherStorage uint64 `cbor:"3,keyasint,omitempty"`
}

// A comparisonKey identifies a cached comparison: the question, and the ID of this site's storage at the time.
type comparisonKey struct {
	Question
	ownStorage uint64
}

// A result is a cached comparison. Its age is counted from at.
type result struct {
	decide.Comparison
	at time.Time
}

// fresh reports whether the result has not expired yet.
func (r result) fresh() bool {
	if r.Relation == decide.Pending {
		return time.Since(r.at) < pendingTTL
	}
	return time.Since(r.at) < resultTTL
}

// pending returns a comparison that has no answer yet, with the reason cut to 200 characters.
func pending(obstacle error) decide.Comparison {
	return decide.Comparison{Relation: decide.Pending, Obstacle: fmt.Sprintf("%.200v", obstacle)}
}

// Compare asks a site, which may be this site, to compare its copy with that of q.Other. Any failure gives a pending
// result that includes the reason.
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

// answerCompare serves compareProtocol. It answers any member, since any member may ask for the state of a rule.
func (s *Service) answerCompare(_ peer.ID, q Question) (decide.Comparison, error) {
	return s.compare(q), nil
}

// compare answers a question from the cache. If there is no fresh result, it starts a comparison and waits up to
// answerWait for it.
func (s *Service) compare(q Question) decide.Comparison {
	if q.Other == s.Host.ID() || !s.Mesh.Serves(q.Other) {
		return pending(errors.New("one of the two sites does not serve the other"))
	}
	key := comparisonKey{Question: q}
	if q.Dataset != "" {
		if !s.Copies.HasHeld(q.Dataset) {
			return pending(errors.New("one of the two sites has no files of the dataset"))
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

	// If the comparison is still running, this is the previous result, or else the zero value, which is pending.
	known, _ := s.results.Get(key)
	return known.Comparison
}

// start starts a comparison unless it is already running, and returns a channel that is closed when it ends. If the
// service is closed or too busy, nothing is started and the channel is already closed.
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

// remember caches a result. A pending result does not replace an earlier definite result; the earlier result is instead
// kept for one more minute.
func (s *Service) remember(key comparisonKey, now decide.Comparison) {
	before, found := s.results.Get(key)
	if found && before.Relation != decide.Pending && now.Relation == decide.Pending {
		s.results.Add(key, result{before.Comparison, time.Now().Add(time.Minute - resultTTL)})
		return
	}
	s.results.Add(key, result{now, time.Now()})
}

// run makes one comparison, without using the cache.
func (s *Service) run(q Question) decide.Comparison {
	if q.Dataset == "" {
		return s.compareArchives(q.Other)
	}

	overlaps, failures := s.Probe(s.ctx, q.Dataset, nil, []peer.ID{q.Other})
	for _, err := range failures {
		return pending(err) // One failure is enough to explain the result.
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

// A markerRequest asks a site to store its marker in its archive. The site skips that if both archives have IDs, since
// the IDs already answer the question.
type markerRequest struct {
	ArchiveID string `cbor:"1,keyasint,omitempty"`
}

// A markerReply has the ID of the replying site's archive, and says whether that site's marker has been stored, or why
// storing it failed.
type markerReply struct {
	ArchiveID string `cbor:"1,keyasint,omitempty"`
	Stored    bool   `cbor:"2,keyasint,omitempty"`
	Failure   string `cbor:"3,keyasint,omitempty"`
}

// answerMarker serves markerProtocol.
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

// compareArchives finds out whether this site and another use the same archive. It compares their IDs if both have one.
// Otherwise the other site stores its marker, and this site looks for that marker in its own archive.
func (s *Service) compareArchives(other peer.ID) decide.Comparison {
	stream, err := s.Mesh.Open(s.ctx, other, markerProtocol)
	if err != nil {
		return pending(err)
	}
	stream.Timeout = markerTimeout
	reply, err := p2p.Ask[markerReply](stream, markerRequest{s.Archive.ID()})
	if err != nil {
		return pending(err)
	}

	if relation := decide.CompareArchives(s.Archive.ID(), reply.ArchiveID); relation != decide.Pending {
		return decide.Comparison{Relation: relation}
	}
	if reply.Failure != "" {
		const advice = "give both archives an id in ferry.toml, because storing a marker failed"
		return pending(fmt.Errorf("%s: %s", advice, reply.Failure))
	}
	if !reply.Stored {
		return pending(errors.New("one of the archives has not stored its site's marker yet"))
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
