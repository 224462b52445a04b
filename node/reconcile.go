package node

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

var subscriptionRows = kv.Table[Subscription]("subscription")

// A reconciler makes the holdings match what rules, subscriptions and jobs want.
//
// Only those wishes are stored. Events just mark a dataset as worth a look, and starting marks
// them all, so a lost event or a crash costs time and never work.
type reconciler struct {
	db            *kv.DB
	catalog       *catalogdb.Catalog
	copies        *replica.Store
	book          *jobstore.Store
	site          *Node
	log           *slog.Logger
	transient     bool
	bell          wake.Signal
	deciding      chan struct{} // held from changing a stored job until its task agrees
	mu            sync.Mutex
	subscriptions []Subscription
	tasks         map[catalog.Name][]*task
	byJob         map[string]*task // those of jobs, until they are dropped
	ready         queue
	resting       map[*task]bool
	running       map[catalog.Name]*task // a folder has one writer
	gets          map[*transfer.Tracker]catalog.Name
	width         width
	passed        chan struct{} // closed and replaced when a pass ends
}

// A task is one wish that may not be met yet: a job, or what stands for a dataset at one priority.
type task struct {
	name     catalog.Name
	job      string // empty for a standing task
	group    string
	priority int
	accepted time.Time
	queued   time.Time // when it last became ready
	audit    bool
	again    bool // something changed while it ran
	dropped  bool

	tracker       *transfer.Tracker
	cancel        context.CancelFunc // set while it runs
	started       time.Time
	interruptions int
	starved       bool // it waited so long that nothing now pushes it aside

	setback
	failures     int
	failingSince time.Time // zero unless its latest passes were all stuck, and got nowhere
	retry        time.Time
	paced        bool // its attempts are limited or spaced by hand, and so are not hurried
}

// A setback is why a pass fell short.
type setback struct {
	trouble error
	fault   transfer.Fault
	stuck   bool // it takes a person to mend it
	noRoom  bool // a quota keeps it out
	inLine  bool // it only waits in a link's queue, or for the archive
}

func newReconciler(n *Node) (r *reconciler, err error) {
	r = &reconciler{
		site: n, db: n.db, catalog: n.catalog, copies: n.copies, log: n.options.Logger, transient: n.options.Transient,
		bell: wake.New(), deciding: make(chan struct{}, 1), passed: make(chan struct{}), width: width{now: firstWidth},
		tasks: map[catalog.Name][]*task{}, byJob: map[string]*task{}, ready: newQueue(), resting: map[*task]bool{}, running: map[catalog.Name]*task{},
		gets: map[*transfer.Tracker]catalog.Name{},
	}
	if r.subscriptions, err = subscriptionRows.All(n.db, ""); err != nil {
		return nil, err
	}
	r.book, err = jobstore.Open(n.db)
	return r, err
}

// resume takes up the jobs.
func (r *reconciler) resume() error {
	r.deciding <- struct{}{}
	defer func() { <-r.deciding }()
	for job, err := range r.book.Unfinished() {
		if err != nil {
			return err
		}
		r.mu.Lock()
		if job.State == jobstore.Wanted && r.byJob[job.ID] == nil {
			r.markJob(job, false)
		}
		r.mu.Unlock()
	}
	return nil
}

// markAll looks at the datasets that match, or all that are wanted if the pattern is empty.
func (r *reconciler) markAll(ctx context.Context, pattern catalog.Pattern, audit bool) error {
	r.mu.Lock()
	names := r.catalog.Names(cmp.Or(pattern, "*"), nil)
	if pattern == "" && len(r.subscriptions) == 0 && r.site.rules.Empty() {
		names = r.copies.HeldNames()
	}
	r.mu.Unlock()
	for name, err := range names {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		r.mu.Lock()
		if r.catalog.Has(name) {
			r.markStanding(name, audit)
		}
		r.mu.Unlock()
	}
	return nil
}

// notice is told that a dataset or this site's holdings of it have changed.
func (r *reconciler) notice(name catalog.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.transient || r.hasStanding(name) {
		r.markStanding(name, false)
	}
	for _, t := range r.tasks[name] {
		if t.job != "" && r.resting[t] && !t.paced {
			r.mark(t, false)
		}
	}
}

