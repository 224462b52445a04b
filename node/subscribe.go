package node

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node/internal/jobs"
)

// A Subscription keeps the datasets that match a pattern at this site, present and future.
type Subscription struct {
	Pattern catalog.Pattern `json:"pattern"`
	// Include and Exclude are globs, and Where is a filter. A file must pass all that are given.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	Where   string   `json:"where,omitempty"`
	// Priority orders waiting work, the highest first.
	Priority int `json:"priority"`
}

// Subscribe keeps the files that match at this site, present and future. The subscription replaces any that has the
// same pattern and filter. A transient node fetches the files only during [Node.WaitSubscribed].
func (n *Node) Subscribe(ctx context.Context, s Subscription) error {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	subscription := jobs.Subscription(s)
	if err := subscription.Check(); err != nil {
		return err
	}
	if err := n.access.MayHold(); err != nil {
		return err
	}
	if err := decide.CheckPriority(s.Priority); err != nil {
		return err
	}
	return n.scheduler.Subscribe(ctx, subscription)
}

// Unsubscribe ends the subscriptions that have exactly this pattern. If where is not empty, it ends only the
// subscription that also has that filter. The files that have arrived stay.
func (n *Node) Unsubscribe(ctx context.Context, pattern catalog.Pattern, where string) error {
	_, leave := n.life.Enter(ctx)
	defer leave()
	return n.scheduler.Unsubscribe(pattern, where)
}

// WaitSubscribed returns once the subscribed datasets that match a pattern are here. It returns an error once only
// stuck datasets are left. If progress is not nil, WaitSubscribed calls it now and then for each dataset that is under
// way.
func (n *Node) WaitSubscribed(ctx context.Context, pattern catalog.Pattern, progress func(Progress)) error {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if _, err := n.lookup.SyncPattern(ctx, pattern); err != nil {
		return err
	}
	return n.scheduler.WaitSynced(ctx, pattern, forwardProgress(progress))
}
