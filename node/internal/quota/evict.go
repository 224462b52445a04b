package quota

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
)

// After a failed eviction, a dataset is left alone for a time that doubles with each failure, between these limits.
const (
	minEvictionPause = 15 * time.Second
	maxEvictionPause = time.Hour
)

// An evictionFailure records why a dataset could not be evicted, and when to try again.
type evictionFailure struct {
	reason  error
	count   int // Failures in a row.
	retryAt time.Time
}

// lastRead says when a dataset was last read, and when that time was last written to the database.
type lastRead struct {
	at    time.Time
	saved time.Time
}

// RecordRead records that a dataset has been read, which makes it the last choice for eviction. The time is written to
// the database at most once a minute.
func (m *Manager) RecordRead(name catalog.Name) {
	now := time.Now()

	m.mu.Lock()
	read := m.reads[name]
	read.at = now
	save := now.Sub(read.saved) > time.Minute
	if save {
		read.saved = now
	}
	m.reads[name] = read
	m.mu.Unlock()

	if save {
		_ = m.Copies.NoteUse(name, now) // A failure affects only the order of evictions.
	}
}

// evictableBytes returns the most that evicting a dataset can free. Eviction does not touch files that are set aside.
func evictableBytes(usage replica.DiskUsage) int64 { return usage.Replica + usage.Partial }

// evictionCandidates returns the datasets that have bytes to free, and whose eviction has not failed recently.
func (m *Manager) evictionCandidates() ([]replica.DiskUsage, error) {
	usages, err := kv.Collect(m.Copies.Usages())

	m.mu.Lock()
	defer m.mu.Unlock()
	var candidates []replica.DiskUsage
	for _, usage := range usages {
		if evictableBytes(usage) == 0 || time.Now().Before(m.evictionFailures[usage.Dataset].retryAt) {
			continue
		}
		usage.Used = max(usage.Used, m.reads[usage.Dataset].at.UnixMilli())
		candidates = append(candidates, usage)
	}
	return candidates, err
}

func (m *Manager) lockEviction(ctx context.Context) (unlock func(), _ error) {
	select {
	case m.evictLock <- struct{}{}:
		return func() { <-m.evictLock }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// makeRoom evicts datasets until a group has room for the given bytes. Unless allowPartial is set, it stops as soon as
// evicting all the remaining candidates would not be enough. The caller holds evictLock.
//
// The result does not say whether there is room now. It is a reason why some dataset could not be evicted, or nil.
func (m *Manager) makeRoom(ctx context.Context, group string, bytes int64, allowPartial bool) error {
	m.FreeBorrowed()
	candidates, err := m.evictionCandidates()
	if err != nil {
		return err
	}

	quota := m.Settings().Quota
	for ctx.Err() == nil {
		used, err := m.Usage()
		if err != nil {
			return err
		}
		victims := quota.Evictions(used, group, bytes, candidates)
		hopeless := !allowPartial && roomWithout(candidates, quota, used, group) < bytes
		if len(victims) == 0 || hopeless {
			return m.recentFailure()
		}

		name := victims[0].Dataset
		candidates = slices.DeleteFunc(candidates, func(c replica.DiskUsage) bool { return c.Dataset == name })
		err = m.Evict(ctx, name)
		if ctx.Err() == nil {
			m.recordEviction(name, err)
		}
	}
	return nil
}

// roomWithout returns the room that a group would have if all the candidates were evicted.
func roomWithout(candidates []replica.DiskUsage, quota decide.Quota, used decide.Usage, group string) int64 {
	used = maps.Clone(used)
	for _, c := range candidates {
		used[c.Dataset.Scope()] -= evictableBytes(c)
	}
	siteRoom, groupRoom := quota.Room(used, group)
	return min(siteRoom, groupRoom)
}

// recordEviction notes the result of an attempt to evict a dataset.
func (m *Manager) recordEviction(name catalog.Name, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()

	if err == nil {
		delete(m.evictionFailures, name)
		return
	}
	earlier := m.evictionFailures[name].count
	pause := min(minEvictionPause<<min(earlier, 10), maxEvictionPause)
	m.evictionFailures[name] = evictionFailure{reason: err, count: earlier + 1, retryAt: time.Now().Add(pause)}
}

// recentFailure returns the reason for one recently failed eviction, or nil.
func (m *Manager) recentFailure() error {
	m.mu.Lock()
	defer m.mu.Unlock()

	for _, name := range slices.Sorted(maps.Keys(m.evictionFailures)) {
		if failure := m.evictionFailures[name]; time.Now().Before(failure.retryAt) {
			return fmt.Errorf("%s cannot be evicted: %w", name, failure.reason)
		}
	}
	return nil
}

// Reconsider forgets that a dataset could not be evicted, so that the next shortage tries again at once. An empty name
// means every dataset. Call it when a dataset may have stopped being needed.
func (m *Manager) Reconsider(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()

	if name == "" {
		clear(m.evictionFailures)
	} else {
		delete(m.evictionFailures, name)
	}
}

// Trim evicts copies until the site is within its quotas again, as is needed after a quota has been lowered. It
// returns an error if too much remains.
func (m *Manager) Trim(ctx context.Context) error {
	if m.Excess() == nil {
		return nil
	}

	unlock, err := m.lockEviction(ctx)
	if err != nil {
		return err
	}
	defer unlock()

	// The errors are ignored, because Excess reports whether enough was evicted.
	for _, group := range slices.Sorted(maps.Keys(m.Settings().Quota.Groups)) {
		_ = m.makeRoom(ctx, group, 0, true)
	}
	_ = m.makeRoom(ctx, "", 0, true) // No group has this name, so only the site's quota applies.
	return m.Excess()
}
