package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/policy"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// maxPulls is how many datasets are replicated at once.
	maxPulls = 4
	// A failed pass is repeated after a growing pause, which is shorter if a holder may come back.
	maxRetry, maxRetryStuck = time.Minute, 5 * time.Minute
)

var subscriptionRows = kv.Table[policy.Subscription]("subscription")

// A reconciler makes the holdings match what subscriptions and jobs want.
//
// Only those wishes are stored. Events just mark a dataset as worth a look, and starting marks
// them all, so a lost event or a crash costs time and never work.
type reconciler struct {
	db        *kv.DB
	catalog   *catalog.Catalog
	engine    *transfer.Engine
	log       *slog.Logger
	transient bool
	bell      bell.Bell

	mu            sync.Mutex
	subscriptions []policy.Subscription
	jobs          map[catalog.Name][]jobRow // the open ones
	tasks         map[catalog.Name]*task
	ready         []*task // the next to run is last, once sorted
	sorted        bool
	resting       map[*task]bool
	running       int
	expired       time.Time     // when old jobs were last cleared out
	passed        chan struct{} // closed and replaced when a pass ends
}

// A task is a dataset whose holdings may differ from what is wanted.
type task struct {
	name     catalog.Name
	priority int
	since    time.Time
	audit    bool
	again    bool // something changed while it ran

	tracker *transfer.Tracker
	cancel  context.CancelFunc // set while it runs

	failures int
	retry    time.Time
	trouble  error // why the last pass fell short
	stuck    bool  // and it takes a person to mend that
}

func newReconciler(db *kv.DB, c *catalog.Catalog, o Options) (r *reconciler, err error) {
	r = &reconciler{
		db: db, catalog: c, log: o.Logger, transient: o.Transient, bell: bell.New(), passed: make(chan struct{}),
		jobs: map[catalog.Name][]jobRow{}, tasks: map[catalog.Name]*task{}, resting: map[*task]bool{},
	}
	if r.subscriptions, err = subscriptionRows.All(db, ""); err != nil {
		return nil, err
	}
	open, err := openJobs.All(db, "")
	for _, job := range open {
		r.jobs[job.Dataset] = append(r.jobs[job.Dataset], job)
	}
	return r, err
}

// resume looks at everything that is wanted.
func (r *reconciler) resume() error {
	r.mu.Lock()
	for name := range r.jobs {
		r.mark(name, false)
	}
	subscribed := len(r.subscriptions) > 0
	r.mu.Unlock()
	if !subscribed {
		return nil
	}
	return r.markAll("*", false)
}

func (r *reconciler) markAll(pattern catalog.Pattern, audit bool) error {
	for dataset, err := range r.catalog.Datasets(pattern) {
		if err != nil {
			return err
		}
		r.mu.Lock()
		r.mark(dataset.Name, audit)
		r.mu.Unlock()
	}
	return nil
}

// notice is told that a dataset or this site's holdings of it have changed.
func (r *reconciler) notice(name catalog.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.transient || r.tasks[name] != nil {
		r.mark(name, false)
	}
}

// hurry is told that a member has connected, who may be the holder that some task waits for.
func (r *reconciler) hurry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	soon := time.Now().Add(time.Second)
	for t := range r.resting {
		if !t.stuck && t.retry.After(soon) {
			t.retry = soon
			r.bell.Ring()
		}
	}
}

// want is called with the lock held, as are mark, enqueue, start and forget.
func (r *reconciler) want(name catalog.Name) (policy.Subscription, bool) {
	wishes := slices.Clip(r.subscriptions)
	for _, job := range r.jobs[name] {
		wishes = append(wishes, policy.Subscription{Pattern: catalog.Pattern(name), Priority: job.Priority})
	}
	return policy.Want(wishes, name)
}

func (r *reconciler) mark(name catalog.Name, audit bool) {
	want, wanted := r.want(name)
	t, known := r.tasks[name]
	if !wanted {
		if known {
			r.forget(t)
		}
		return
	}
	if !known {
		t = &task{name: name, since: time.Now(), tracker: new(transfer.Tracker)}
		r.tasks[name] = t
	}
	t.audit, t.priority, t.stuck, r.sorted = t.audit || audit, want.Priority, false, false
	if t.cancel != nil {
		t.again = true
	} else if !known || r.resting[t] {
		r.enqueue(t)
	}
}

