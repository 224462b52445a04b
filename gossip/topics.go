package gossip

import (
	"context"
	"fmt"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// queueLen replaces pubsub's queues of 32, which drop much of a burst.
	queueLen = 256
	// settling is how long a scope's records travel on the common topic, while sites learn from
	// them that the scope exists and join its own.
	settling = 30 * time.Second
	// maxScopeTopics is how many scopes get a topic of their own. Pubsub greets a peer with all its
	// topics in one message, and the peer hangs up if that is over 512 KiB. With the longest names,
	// these take about 140 KiB.
	maxScopeTopics = 1024
	// validators is how many records are checked at once. Up to queueLen more wait, and the rest
	// are left to reconciliation.
	validators = 2
)

// topics is the node's pubsub: a topic for each scope, and a common one for all else.
type topics struct {
	service *Service
	ctx     context.Context
	pubsub  *pubsub.PubSub
	prefix  string

	mu     sync.Mutex
	joined map[string]*topic // by scope
	// crowded is set once there are more scopes than may have topics. Sites may then have joined
	// different ones, so all records travel on the common topic.
	crowded bool
}

type topic struct {
	since  time.Time
	ready  chan struct{}
	handle *pubsub.Topic // nil if joining failed
}

func newTopics(ctx context.Context, s *Service, mesh peer.ID) (_ *topics, err error) {
	t := &topics{service: s, ctx: ctx, prefix: "ferry/1/" + mesh.String() + "/", joined: map[string]*topic{}}
	t.pubsub, err = pubsub.NewGossipSub(ctx, s.host,
		// Records are signed already, and are the same message whoever sends them.
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign), pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pb.Message) string { sum := chunk.Sum(m.GetData()); return string(sum[:20]) }),
		pubsub.WithPeerOutboundQueueSize(queueLen), pubsub.WithValidateQueueSize(queueLen),
		// Only an inline validator runs on the workers. Any other gets a goroutine for each message.
		pubsub.WithValidateWorkers(validators), pubsub.WithDefaultValidator(t.validate, pubsub.WithValidatorInline(true)),
		pubsub.WithFloodPublish(true))
	if err != nil {
		return nil, fmt.Errorf("start pubsub: %w", err)
	}
	for _, scope := range append([]string{""}, s.records.Scopes()...) {
		t.join(scope)
	}
	return t, nil
}

// validate is also where records are taken in, so that only accepted ones are forwarded.
func (t *topics) validate(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
	s := t.service
	r, err := record.Parse(m.GetData())
	if err != nil {
		return pubsub.ValidationReject
	}
	fresh, premature, err := s.ledger.Accept([]record.Record{r})
	t.note(fresh)
	if err != nil {
		s.log.Warn("cannot store a record", "reason", err)
	} else if premature > 0 {
		s.schedule(from)
	}
	if !s.records.Has(r.Position()) {
		return pubsub.ValidationIgnore
	}
	return pubsub.ValidationAccept
}

// note joins the topics of any new scopes.
func (t *topics) note(records []record.Record) {
	for _, r := range records {
		t.join(r.Scope)
	}
}

// join returns the topic for a scope's records, and joins it if need be.
func (t *topics) join(scope string) *topic {
	t.mu.Lock()
	if t.joined[scope] == nil && len(t.joined) > maxScopeTopics {
		t.crowded = true
	}
	if t.crowded {
		scope = ""
	}
	joined, known := t.joined[scope]
	if !known {
		joined = &topic{since: time.Now(), ready: make(chan struct{})}
		t.joined[scope] = joined
	}
	t.mu.Unlock()
	if known {
		<-joined.ready
		return joined
	}
	defer close(joined.ready)
	handle, err := t.pubsub.Join(t.prefix + scope)
	if err == nil {
		joined.handle = handle
		_, err = handle.Relay()
	}
	if err != nil && t.ctx.Err() == nil {
		t.service.log.Warn("cannot follow a scope's gossip", "scope", scope, "reason", err)
	}
	return joined
}

func (t *topics) publish(r record.Record) {
	to := t.join(r.Scope)
	if time.Since(to.since) < settling {
		to = t.join("")
	}
	if to.handle == nil {
		return
	}
	if err := to.handle.Publish(t.ctx, r.Raw); err != nil {
		t.service.log.Debug("could not gossip a record", "reason", err)
	}
}
