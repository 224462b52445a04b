package node

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/policy"
)

const maxSubscriptions = 10_000

// A pattern may end in a slash, and a key may not.
func subscriptionKey(pattern catalog.Pattern) string { return string(pattern) + "\x00" }

// Subscribe keeps the datasets that match at this site, present and future. It replaces any
// subscription with the same pattern. A transient node acts on it only during [Node.WaitSubscribed].
func (n *Node) Subscribe(ctx context.Context, s policy.Subscription) error {
	_, leave := n.enter(ctx)
	defer leave()
	_, err := catalog.ParsePattern(string(s.Pattern))
	if err = cmp.Or(err, glob.Filter{Include: s.Include}.Check(), n.mayHold(s.Priority)); err != nil {
		return err
	}
	r := n.reconciler
	err = r.amendSubscriptions(s.Pattern, func(tx *kv.Tx, others []policy.Subscription, _ bool) ([]policy.Subscription, error) {
		if len(others) >= maxSubscriptions {
			return nil, fault.Invalid("this site is at the limit of %d subscriptions", maxSubscriptions)
		}
		subscriptionRows.Put(tx, subscriptionKey(s.Pattern), s)
		return append(others, s), nil
	})
	if err != nil || r.transient {
		return err
	}
	return r.markAll(s.Pattern, true)
}

// Unsubscribe ends the subscription with exactly this pattern. What has arrived stays.
func (n *Node) Unsubscribe(ctx context.Context, pattern catalog.Pattern) error {
	_, leave := n.enter(ctx)
	defer leave()
	return n.reconciler.amendSubscriptions(pattern, func(tx *kv.Tx, others []policy.Subscription, found bool) ([]policy.Subscription, error) {
		if !found {
			return nil, fault.NotFound("there is no subscription to %s; `ferry status` lists them", pattern)
		}
		subscriptionRows.Delete(tx, subscriptionKey(pattern))
		return others, nil
	})
}

func (r *reconciler) amendSubscriptions(pattern catalog.Pattern, amend func(tx *kv.Tx, others []policy.Subscription, found bool) ([]policy.Subscription, error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	amended := slices.DeleteFunc(slices.Clone(r.subscriptions), func(s policy.Subscription) bool { return s.Pattern == pattern })
	err := r.db.Commit(func(tx *kv.Tx) (err error) {
		amended, err = amend(tx, amended, len(amended) < len(r.subscriptions))
		return err
	})
	if err != nil {
		return err
	}
	r.subscriptions = amended
	for name := range r.tasks {
		if _, wanted := policy.Want(r.subscriptions, name); !wanted {
			r.drop(r.task(name, ""))
		}
	}
	return nil
}

// WaitSubscribed returns once the subscribed datasets that match a pattern are here, or with an
// error once only stuck ones are left. If progress is not nil, it is called now and then for each
// that is under way.
func (n *Node) WaitSubscribed(ctx context.Context, pattern catalog.Pattern, progress func(Progress)) error {
	ctx, leave := n.enter(ctx)
	defer leave()
	r := n.reconciler
	if _, err := n.learnPattern(ctx, pattern); err != nil {
		return err
	}
	if err := r.markAll(pattern, r.transient); err != nil {
		return err
	}
	var failed error
	interrupted := r.await(ctx, func() bool {
		described, open, stuck := r.progress(func(t *task) bool { return t.job == "" && pattern.Match(t.name) }, firstWidth)
		for i := 0; progress != nil && i < len(described); i++ {
			progress(described[i])
		}
		failed = errors.Join(stuck...)
		return open == len(stuck)
	})
	return cmp.Or(interrupted, failed)
}

func (r *reconciler) subscribes(name catalog.Name) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, wanted := policy.Want(r.subscriptions, name)
	return wanted
}
