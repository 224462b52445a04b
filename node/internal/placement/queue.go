package placement

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
)

// A workItem says why a dataset is queued for evaluation.
type workItem struct {
	// due is when a delayed item becomes ready.
	due time.Time
	// tries counts the evaluations in a row that asked for a follow-up.
	tries int
	// reminded is set if another site has said that this site has a share to take up.
	reminded bool
	// filesOnly is set if only the dataset's files have changed, and not its rules or the sites.
	filesOnly bool
}

// A workQueue holds the datasets that are waiting for evaluation. It is safe for concurrent use.
type workQueue struct {
	signal wake.Signal // Notified when an item or a pattern is ready.

	mu       sync.Mutex
	patterns map[catalog.Pattern]bool // Patterns that have yet to be expanded into ready items.
	ready    map[catalog.Name]workItem
	delayed  map[catalog.Name]workItem
}

func newWorkQueue() *workQueue {
	return &workQueue{
		signal:   wake.New(),
		patterns: map[catalog.Pattern]bool{},
		ready:    map[catalog.Name]workItem{},
		delayed:  map[catalog.Name]workItem{},
	}
}

// add makes a dataset ready. If the dataset is ready already, the two items are merged.
func (q *workQueue) add(name catalog.Name, item workItem) {
	q.mu.Lock()
	defer q.mu.Unlock()

	if old, queued := q.ready[name]; queued {
		item.tries = max(item.tries, old.tries)
		item.reminded = item.reminded || old.reminded
		item.filesOnly = item.filesOnly && old.filesOnly
	}
	q.ready[name] = item
	q.signal.Notify()
}

// addAfter makes a dataset ready after a delay. If the dataset is delayed already, the earlier time applies.
func (q *workQueue) addAfter(name catalog.Name, tries int, delay time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()

	if old, queued := q.delayed[name]; queued {
		tries = max(tries, old.tries)
		delay = min(delay, time.Until(old.due))
	}
	q.delayed[name] = workItem{due: time.Now().Add(delay), tries: tries}
}

func (q *workQueue) addPattern(pattern catalog.Pattern) {
	q.mu.Lock()
	defer q.mu.Unlock()

	q.patterns[pattern] = true
	q.signal.Notify()
}

func (q *workQueue) takePatterns() []catalog.Pattern {
	q.mu.Lock()
	defer q.mu.Unlock()

	patterns := slices.Collect(maps.Keys(q.patterns))
	clear(q.patterns)
	return patterns
}

// takeBatch removes and returns up to batchLen ready items. It also returns how long the caller may wait before it
// calls again.
func (q *workQueue) takeBatch() (batch map[catalog.Name]workItem, pause time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()

	if len(q.ready) < batchLen {
		pause = q.promoteDue()
	}
	if len(q.ready) == 0 {
		return nil, pause
	}

	batch = map[catalog.Name]workItem{}
	for name, item := range q.ready {
		if len(batch) == batchLen {
			break
		}
		batch[name] = item
		delete(q.ready, name)
	}
	return batch, 0
}

// promoteDue makes the delayed items that are due ready, and returns the time until the next item is due. The caller
// holds the lock.
func (q *workQueue) promoteDue() time.Duration {
	pause := idlePause
	for name, item := range q.delayed {
		if left := time.Until(item.due); left > 0 {
			pause = min(pause, left)
			continue
		}
		item.reminded = q.ready[name].reminded
		q.ready[name] = item
		delete(q.delayed, name)
	}
	return pause
}
