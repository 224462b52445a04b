package jobs

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/query"
)

const maxSubscriptions = 10_000

var subscriptionTable = kv.Table[Subscription]("subscription")

// A Subscription keeps the datasets that match a pattern at this site, present and future.
type Subscription struct {
	Pattern catalog.Pattern `cbor:"1,keyasint"`
	// Include and Exclude are globs, and Where is a filter. A file must pass all that are given.
	Include  []string `cbor:"2,keyasint,omitempty"`
	Exclude  []string `cbor:"4,keyasint,omitempty"`
	Where    string   `cbor:"5,keyasint,omitempty"`
	Priority int      `cbor:"3,keyasint,omitempty"`
}

// Check checks the subscription's pattern, globs and filter.
func (s Subscription) Check() error {
	if _, err := catalog.ParsePattern(string(s.Pattern)); err != nil {
		return err
	}
	_, err := s.selection()
	return err
}

func (s Subscription) selection() (query.Selection, error) {
	return query.Select(glob.Filter{Include: s.Include, Exclude: s.Exclude}, s.Where)
}

// key returns the subscription's key in the database. It ends in a zero byte because a key may not end in a slash, as a
// pattern or a filter may.
func (s Subscription) key() string { return string(s.Pattern) + "\x00" + s.Where + "\x00" }

// matching returns the subscriptions whose pattern matches a dataset.
func matching(subscriptions []Subscription, name catalog.Name) (matches []Subscription) {
	for _, s := range subscriptions {
		if s.Pattern.Match(name) {
			matches = append(matches, s)
		}
	}
	return matches
}

// isSubscribed is called with the lock held.
func (s *Scheduler) isSubscribed(name catalog.Name) bool {
	return len(matching(s.subscriptions, name)) > 0
}

// IsSubscribed reports whether any subscription matches a dataset.
func (s *Scheduler) IsSubscribed(name catalog.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.isSubscribed(name)
}

// Subscriptions returns the site's subscriptions, sorted by pattern.
func (s *Scheduler) Subscriptions() []Subscription {
	s.mu.Lock()
	all := slices.Clone(s.subscriptions)
	s.mu.Unlock()

	slices.SortFunc(all, func(a, b Subscription) int { return cmp.Compare(a.Pattern, b.Pattern) })
	return all
}

// Subscribe stores a checked subscription, in place of any that has the same pattern and filter. Unless the node is
// transient, Subscribe also starts to fetch the datasets that match.
func (s *Scheduler) Subscribe(ctx context.Context, subscription Subscription) error {
	isReplaced := func(old Subscription) bool { return old.key() == subscription.key() }
	if _, err := s.changeSubscriptions(isReplaced, subscription); err != nil {
		return err
	}
	if s.Transient {
		return nil
	}
	return s.noticeEach(ctx, s.Catalog.Names(subscription.Pattern, nil), true)
}

// Unsubscribe removes the subscriptions that have exactly the given pattern and, unless where is empty, that filter.
func (s *Scheduler) Unsubscribe(pattern catalog.Pattern, where string) error {
	removed, err := s.changeSubscriptions(func(old Subscription) bool {
		return old.Pattern == pattern && (where == "" || old.Where == where)
	})
	if err == nil && removed == 0 {
		return errkind.NotFound("there is no such subscription to %s; `ferry status` lists them", pattern)
	}
	return err
}

// changeSubscriptions durably removes some subscriptions and adds others. It returns how many it has removed.
func (s *Scheduler) changeSubscriptions(remove func(Subscription) bool, added ...Subscription) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	var removed, kept []Subscription
	for _, old := range s.subscriptions {
		if remove(old) {
			removed = append(removed, old)
		} else {
			kept = append(kept, old)
		}
	}
	if len(kept)+len(added) > maxSubscriptions {
		return 0, errkind.Invalid("this site is at the limit of %d subscriptions", maxSubscriptions)
	}

	err := s.DB.Commit(func(tx *kv.Tx) error {
		for _, subscription := range removed {
			subscriptionTable.Delete(tx, subscription.key())
		}
		for _, subscription := range added {
			subscriptionTable.Put(tx, subscription.key(), subscription)
		}
		return nil
	})
	if !kv.Applied(err) {
		return 0, err
	}
	s.subscriptions = append(kept, added...)

	// A running pass may be fetching files that only a removed subscription asked for.
	for name := range s.tasks {
		if len(matching(removed, name)) == 0 {
			continue
		}
		s.dropSyncTasks(name)
		if !s.Transient {
			s.updateSyncTasks(name, false)
		}
	}
	return len(removed), err
}

// WaitSynced fetches what subscriptions and assignments want of the datasets that match a pattern. It returns when
// they are all here, or with an error when only stuck datasets are left. It calls report now and then for each of the
// first few datasets that are under way.
func (s *Scheduler) WaitSynced(ctx context.Context, pattern catalog.Pattern, report func(Progress)) error {
	if err := s.noticeEach(ctx, s.Catalog.Names(pattern, nil), s.Transient); err != nil {
		return err
	}

	matches := func(t *task) bool { return t.isSync() && pattern.Match(t.name) }
	var stuck []error
	err := s.waitUntil(ctx, func() bool {
		summary := s.summarise(matches, firstConcurrency)
		for _, progress := range summary.first {
			report(progress)
		}
		stuck = summary.stuck
		return summary.count == len(stuck)
	})
	if err != nil {
		return err
	}
	return errors.Join(stuck...)
}
