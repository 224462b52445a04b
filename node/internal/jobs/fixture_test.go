package jobs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/transfer"
)

var (
	// errSource makes a pass fail with a fault of the source, and errDisk with a fault of this site.
	errSource = fmt.Errorf("no holder has the file: %w", transfer.ErrNotListed)
	errDisk   = errors.New("the disk is read-only")
)

// A testSite is a member with a scheduler and a service. It also stands in for the rest of the node, as the scheduler's
// [Fetcher] and [Site]. Each pass lasts until the test ends it, or until the scheduler cancels it.
type testSite struct {
	*nodetest.Member
	t         *testing.T
	scheduler *Scheduler
	service   *Service
	// stopScheduler returns once the scheduler's loop and its passes have stopped.
	stopScheduler func()

	mu          sync.Mutex
	quota       quota.Settings
	assignments []placement.Assignment
	upToDate    bool
	passes      map[catalog.Name]*testPass // the running passes
	failures    []FailureNotice
	endedJobs   []jobstore.State
}

// A testPass is one running call of Copy, which returns the error that is sent on result.
type testPass struct {
	request transfer.Request
	result  chan error
}

// withSite runs a test with the founder of a new mesh, who may order any job.
func withSite(t *testing.T, test func(*testing.T, *testSite)) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) { test(t, newTestSite(t, mesh.Founder)) })
}

func newTestSite(t *testing.T, member *nodetest.Member) *testSite {
	s := &testSite{Member: member, t: t, passes: map[catalog.Name]*testPass{}}
	s.start(false)
	member.Host.HandleSealed(Protocol, func(stream *p2p.Stream) error { return s.service.Serve(t.Context(), stream) })
	t.Cleanup(func() { s.stopScheduler() })
	return s
}

// start builds a scheduler and a service from the member's database, as a node does when it starts.
func (s *testSite) start(transient bool) {
	s.scheduler = check.Must(NewScheduler(SchedulerOptions{
		DB:        s.DB,
		Store:     check.Must(jobstore.Open(s.DB)),
		Catalog:   s.Catalog,
		Copies:    replica.New(replica.Options{DB: s.DB, Catalog: catalogdb.New(s.DB), Log: s.Log}),
		Fetcher:   s,
		Site:      s,
		Listeners: s.listeners(),
		Transient: transient,
		Log:       s.Log,
	}))
	s.service = New(Options{
		Scheduler:     s.scheduler,
		Ledger:        s.Ledger,
		Access:        s.Access,
		Peers:         s.Peers,
		Lookup:        s.Lookup,
		QuotaSettings: func() quota.Settings { return read(s, &s.quota) },
	})

	ctx, cancel := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.scheduler.Run(ctx) })
	s.stopScheduler = func() {
		cancel()
		running.Wait()
	}

	if !transient {
		check.OK(s.t, s.scheduler.ResumeJobs())
		check.OK(s.t, s.scheduler.NoticeAll(ctx))
	}
	synctest.Wait()
}

func (s *testSite) restart(transient bool) {
	s.stopScheduler()
	s.start(transient)
}

func (s *testSite) listeners() Listeners {
	return Listeners{
		Failed: func(notice FailureNotice) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.failures = append(s.failures, notice)
		},
		JobEnded: func(job jobstore.Job) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.endedJobs = append(s.endedJobs, job.State)
		},
		SyncPassEnded: func(catalog.Name, bool) {},
		AsidesExpired: func(context.Context, time.Time) error { return nil },
	}
}

// read returns a field of a testSite, under the site's lock.
func read[V any](s *testSite, field *V) V {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *field
}

// write sets a field of a testSite, under the site's lock.
func write[V any](s *testSite, field *V, value V) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*field = value
}

func (s *testSite) Copy(ctx context.Context, request transfer.Request, _ *transfer.Tracker) error {
	p := &testPass{request: request, result: make(chan error)}
	s.mu.Lock()
	if s.passes[request.Dataset] != nil {
		s.t.Errorf("two passes are writing to %s at once", request.Dataset)
	}
	s.passes[request.Dataset] = p
	s.mu.Unlock()

	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.passes, request.Dataset)
	}()
	select {
	case err := <-p.result:
		return err
	case <-ctx.Done():
		time.Sleep(stopTime)
		return ctx.Err()
	}
}

// stopTime is how long a pass takes to stop after it has been cancelled.
const stopTime = time.Millisecond

func (s *testSite) UpToDate(catalog.Name, transfer.Sync) bool { return read(s, &s.upToDate) }

func (s *testSite) Assignments(catalog.Name) []placement.Assignment { return read(s, &s.assignments) }

func (s *testSite) HasRules() bool                        { return len(read(s, &s.assignments)) > 0 }
func (s *testSite) MayFetch(name catalog.Name) bool       { return s.Access.SelfMayRead(name) == nil }
func (s *testSite) DefaultGroup(name catalog.Name) string { return name.Scope() }
func (s *testSite) BytesReceived() int64                  { return 0 }

func (s *testSite) IsOnTape(_ catalog.Name, entry *manifest.Entry) bool {
	return entry.Path == "on-tape"
}

func (s *testSite) configure(settings jobstore.Settings) {
	check.OK(s.t, s.scheduler.Store.Configure(settings))
}

// submit orders a job at this site, and returns its ID. It first publishes the dataset, if that does not exist.
func (s *testSite) submit(order Order) string {
	s.t.Helper()
	if !s.Catalog.Has(order.Dataset) {
		s.Publish(order.Dataset, "a", "b", "c")
	}
	job, err := s.service.Submit(s.t.Context(), s.ID, order)
	check.OK(s.t, err)

	settle()
	return job.ID
}

// settle lets cancelled passes stop, and the scheduler start the next ones. It also gives successive jobs different
// times.
func settle() {
	time.Sleep(2 * stopTime)
	synctest.Wait()
}

// do applies an action to a job, and returns the job's description.
func (s *testSite) do(id string, action Action) Job {
	s.t.Helper()
	job, err := s.service.Do(s.t.Context(), id, action)
	check.OK(s.t, err)
	return job
}

func (s *testSite) state(id string) State {
	s.t.Helper()
	return s.do(id, Show).State
}

// running returns the datasets that have a pass, in order.
func (s *testSite) running() []catalog.Name {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.passes))
}

// expectRunning stops the test unless exactly the given datasets have a pass, once the scheduler has settled.
func (s *testSite) expectRunning(names ...catalog.Name) {
	s.t.Helper()
	settle()
	check.Equal(s.t, s.running(), names)
}

// pass returns a dataset's running pass.
func (s *testSite) pass(name catalog.Name) *testPass {
	s.t.Helper()
	settle()
	s.mu.Lock()
	defer s.mu.Unlock()
	check.That(s.t, s.passes[name] != nil, "%s has no pass", name)
	return s.passes[name]
}

// endPass ends a dataset's running pass. A nil error means that the pass has succeeded.
func (s *testSite) endPass(name catalog.Name, err error) {
	s.t.Helper()
	s.pass(name).result <- err
	synctest.Wait()
}

// timeToNextPass waits for a pass to start, and returns how many whole seconds that took.
func (s *testSite) timeToNextPass() time.Duration {
	s.t.Helper()
	start := time.Now()
	for len(s.running()) == 0 {
		check.That(s.t, time.Since(start) < time.Hour, "no pass has started for an hour")
		time.Sleep(time.Second)
		synctest.Wait()
	}
	return time.Since(start)
}
