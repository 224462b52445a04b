// Package jobs fetches the datasets that a site wants, and decides in which order.
//
// Three things make a site want a dataset. A job is a request for one replica, which ends when the replica is complete.
// A subscription and an assignment (the site's share of a rule) last, and also cover files that are published later.
//
// The [Scheduler] keeps a task for each want that may not be met yet: one task for each open job, and one sync task for
// each dataset and priority that subscriptions or assignments ask for. A task waits in a queue, and then runs a pass:
// one attempt to fetch what is missing. If the pass fails, the task backs off and is queued again.
//
// Only the wants are stored. Tasks live in memory: an event merely makes the scheduler look at a dataset, and at
// start-up it looks at all of them. So a crash or a lost event costs time, and never loses work.
//
// The [Service] answers requests about jobs, from this site's user and from other members, and sends such requests to
// other sites.
package jobs

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/transfer"
)

// A Fetcher brings files to this site. [transfer.Engine] is the real one.
type Fetcher interface {
	Copy(ctx context.Context, request transfer.Request, tracker *transfer.Tracker) error
	UpToDate(name catalog.Name, sync transfer.Sync) bool
}

// A Site tells a Scheduler about the rest of its node. The scheduler may hold its lock when it calls a method, so no
// method may call back into the scheduler.
type Site interface {
	// HasRules reports whether the mesh has any rule.
	HasRules() bool
	// Assignments returns this site's shares of the rules for a dataset.
	Assignments(catalog.Name) []placement.Assignment
	// IsOnTape reports whether this site's archive has a file.
	IsOnTape(catalog.Name, *manifest.Entry) bool
	// MayFetch reports whether this site may read a dataset, and is taking in data at all.
	MayFetch(catalog.Name) bool
	// DefaultGroup returns the group whose share of the links a sync task uses.
	DefaultGroup(catalog.Name) string
	// BytesReceived returns how many bytes of files the site has received since it started.
	BytesReceived() int64
}

// Listeners are told what a Scheduler has done. All must be set.
type Listeners struct {
	// Failed is called when a task first fails, and again when a job fails for good. It is called before the failure
	// is stored.
	Failed func(FailureNotice)
	// JobEnded is called when a job has been stored as done, failed or cancelled.
	JobEnded func(jobstore.Job)
	// SyncPassEnded is called, with the scheduler's lock held, at the end of each uninterrupted pass of a sync task.
	SyncPassEnded func(name catalog.Name, stuck bool)
	// AsidesExpired is called now and then, to delete the files that were set aside before the given time.
	AsidesExpired func(ctx context.Context, before time.Time) error
}

// SchedulerOptions are the parts of a node that a Scheduler works with.
type SchedulerOptions struct {
	DB        *kv.DB
	Store     *jobstore.Store
	Catalog   *catalogdb.Catalog
	Copies    *replica.Store
	Fetcher   Fetcher
	Site      Site
	Listeners Listeners
	// Transient is set for a node that runs for one command. Such a node works only on what a caller is waiting for.
	Transient bool
	Log       *slog.Logger
}

// A Scheduler runs the tasks of one site. It is safe for concurrent use.
type Scheduler struct {
	SchedulerOptions
	// wakeUp makes Run look for tasks to start.
	wakeUp wake.Signal
	// jobLock is held from a change of a stored job until the job's task has been changed to match.
	jobLock chan struct{}

	mu            sync.Mutex
	subscriptions []Subscription
	tasks         map[catalog.Name][]*task
	jobTasks      map[string]*task // by the job's ID; a task leaves as soon as it is dropped
	// Each task is in one of the next three. A dataset has one running task at most, so that its folder has one writer.
	queue      queue
	backingOff map[*task]bool
	running    map[catalog.Name]*task
	// plainCopies has the running calls of `ferry get`, which are not tasks, so that `ferry why` can explain them.
	plainCopies map[*transfer.Tracker]catalog.Name
	concurrency concurrency
	// changed is closed and replaced whenever a pass ends or a task is removed.
	changed chan struct{}
}

