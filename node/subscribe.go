package node

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
)

const maxSubscriptions = 10_000

// A Subscription keeps the datasets that match it at this site, present and future.
type Subscription struct {
	Pattern catalog.Pattern `cbor:"1,keyasint" json:"pattern"`
	// Include and Exclude are globs, and Where is a filter. A file must pass all that are given.
	Include []string `cbor:"2,keyasint,omitempty" json:"include,omitempty"`
	Exclude []string `cbor:"4,keyasint,omitempty" json:"exclude,omitempty"`
	Where   string   `cbor:"5,keyasint,omitempty" json:"where,omitempty"`
	// Priority orders waiting work, the highest first.
	Priority int `cbor:"3,keyasint,omitempty" json:"priority"`
}

func subscriptionsTo(subscriptions []Subscription, name catalog.Name) (matching []Subscription) {
	for _, s := range subscriptions {
		if s.Pattern.Match(name) {
			matching = append(matching, s)
		}
	}
	return matching
}

// A pattern or a filter may end in a slash, and a key may not.
func subscriptionKey(s Subscription) string {
	return string(s.Pattern) + "\x00" + s.Where + "\x00"
}

// Subscribe keeps the files that match at this site, present and future. It replaces any subscription with
// the same pattern and filter. A transient node acts on it only during [Node.WaitSubscribed].
func (n *Node) Subscribe(ctx context.Context, s Subscription) error {
	ctx, leave := n.enter(ctx)
	defer leave()
	_, patternErr := catalog.ParsePattern(string(s.Pattern))
	_, err := selectionOf(s)
	if err = cmp.Or(patternErr, err, n.mayHold(s.Priority)); err != nil {
		return err
	}
	r := n.reconciler
	_, err = r.amendSubscriptions(func(old Subscription) bool { return old.Pattern == s.Pattern && old.Where == s.Where }, s)
	if err != nil || r.transient {
		return err
	}
	return r.markAll(ctx, s.Pattern, true)
}

// Unsubscribe ends the subscriptions with exactly this pattern, or only the one that also has this filter
// unless that is empty. What has arrived stays.
func (n *Node) Unsubscribe(ctx context.Context, pattern catalog.Pattern, where string) error {
	_, leave := n.enter(ctx)
	defer leave()
	ended, err := n.reconciler.amendSubscriptions(func(s Subscription) bool { return s.Pattern == pattern && cmp.Or(where, s.Where) == s.Where })
	if err == nil && ended == 0 {
		err = errkind.NotFound("there is no such subscription to %s; `ferry status` lists them", pattern)
	}
	return err
}

// amendSubscriptions ends some subscriptions, adds others, and returns how many it has ended.
func (r *reconciler) amendSubscriptions(ends func(Subscription) bool, added ...Subscription) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ended := slices.DeleteFunc(slices.Clone(r.subscriptions), func(s Subscription) bool { return !ends(s) })
	amended := append(slices.DeleteFunc(slices.Clone(r.subscriptions), ends), added...)
	if len(amended) > maxSubscriptions {
		return 0, errkind.Invalid("this site is at the limit of %d subscriptions", maxSubscriptions)
	}
	err := r.db.Commit(func(tx *kv.Tx) error {
		for _, s := range ended {
			subscriptionRows.Delete(tx, subscriptionKey(s))
		}
		for _, s := range added {
			subscriptionRows.Put(tx, subscriptionKey(s), s)
		}
		return nil
	})
	if !kv.Applied(err) {
		return 0, err
	}
	r.subscriptions = amended
	for name, tasks := range r.tasks {
		if len(subscriptionsTo(ended, name)) == 0 {
			continue
		}
		for _, t := range slices.Clone(tasks) {
			if t.job == "" {
				r.drop(t)
			}
		}
		if !r.transient {
			r.markStanding(name, false)
		}
	}
	return len(ended), err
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
	if err := r.markAll(ctx, pattern, r.transient); err != nil {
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
	return len(subscriptionsTo(r.subscriptions, name)) > 0
}
