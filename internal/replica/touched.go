package replica

import (
	"context"
	"errors"
	"sync"

	"github.com/ferrymesh/ferry/internal/manifest"
)

// A copy is "touched" if its size is as recorded but its time is not. Only its hash can tell whether it has changed, so
// a touched copy is neither served nor marked as damaged until it has been hashed again.

// ErrTouched is returned for a touched copy that has yet to be hashed. [Reader.Rehash] does that.
var ErrTouched = errors.New("the file's time has changed, and it has not been hashed again yet")

const (
	// rehashBudget is how many bytes of touched files a Reader hashes by itself, which bounds the delay for its caller.
	rehashBudget = 64 << 20
	// seekCost is the least that one file is charged against rehashBudget, since opening a file takes time too.
	seekCost = 1 << 20
)

// Rehash hashes a touched copy, however large, so that it is either served again or marked as changed.
func (r *Reader) Rehash(ctx context.Context, item manifest.Item) error {
	c := r.store.newChecker(CheckOptions{Dataset: r.name})
	defer c.reader.Close()

	return errors.Join(c.checkItem(ctx, item), c.flush())
}

// rehashSoon hashes a touched copy at once if the reader's budget allows it, and reports whether it did. Otherwise it
// leaves the copy to [Store.Watch].
func (r *Reader) rehashSoon(held Copy) bool {
	cost := max(held.Size, seekCost)
	if r.rehashed+cost > rehashBudget {
		r.store.watch.rehashLater(r.name)
		return false
	}

	r.rehashed += cost
	return r.Rehash(context.Background(), held.Item) == nil // The budget bounds how long this takes.
}

// fileLocks has a lock for each file that is being hashed. A second goroutine waits for the lock, and can then use the
// first goroutine's result instead of hashing again.
type fileLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{} // A lock's channel is closed when the lock is released.
}

func newFileLocks() *fileLocks { return &fileLocks{held: map[string]chan struct{}{}} }

func (l *fileLocks) lock(ctx context.Context, key string) (unlock func(), _ error) {
	for {
		l.mu.Lock()
		released, taken := l.held[key]
		if !taken {
			released = make(chan struct{})
			l.held[key] = released
		}
		l.mu.Unlock()

		if !taken {
			return func() { l.unlock(key) }, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *fileLocks) unlock(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.held[key])
	delete(l.held, key)
}