// hurry is told that a member has connected or a link has opened, which some task may be waiting for.
func (r *reconciler) hurry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	soon := time.Now().Add(time.Second)
	for t := range r.resting {
		if !t.stuck && !t.noRoom && (!t.paced || t.inLine) && t.retry.After(soon) {
			t.retry = soon
		}
	}
	r.bell.Notify()
}

func (r *reconciler) run(ctx context.Context) {
	var passes sync.WaitGroup
	defer passes.Wait()
	var expired time.Time
	for pause := time.Duration(0); r.bell.Wait(ctx, pause); {
		sweepEvery := max(min(cmp.Or(r.book.Settings().KeepAside, time.Hour), time.Hour), time.Second)
		if !r.transient && time.Since(expired) >= sweepEvery {
			expired = time.Now()
			r.expire(ctx)
		}
		r.mu.Lock()
		pause = sweepEvery
		for t := range r.resting {
			if left := time.Until(t.retry); left <= 0 {
				r.enqueue(t)
			} else {
				pause = min(pause, left)
			}
		}
		for t := r.next(); t != nil; t = r.next() {
			passes.Go(r.start(ctx, t))
		}
		if len(r.ready.lines) > 0 {
			r.width.review(time.Now(), r.site.links.All().In.Load().Moved)
			pause = min(pause, widthEpoch/2)
		}
		r.mu.Unlock()
	}
}

// expire clears out what has been kept for long enough.
func (r *reconciler) expire(ctx context.Context) {
	err := r.book.Expire()
	if keep := r.book.Settings().KeepAside; keep > 0 && err == nil {
		_, err = r.site.deletion.Purge(ctx, deletion.PurgeRequest{Pattern: "*", Before: time.Now().Add(-keep)})
	}
	if err != nil && ctx.Err() == nil {
		r.log.Warn("cannot clear out old jobs, or files that were set aside", "reason", err)
	}
}

// The rest is called with the lock held.

func (r *reconciler) hasStanding(name catalog.Name) bool {
	return slices.ContainsFunc(r.tasks[name], func(t *task) bool { return t.job == "" && !t.dropped })
}

func (r *reconciler) markJob(job jobstore.Job, audit bool) {
	if t := r.byJob[job.ID]; t != nil {
		r.mark(t, audit)
		return
	}
	r.add(&task{
		name: job.Dataset, job: job.ID, group: job.Group, priority: job.Priority, accepted: time.UnixMilli(job.Created), audit: audit,
		failures: job.Attempts,
	})
}

func (r *reconciler) add(t *task) {
	t.tracker, r.tasks[t.name] = new(transfer.Tracker), append(r.tasks[t.name], t)
	if t.job != "" {
		r.byJob[t.job] = t
	}
	r.enqueue(t)
}

func (r *reconciler) mark(t *task, audit bool) {
	t.audit, t.stuck = t.audit || audit, false
	if t.cancel != nil {
		t.again = true
	} else if r.resting[t] {
		r.enqueue(t)
	}
}

func (r *reconciler) enqueue(t *task) {
	delete(r.resting, t)
	t.queued = time.Now()
	r.ready.add(t)
	r.bell.Notify()
}

// drop ends a task, if it is not nil.
func (r *reconciler) drop(t *task) {
	if t == nil {
		return
	}
	if !t.dropped {
		delete(r.byJob, t.job)
	}
	t.dropped = true
	if t.cancel != nil {
		t.cancel() // the end of its pass does the rest
		return
	}
	r.tasks[t.name] = slices.DeleteFunc(r.tasks[t.name], func(other *task) bool { return other == t })
	if len(r.tasks[t.name]) == 0 {
		delete(r.tasks, t.name)
	}
	delete(r.resting, t)
	r.ready.remove(t)
	r.wake()
}

// wake tells those who wait for a job or a subscription to look again.
func (r *reconciler) wake() {
	close(r.passed)
	r.passed = make(chan struct{})
}
