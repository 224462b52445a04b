package hook

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// filesEach is the most in one run's input. More take several runs.
	filesEach = 1000
	// A hook that fails is run again at intervals of up to maxPause, until its event is as old as giveUp.
	maxPause, giveUp = 10 * time.Minute, 7 * 24 * time.Hour
)

// notices has a folder for each hook, and a row until it has run and succeeded.
var notices = kv.Table[Notice]("notice")

// A Notice is an event that hooks are to hear of.
type Notice struct {
	Event Event `cbor:"1,keyasint"`
	Facts Facts `cbor:"2,keyasint"`
	// The files are those of a Publication, or else the Parts.
	Publication *chunk.Hash      `cbor:"3,keyasint,omitempty"`
	Parts       []catalogdb.Part `cbor:"4,keyasint,omitempty"`
	Queued      int64            `cbor:"5,keyasint"` // Unix nanoseconds
}

// A queue is one hook's, so that a slow one holds up no other.
type queue struct {
	Config
	runner *Runner
	key    string
	bell   wake.Signal

	mu       sync.Mutex
	setbacks map[string]failure // by row
}

type failure struct {
	error
	failures int
	retry    time.Time
}

// newQueue keys a hook by what it hears of and runs, so that its notices outlast other edits of ferry.toml.
func newQueue(r *Runner, c Config) *queue {
	key := chunk.Sum(fmt.Appendf(nil, "%q %q %q %q", c.On, c.Datasets, c.Files, c.Command)).String()[:16]
	return &queue{Config: c, runner: r, key: key, bell: wake.New(), setbacks: map[string]failure{}}
}

// Enqueue stores a notice with whatever else a transaction does. [Runner.Wake] must follow.
func (r *Runner) Enqueue(tx *kv.Tx, n Notice) {
	r.mu.Lock()
	r.last = max(r.last+1, time.Now().UnixNano())
	n.Queued = r.last
	r.mu.Unlock()
	for _, q := range r.plan.Load().queues {
		if q.concerns(n.Event, n.Facts.Dataset) {
			notices.Put(tx, fmt.Sprintf("%s/%016x", q.key, n.Queued), n)
		}
	}
}

// Wake has the queues looked at.
func (r *Runner) Wake() {
	for _, q := range r.plan.Load().queues {
		q.bell.Notify()
	}
}

// Post stores a notice durably, if there is a hook on its event.
func (r *Runner) Post(n Notice) error {
	if !r.Has(n.Event) {
		return nil
	}
	defer r.Wake()
	return r.DB.Commit(func(tx *kv.Tx) error { r.Enqueue(tx, n); return nil })
}

// Alarms returns a failure of each hook that has one.
func (r *Runner) Alarms() map[string]error {
	alarms := map[string]error{}
	for _, q := range r.plan.Load().queues {
		q.mu.Lock()
		for _, s := range q.setbacks {
			alarms[q.key] = s.error
		}
		q.mu.Unlock()
	}
	return alarms
}

// Run works off the queues until ctx ends.
func (r *Runner) Run(ctx context.Context) {
	for ctx.Err() == nil {
		r.follow(ctx, r.plan.Load())
	}
}

// follow works off those of one plan, until that is replaced.
func (r *Runner) follow(ctx context.Context, p *hookSet) {
	var work sync.WaitGroup
	defer work.Wait()
	current, stop := context.WithCancel(ctx)
	defer stop()
	for _, q := range p.queues {
		work.Go(func() {
			for pause := time.Duration(0); q.bell.Wait(current, pause); {
				pause = q.pass(ctx)
			}
		})
	}
	_ = r.DB.Update(func(tx *kv.Tx) error { // the next start may do better
		for row, err := range notices.Scan(r.DB, "") {
			if err == nil && time.Since(time.Unix(0, row.Value.Queued)) > giveUp && !slices.ContainsFunc(p.queues, func(q *queue) bool { return strings.HasPrefix(row.Key, q.key) }) {
				notices.Delete(tx, row.Key)
			}
		}
		return nil
	})
	select {
	case <-p.replaced:
	case <-ctx.Done():
	}
}

// pass runs the hook for some notices that are due, and returns how long the next pass can wait.
func (q *queue) pass(ctx context.Context) (pause time.Duration) {
	var due []kv.Row[Notice]
	pause = 24 * time.Hour
	for row, err := range notices.Scan(q.runner.DB, q.key) {
		q.mu.Lock()
		left := time.Until(q.setbacks[row.Key].retry)
		q.mu.Unlock()
		if err != nil {
			return time.Minute
		} else if left > 0 {
			pause = min(pause, left)
		} else if due, pause = append(due, row), 0; len(due) == 1000 {
			break
		}
	}
	for _, row := range due {
		if err := q.deliver(ctx, row.Value); ctx.Err() == nil {
			q.conclude(row, err)
		}
	}
	return pause
}

func (q *queue) conclude(row kv.Row[Notice], err error) {
	r := q.runner
	if err != nil {
		r.Log.Warn("a hook has not run", "command", q.Command[0], "dataset", row.Value.Facts.Dataset, "reason", err)
	}
	if err == nil || time.Since(time.Unix(0, row.Value.Queued)) > giveUp {
		err = r.DB.Update(func(tx *kv.Tx) error { notices.Delete(tx, q.key+"/"+row.Key); return nil })
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	failures := q.setbacks[row.Key].failures + 1
	delete(q.setbacks, row.Key)
	if err != nil {
		q.setbacks[row.Key] = failure{err, failures, time.Now().Add(wake.Backoff(failures, maxPause))}
	}
}

// deliver runs the hook, unless it is for files of which the notice has none.
func (q *queue) deliver(ctx context.Context, n Notice) (err error) {
	r, name := q.runner, n.Facts.Dataset
	n.Facts.Time = time.Unix(0, n.Queued).UTC()
	if n.Publication != nil {
		// A site that may not read the files still hears of the publication.
		if n.Parts, err = r.Published(ctx, name, *n.Publication); err != nil && !errors.Is(err, errkind.ErrDenied) {
			return fmt.Errorf("the %s hook waits for the list of files of %s: %w", q.On, name, err)
		}
	}
	var files []file
	ran := q.Files != ""
	for item, err := range r.Catalog.WithinAll(name, n.Parts) {
		if err == nil && item.Totals().Files > 0 && q.filter().Passes(item.Path) {
			location, there := r.Location(name, item)
			if !there {
				location = ""
			}
			files = append(files, describe(item.Entry, location))
			if len(files) == filesEach {
				err, files, ran = r.run(ctx, q.Config, n.Facts, files), nil, true
			}
		}
		if err != nil {
			return err
		}
	}
	if ran && len(files) == 0 {
		return nil
	}
	return r.run(ctx, q.Config, n.Facts, files)
}
