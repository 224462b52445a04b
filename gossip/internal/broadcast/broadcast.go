// Package broadcast sends new records to all peers at once, by libp2p's GossipSub. It is fast, but may drop anything.
//
// Each scope has a pubsub topic of its own. A common topic carries the records that have no scope, and the records of
// a scope that is so new that other peers may not have joined its topic yet.
package broadcast

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// queueLen is the length of pubsub's queues. The library's default of 32 drops much of a burst.
	queueLen = 256
	// newScopePeriod is how long a new scope's records travel on the common topic. Other peers learn from those
	// records that the scope exists, and join its own topic.
	newScopePeriod = 30 * time.Second
	// maxScopeTopics is how many scopes get a topic of their own. Pubsub greets a peer with all its
	// topics in one message, and the peer hangs up if that is over 512 KiB. With the longest names,
	// this many topics take about 140 KiB.
	maxScopeTopics = 1024
	// validators is how many records are checked at once. Up to queueLen more wait, and the rest are dropped.
	validators = 2
	// commonScope stands for the common topic where a scope is expected.
	commonScope = ""
)

// A Receiver is called with each record that arrives or is published here. It reports whether the record should be
// forwarded to other peers.
type Receiver func(from peer.ID, data []byte) (forward bool)

// Topics is one peer's pubsub, with the topics that it has joined.
type Topics struct {
	ctx    context.Context
	pubsub *pubsub.PubSub
	prefix string // of the topics' names
	log    *slog.Logger

	mu     sync.Mutex
	joined map[string]*topic // by scope
	// tooManyScopes is set once there are more than maxScopeTopics scopes. Peers may then have joined
	// different topics, so all records travel on the common topic.
	tooManyScopes bool
}

// A topic is a pubsub topic that has been joined, or is being joined.
type topic struct {
	since  time.Time
	ready  chan struct{} // closed when the attempt to join has ended
	handle *pubsub.Topic // nil if joining failed
}

// New starts pubsub on a host, until ctx ends. The network's name becomes part of each topic's name.
// Nothing is received until Join has been called.
func New(ctx context.Context, h host.Host, network string, receive Receiver, log *slog.Logger) (*Topics, error) {
	// Records are received inside the validator, so that pubsub forwards only those that were accepted.
	validate := func(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		if receive(from, m.GetData()) {
			return pubsub.ValidationAccept
		}
		return pubsub.ValidationIgnore
	}

	ps, err := pubsub.NewGossipSub(ctx, h,
		// Records are signed already, and are the same message whoever sends them.
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(messageID),
		pubsub.WithPeerOutboundQueueSize(queueLen),
		pubsub.WithValidateQueueSize(queueLen),
		// Only an inline validator runs on the workers. Any other kind gets a goroutine for each message.
		pubsub.WithValidateWorkers(validators),
		pubsub.WithDefaultValidator(validate, pubsub.WithValidatorInline(true)),
		pubsub.WithFloodPublish(true),
	)
	if err != nil {
		return nil, fmt.Errorf("start pubsub: %w", err)
	}
	return &Topics{ctx: ctx, pubsub: ps, prefix: "ferry/1/" + network + "/", log: log, joined: map[string]*topic{}}, nil
}

// messageID identifies a message by its content. All peers must compute it alike, whatever their release.
func messageID(m *pb.Message) string {
	sum := chunk.Sum(m.GetData())
	return string(sum[:20])
}

// Join starts to receive and forward a scope's records. The empty scope is the common topic, which must be
// joined first. Joining a scope again does nothing.
func (t *Topics) Join(scope string) { t.join(scope) }

// join returns the topic that carries a scope's records, and joins it if necessary.
func (t *Topics) join(scope string) *topic {
	t.mu.Lock()
	if t.joined[scope] == nil && len(t.joined) > maxScopeTopics {
		t.tooManyScopes = true
	}
	if t.tooManyScopes {
		scope = commonScope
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
		t.log.Warn("cannot join a scope's gossip topic", "scope", scope, "reason", err)
	}
	return joined
}

// Publish sends a record of a scope to the other peers. It does not wait for the record to arrive.
func (t *Topics) Publish(scope string, data []byte) {
	to := t.join(scope)
	if time.Since(to.since) < newScopePeriod {
		to = t.join(commonScope)
	}
	if to.handle == nil {
		return
	}

	if err := to.handle.Publish(t.ctx, data); err != nil {
		t.log.Debug("could not gossip a record", "reason", err)
	}
}
