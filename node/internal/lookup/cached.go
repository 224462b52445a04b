package lookup

import (
	"context"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
)

const (
	// maxAge is how long a node that follows no gossip trusts the records that it has of a dataset.
	maxAge = 5 * time.Second
	// maxAgeIfMissing is how long any node trusts its records when they lack a path that a caller has asked for.
	maxAgeIfMissing = time.Second
	// maxThrottled is how many datasets a syncThrottle remembers.
	maxThrottled = 4096
)

// Cached looks up a dataset for a caller that asks many times a second, as the gateway and the mount do. It checks the
// caller's right to read on every call, but asks other sites only now and then. It also completes the dataset's list of
// files. A caller that did not find a path in that list sets pathMissing, to have other sites asked sooner.
func (s *Service) Cached(ctx context.Context, name catalog.Name, pathMissing bool) (catalog.Dataset, error) {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return catalog.Dataset{}, errkind.NotFound("%v", err)
	}

	if s.isStale(name, pathMissing) {
		if err := s.Peers.IgnoreUnreachable(s.sync(ctx, name)); err != nil {
			return catalog.Dataset{}, err
		}
	}
	if !s.Catalog.Has(name) {
		return catalog.Dataset{}, errkind.NotFound("there is no dataset %s", name)
	}
	if err := s.Access.MayServe(ctx, name); err != nil {
		return catalog.Dataset{}, err
	}

	if err := s.Resolve(ctx, name); err != nil {
		return catalog.Dataset{}, err
	}
	dataset, err := s.Catalog.Dataset(name)
	if err == nil && dataset.Withdrawn {
		return dataset, errkind.NotFound("%s has been withdrawn", name)
	}
	return dataset, err
}

// isStale reports whether other sites should be asked about a dataset now.
func (s *Service) isStale(name catalog.Name, pathMissing bool) bool {
	if !s.Catalog.Has(name) {
		return true
	}
	if pathMissing && s.throttle.allow(name, maxAgeIfMissing) {
		return true
	}
	return !s.FollowsGossip && s.throttle.allow(name, maxAge)
}

// A syncThrottle limits how often each dataset is synced. Its zero value is ready for use.
type syncThrottle struct {
	mu       sync.Mutex
	lastSync map[catalog.Name]time.Time
}

// allow reports whether a dataset's last sync is at least interval ago. If so, it records a sync at the present time.
func (t *syncThrottle) allow(name catalog.Name, interval time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.lastSync[name]) < interval {
		return false
	}

	if t.lastSync == nil || len(t.lastSync) > maxThrottled {
		t.lastSync = map[catalog.Name]time.Time{}
	}
	t.lastSync[name] = time.Now()
	return true
}
