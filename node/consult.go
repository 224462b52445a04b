package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// A command catches up with so many sites, and dials so many at once to find them.
	consulted, dialsAtOnce, maxDialsAtOnce = 3, 8, 256
	// Once one site has answered, the others get a moment to add what it lacked; longer if what is
	// sought is still missing.
	briefGrace, longGrace = 150 * time.Millisecond, 2 * time.Second
	// reachTimeout is how long a command looks for any site at all.
	reachTimeout = 12 * time.Second
)

// An unreachableError means that no other site could be asked.
type unreachableError struct{ cause error }

func (e *unreachableError) Error() string {
	return "no other site can be reached (" + e.cause.Error() + ")"
}

// refresh catches up on topics, or on everything if none is given. Being cut off is only worth a
// warning, since what is stored here may do; being refused is an error.
func (k *neighbours) refresh(ctx context.Context, topics ...record.Topic) error {
	return k.tolerate(k.consult(ctx, func() bool { return true }, topics...))
}

func (k *neighbours) tolerate(err error) error {
	if !errors.As(err, new(*unreachableError)) {
		return err
	}
	if k.transient {
		k.warnOnce(err.Error() + "; going by what is stored here")
	}
	return nil
}

// tell spreads a record of this node's, and waits until a few sites have it, if any can be reached.
func (k *neighbours) tell(ctx context.Context, r record.Record) {
	k.gossip.Spread(r)
	if err := k.consult(ctx, func() bool { return true }, r.Topic); err != nil {
		if k.transient {
			k.log.Warn("no other site has been told yet; `ferry serve` will do so", "reason", err)
		} else {
			k.log.Info("no other site has confirmed a record yet", "reason", err)
		}
	}
}

// consult reconciles topics, and the members, with a few sites. It is content with the first
// answers if found then holds.
func (k *neighbours) consult(parent context.Context, found func() bool, topics ...record.Topic) error {
	sites, others := k.split()
	sites = sites[:min(len(sites), consulted)]
	if k.transient || len(sites) == 0 {
		sites = append(sites, k.footholds.first(others)...)
	}
	if len(topics) > 0 && !slices.Contains(topics, record.Members) {
		topics = append([]record.Topic{record.Members}, topics...)
	}
	c := &consultation{neighbours: k, topics: topics, outcomes: make(chan error, len(sites)), seats: make(chan struct{}, consulted)}
	ctx, cancel := context.WithCancel(parent)
	defer c.asking.Wait()
	defer func() { k.footholds.note(k.connected()) }()
	defer cancel()

	var failure error
	var grace <-chan time.Time
	answers, width, giveUp := 0, dialsAtOnce, time.Now().Add(reachTimeout)
	widen := time.NewTicker(time.Second) // firewalls swallow dials
	defer widen.Stop()
	for open := 0; answers < consulted; {
		for ; open < width && len(sites) > 0 && time.Now().Before(giveUp); open, sites = open+1, sites[1:] {
			c.ask(ctx, sites[0])
		}
		if open == 0 {
			break
		}
		select {
		case err := <-c.outcomes:
			open--
			if err != nil {
				if !errors.Is(failure, errkind.ErrDenied) {
					failure = err
				}
			} else if answers++; found() {
				grace = time.After(briefGrace)
			} else if grace == nil {
				grace = time.After(longGrace)
			}
		case <-widen.C:
			if answers == 0 {
				width = min(2*width, maxDialsAtOnce)
			}
		case <-grace:
			return nil
		}
	}
	switch {
	case parent.Err() != nil:
		return context.Cause(parent)
	case answers > 0 || failure == nil:
		return nil
	case errors.Is(failure, errkind.ErrDenied), disk.IsFull(failure):
		return failure
	default:
		return &unreachableError{failure}
	}
}

type consultation struct {
	*neighbours
	topics   []record.Topic
	outcomes chan error
	seats    chan struct{}
	asking   sync.WaitGroup
}

func (c *consultation) ask(ctx context.Context, id peer.ID) {
	c.asking.Go(func() {
		start, err := time.Now(), c.catchUp(ctx, id)
		// A transient node has nothing else to go by.
		for c.transient && ctx.Err() == nil && c.host.Overloaded(id, err) && time.Since(start) < p2p.OverloadTimeout {
			err = c.catchUp(ctx, id)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", c.ledger.Name(id), err)
		}
		c.outcomes <- err
	})
}

func (c *consultation) catchUp(ctx context.Context, id peer.ID) error {
	patience := reachTimeout
	if !c.transient { // it is redialling anyway, and is probably up to date
		patience = longGrace
	}
	dialling, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := c.host.Reach(dialling, id); err != nil {
		return err
	}
	c.seats <- struct{}{}
	defer func() { <-c.seats }()
	return c.gossip.CatchUp(ctx, id, c.topics...)
}
