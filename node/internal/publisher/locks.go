package publisher

import (
	"context"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
)

// DatasetLocks has one lock for each dataset. Its zero value is ready for use.
type DatasetLocks struct {
	mu sync.Mutex
	// held has, for each locked dataset, a channel that is closed when the dataset is unlocked.
	held map[catalog.Name]chan struct{}
}

// Lock waits for a dataset's lock, or until ctx ends.
func (l *DatasetLocks) Lock(ctx context.Context, name catalog.Name) (unlock func(), _ error) {
	for {
		unlock, released := l.acquire(name)
		if unlock != nil {
			return unlock, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// TryLock takes a dataset's lock if that is free.
func (l *DatasetLocks) TryLock(name catalog.Name) (unlock func(), locked bool) {
	unlock, _ = l.acquire(name)
	return unlock, unlock != nil
}

// acquire takes a free lock. If the lock is held, acquire returns a channel that is closed on its release.
func (l *DatasetLocks) acquire(name catalog.Name) (unlock func(), released <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if released, isHeld := l.held[name]; isHeld {
		return nil, released
	}

	if l.held == nil {
		l.held = map[catalog.Name]chan struct{}{}
	}
	done := make(chan struct{})
	l.held[name] = done
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.held, name)
		close(done)
	}, nil
}