// NewScheduler loads the site's subscriptions. The scheduler has no tasks until [Scheduler.ResumeJobs] and
// [Scheduler.NoticeAll] are called, and starts none until [Scheduler.Run] is.
func NewScheduler(o SchedulerOptions) (*Scheduler, error) {
	subscriptions, err := subscriptionTable.All(o.DB, "")
	if err != nil {
		return nil, err
	}
	return &Scheduler{
		SchedulerOptions: o,
		wakeUp:           wake.New(),
		jobLock:          make(chan struct{}, 1),
		subscriptions:    subscriptions,
		tasks:            map[catalog.Name][]*task{},
		jobTasks:         map[string]*task{},
		queue:            newQueue(),
		backingOff:       map[*task]bool{},
		running:          map[catalog.Name]*task{},
		plainCopies:      map[*transfer.Tracker]catalog.Name{},
		concurrency:      concurrency{limit: firstConcurrency},
		changed:          make(chan struct{}),
	}, nil
}

// Run starts tasks as their turn comes. It returns when ctx has ended and all passes have stopped.
func (s *Scheduler) Run(ctx context.Context) {
	var passes sync.WaitGroup
	defer passes.Wait()

	var lastExpiry time.Time
	var pause time.Duration
	for s.wakeUp.Wait(ctx, pause) {
		expireEvery := s.expiryInterval()
		if !s.Transient && time.Since(lastExpiry) >= expireEvery {
			lastExpiry = time.Now()
			s.expire(ctx)
		}
		pause = s.startTasks(ctx, &passes, expireEvery)
	}
}

// startTasks queues the tasks whose back-off has ended, and starts as many tasks as may run. It returns how long Run
// can sleep, which is at most maxPause.
func (s *Scheduler) startTasks(ctx context.Context, passes *sync.WaitGroup, maxPause time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()

	pause := maxPause
	for t := range s.backingOff {
		if left := time.Until(t.retryAt); left <= 0 {
			s.enqueue(t)
		} else {
			pause = min(pause, left)
		}
	}

	for t := s.takeNext(); t != nil; t = s.takeNext() {
		passes.Go(s.preparePass(ctx, t))
	}

	if !s.queue.isEmpty() {
		s.concurrency.adjust(time.Now(), s.Site.BytesReceived())
		pause = min(pause, measureEvery/2)
	}
	return pause
}

// expiryInterval returns how often expire must run: every hour, or sooner if files are kept aside for less than that.
func (s *Scheduler) expiryInterval() time.Duration {
	keepAside := s.Store.Settings().KeepAside
	if keepAside == 0 {
		return time.Hour
	}
	return min(max(keepAside, time.Second), time.Hour)
}

// expire removes the ended jobs, and the files set aside, that have been kept for as long as the settings ask.
func (s *Scheduler) expire(ctx context.Context) {
	err := s.Store.Expire()
	if keep := s.Store.Settings().KeepAside; keep > 0 && err == nil {
		err = s.Listeners.AsidesExpired(ctx, time.Now().Add(-keep))
	}
	if err != nil && ctx.Err() == nil {
		s.Log.Warn("cannot clear out old jobs, or files that were set aside", "reason", err)
	}
}

// pollEvery is how often waitUntil checks its condition while no pass ends. Callers report progress at that rate.
const pollEvery = 200 * time.Millisecond

// waitUntil calls done, without the lock, until done returns true or ctx ends.
func (s *Scheduler) waitUntil(ctx context.Context, done func() bool) error {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for {
		s.mu.Lock()
		changed := s.changed
		s.mu.Unlock()
		if done() {
			return nil
		}

		select {
		case <-changed:
		case <-ticker.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// WaitIdle returns once no pass is running for a dataset.
func (s *Scheduler) WaitIdle(ctx context.Context, name catalog.Name) error {
	return s.waitUntil(ctx, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.running[name] == nil
	})
}