func (r *reconciler) enqueue(t *task) {
	delete(r.resting, t)
	r.ready, r.sorted = append(r.ready, t), false
	r.bell.Ring()
}

func (r *reconciler) forget(t *task) {
	if t.cancel != nil {
		t.cancel() // the end of its pass does the rest
		return
	}
	delete(r.tasks, t.name)
	delete(r.resting, t)
	r.ready = slices.DeleteFunc(r.ready, func(other *task) bool { return other == t })
	r.wake()
}

// wake tells those who wait for a job or a subscription to look again.
func (r *reconciler) wake() {
	close(r.passed)
	r.passed = make(chan struct{})
}

func (r *reconciler) run(ctx context.Context) {
	var passes sync.WaitGroup
	defer passes.Wait()
	for pause := time.Duration(0); r.bell.Wait(ctx, pause); {
		r.mu.Lock()
		pause = time.Hour
		for t := range r.resting {
			if left := time.Until(t.retry); left <= 0 {
				r.enqueue(t)
			} else {
				pause = min(pause, left)
			}
		}
		if !r.sorted && r.running < maxPulls {
			slices.SortFunc(r.ready, func(a, b *task) int { return cmp.Or(cmp.Compare(a.priority, b.priority), b.since.Compare(a.since)) })
			r.sorted = true
		}
		for ; r.running < maxPulls && len(r.ready) > 0; r.ready = r.ready[:len(r.ready)-1] {
			passes.Go(r.start(ctx, r.ready[len(r.ready)-1]))
		}
		r.mu.Unlock()
	}
}

// start returns one pass over a task.
func (r *reconciler) start(ctx context.Context, t *task) func() {
	want, _ := r.want(t.name)
	request := transfer.Request{Dataset: t.name, Filter: glob.Filter{Include: want.Include}, Audit: t.audit}
	jobs, tracker := slices.Clone(r.jobs[t.name]), new(transfer.Tracker)
	ctx, cancel := context.WithCancel(ctx)
	t.tracker, t.cancel, t.again = tracker, cancel, false
	r.running++
	return func() {
		defer cancel()
		err := r.engine.Copy(ctx, request, tracker)
		progress := tracker.Progress()
		stuck := err != nil && !errors.Is(err, transfer.ErrNoHolder)
		for _, problem := range progress.Problems {
			stuck = stuck || !errors.Is(problem.Err, transfer.ErrNoHolder)
		}
		if err == nil && len(progress.Problems) > 0 {
			err = summarise(progress)
		}
		if err == nil {
			err = r.closeJobs(jobs, JobDone, progress)
			stuck = err != nil
		}
		r.finish(t, err, stuck, ctx.Err() != nil)
	}
}

func (r *reconciler) finish(t *task, err error, stuck, cancelled bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.bell.Ring()
	defer r.wake()
	r.running--
	t.cancel = nil
	progress := t.tracker.Progress()
	if err == nil && progress.Fetched > 0 {
		r.log.Info("replicated", "dataset", t.name, "files", progress.Files, "fetched_bytes", progress.Fetched)
	}
	_, wanted := r.want(t.name)
	switch {
	case !wanted, err == nil && !t.again:
		delete(r.tasks, t.name)
	case t.again || cancelled:
		t.trouble, t.since = nil, time.Now()
		r.enqueue(t)
	default:
		if t.trouble == nil || t.trouble.Error() != err.Error() {
			r.log.Info("cannot finish a replica yet", "dataset", t.name, "reason", err)
		}
		limit := maxRetry
		if stuck {
			limit = maxRetryStuck
		}
		if t.failures++; progress.Fetched > 0 && !stuck {
			t.failures = 1
		}
		t.trouble, t.stuck, t.retry, r.resting[t] = err, stuck, time.Now().Add(bell.Backoff(t.failures, limit)), true
	}
}
