package quota

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
)

// A copy that could not be evicted is left alone for a time that doubles from the first of these to the second.
const firstPin, longestPin = 15 * time.Second, time.Hour

type evictionFailure struct {
	until    time.Time
	failures int
	reason   error
}

// spare returns the stocks that may be worth trying to evict.
func (b *Manager) spare() ([]replica.DiskUsage, error) {
	stocks, err := kv.Collect(b.Copies.Usages())
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, s := range stocks {
		stocks[i].Used = max(s.Used, b.used[s.Dataset].at.UnixMilli())
	}
	return slices.DeleteFunc(stocks, func(s replica.DiskUsage) bool {
		return s.Replica+s.Partial == 0 || time.Now().Before(b.pins[s.Dataset].until)
	}), err
}

// makeRoom evicts until a group has room for so many bytes. Unless any room will do, it stops as soon as it is
// clear that there will not be enough. It returns the reason why something could not go.
func (b *Manager) makeRoom(ctx context.Context, group string, bytes int64, anyRoom bool) error {
	b.Shed()
	spare, err := b.spare()
	for quota := b.Settings().Quota; err == nil && ctx.Err() == nil; {
		var used decide.Usage
		if used, err = b.Usage(); err != nil {
			break
		}
		victims := quota.Evictions(used, group, bytes, spare)
		for _, s := range spare {
			used[s.Dataset.Scope()] -= s.Replica + s.Partial
		}
		if site, own := quota.Room(used, group); len(victims) == 0 || min(site, own) < bytes && !anyRoom {
			return b.pinned()
		}
		name := victims[0].Dataset
		spare = slices.DeleteFunc(spare, func(s replica.DiskUsage) bool { return s.Dataset == name })
		if reason := b.Evict(ctx, name); ctx.Err() == nil {
			b.pin(name, reason)
		}
	}
	return err
}

func (b *Manager) pin(name catalog.Name, reason error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if reason == nil {
		delete(b.pins, name)
		return
	}
	failures := b.pins[name].failures
	b.pins[name] = evictionFailure{time.Now().Add(min(firstPin<<min(failures, 10), longestPin)), failures + 1, reason}
}

func (b *Manager) pinned() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(b.pins)) {
		if p := b.pins[name]; time.Now().Before(p.until) {
			return fmt.Errorf("%s cannot be evicted: %w", name, p.reason)
		}
	}
	return nil
}

// Reconsider is told that a dataset may have become fit to evict, or that any may if the name is empty.
func (b *Manager) Reconsider(name catalog.Name) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.pins, name)
	if name == "" {
		clear(b.pins)
	}
}

// Trim evicts what a quota that has been lowered has no room for, and says so if too much is left.
func (b *Manager) Trim(ctx context.Context) error {
	if b.Excess() == nil {
		return nil
	}
	select {
	case b.evicting <- struct{}{}:
		defer func() { <-b.evicting }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for _, group := range append(slices.Sorted(maps.Keys(b.Settings().Quota.Groups)), "") {
		_ = b.makeRoom(ctx, group, 0, true) // what is left says enough
	}
	return b.Excess()
}

// Excess returns an error while the site has more than a quota allows.
func (b *Manager) Excess() error {
	quota := b.Settings().Quota
	if quota.Unbounded() {
		return nil
	}
	used, err := b.Copies.UsageByScope()
	for _, group := range append(slices.Sorted(maps.Keys(quota.Groups)), "") {
		if site, own := quota.Room(used, group); own < 0 || site < 0 && group == "" {
			return cmp.Or(err, fmt.Errorf("%s has more than its quota of %s, and the rest is needed or the last copy",
				cmp.Or(group, "the site"), units.Size(cmp.Or(quota.Groups[group], quota.Site))))
		}
	}
	return err
}
