package hook

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// maxFilesPerRun is the most files in one input. An event with more files runs the hook several times.
	maxFilesPerRun = 1000
	// maxNoticesPerPass is the most notices that a queue loads into memory at a time.
	maxNoticesPerPass = 1000
	// maxRetryPause is the longest pause before a notice is tried again.
	maxRetryPause = 10 * time.Minute
	// idlePause is how long an empty queue sleeps. A new notice wakes the queue sooner.
	idlePause = 24 * time.Hour
)

// A queue delivers notices to one hook. Each hook has its own queue, so that a slow hook delays no other hook.
type queue struct {
	Config
	runner *Runner
	// key is the folder of this hook's rows in the notices table.
	key    string
	signal wake.Signal

	mu sync.Mutex
	// failures has the notices whose latest delivery failed, by the key of their row within the folder.
	failures map[string]failure
}

// A failure records why a notice could not be delivered, and when to try again.
type failure struct {
	err     error
	count   int // Failures in a row.
	retryAt time.Time
}

// newQueue derives a queue's key from the hook's event, filters and command. The hook's notices therefore survive any
// other edit of ferry.toml.
func newQueue(r *Runner, c Config) *queue {
	identity := fmt.Appendf(nil, "%q %q %q %q", c.On, c.Datasets, c.Files, c.Command)
	return &queue{
		Config:   c,
		runner:   r,
		key:      chunk.Sum(identity).String()[:16],
		signal:   wake.New(),
		failures: map[string]failure{},
	}
}

// anyFailure returns the error of one notice that could not be delivered, or nil.
func (q *queue) anyFailure() error {
	q.mu.Lock()
	defer q.mu.Unlock()

	for _, f := range q.failures {
		return f.err
	}
	return nil
}

// untilRetry returns how long a notice must still wait. The result is not positive if the notice is due.
func (q *queue) untilRetry(rowKey string) time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return time.Until(q.failures[rowKey].retryAt)
}

// deliverDue delivers the notices that are due, oldest first. It returns how long the queue may then sleep.
func (q *queue) deliverDue(ctx context.Context) time.Duration {
	var due []kv.Row[Notice]
	pause := idlePause
	for row, err := range notices.Scan(q.runner.DB, q.key) {
		if err != nil {
			return time.Minute
		}
		if left := q.untilRetry(row.Key); left > 0 {
			pause = min(pause, left)
			continue
		}

		due = append(due, row)
		if len(due) == maxNoticesPerPass {
			break
		}
	}
	if len(due) == 0 {
		return pause
	}

	for _, row := range due {
		err := q.deliver(ctx, row.Value)
		if ctx.Err() == nil {
			q.recordDelivery(row, err)
		}
	}
	return 0
}

// recordDelivery deletes a notice that has been delivered or is too old. It schedules a retry for any other notice.
func (q *queue) recordDelivery(row kv.Row[Notice], err error) {
	r := q.runner
	if err != nil {
		r.Log.Warn("a hook did not succeed", "command", q.Command[0], "dataset", row.Value.Facts.Dataset, "reason", err)
	}

	if err == nil || row.Value.tooOld() {
		// If the row cannot be deleted, the notice is retried like a failed delivery.
		err = r.DB.Update(func(tx *kv.Tx) error {
			notices.Delete(tx, q.key+"/"+row.Key)
			return nil
		})
	}

	q.mu.Lock()
	defer q.mu.Unlock()
	if err == nil {
		delete(q.failures, row.Key)
		return
	}
	count := q.failures[row.Key].count + 1
	q.failures[row.Key] = failure{err: err, count: count, retryAt: time.Now().Add(wake.Backoff(count, maxRetryPause))}
}

// deliver runs the hook for one notice. If the notice has no matching files, the hook runs once with an empty list,
// unless the hook has a glob for files.
func (q *queue) deliver(ctx context.Context, n Notice) error {
	r := q.runner
	name := n.Facts.Dataset
	n.Facts.Time = time.Unix(0, n.Queued).UTC()

	parts, err := q.partsOf(ctx, n)
	if err != nil {
		return err
	}

	var files []file
	ran := false
	for item, err := range r.Catalog.WithinAll(name, parts) {
		if err != nil {
			return err
		}
		isFile := item.Totals().Files > 0
		if !isFile || !q.fileFilter().Passes(item.Path) {
			continue
		}

		location, found := r.Location(name, item)
		if !found {
			location = ""
		}
		files = append(files, describeFile(item.Entry, location))

		if len(files) == maxFilesPerRun {
			if err := r.runHook(ctx, q.Config, n.Facts, files); err != nil {
				return err
			}
			files = nil
			ran = true
		}
	}

	if len(files) == 0 && (ran || q.Files != "") {
		return nil
	}
	return r.runHook(ctx, q.Config, n.Facts, files)
}

// partsOf returns the files that a notice is about.
func (q *queue) partsOf(ctx context.Context, n Notice) ([]catalogdb.Part, error) {
	if n.Publication == nil {
		return n.Parts, nil
	}

	// A site that may not read the list of files still runs its hook for the publication.
	parts, err := q.runner.Published(ctx, n.Facts.Dataset, *n.Publication)
	if err != nil && !errors.Is(err, errkind.ErrDenied) {
		return nil, fmt.Errorf("the %s hook waits for the list of files of %s: %w", q.On, n.Facts.Dataset, err)
	}
	return parts, nil
}
