// Package retire empties a site so that it can leave the mesh.
//
// While a site's settings say that it is retiring, it takes no new work, and package placement gives its shares of the
// rules to other sites. This package then goes through the site's datasets in rounds. It has other sites fetch the
// datasets that no rule looks after, deletes the replicas that are safe, and proves that the files which stay, in place
// or on tape, are not needed. The site has retired when a whole round finds nothing to wait for.
package retire

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/integrity"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/publisher"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sitereport"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
	"github.com/ferrymesh/ferry/node/internal/tape"
)

const (
	// freshAnswerTime is how long [Service.Recheck] waits for a round.
	freshAnswerTime = 10 * time.Second
	// maxReasons is for how many datasets a Status gives the reason.
	maxReasons = 1000
	// wholeSite stands in Status.Waiting for a reason that is not about one dataset.
	wholeSite catalog.Name = "*"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	Catalog   *catalogdb.Catalog
	Copies    *replica.Store
	Root      *storageroot.Root
	Archive   *tape.Archive
	Deletion  *deletion.Service
	Ledger    *ledger.Ledger
	Peers     *peers.Manager
	Lookup    *lookup.Service
	Publisher *publisher.Service
	Integrity *integrity.Service
	Rules     *rulestore.Store
	Placement *placement.Service
	Holdings  sitereport.Holdings
	Jobs      *jobs.Service

	// Retiring reports whether the site's settings say that it is retiring.
	Retiring func() bool
	// DatabaseWasReplaced reports whether the site's database has replaced a damaged or lost one.
	DatabaseWasReplaced func() bool
}

// A Service retires one site. It is safe for concurrent use.
type Service struct {
	Options
	wakeUp wake.Signal

	// Only the goroutine of Run uses the next three fields.

	// handovers has the latest job that this site has ordered elsewhere for each dataset.
	handovers map[catalog.Name]*handover
	// proven has the version at which each dataset's files that stay here were proven to be elsewhere too.
	proven map[catalog.Name]catalog.Version
	// tapeSearched is set once the archive has been asked for the files that a new database does not know of.
	tapeSearched bool

	mu     sync.Mutex
	latest Status
	// nextResult, unless it is nil, is closed when a round next sets latest. Forget replaces it, and a round that began
	// under an earlier value is out of date.
	nextResult chan struct{}
}

// New returns a Service that does nothing until it is run.
func New(o Options) *Service {
	return &Service{
		Options:   o,
		wakeUp:    wake.New(),
		handovers: map[catalog.Name]*handover{},
		proven:    map[catalog.Name]catalog.Version{},
	}
}

// A Status is what one round has found.
type Status struct {
	// Done is set if the mesh would lose nothing with the site.
	Done bool
	// Datasets counts the datasets that still depend on the site, and Left their files.
	Datasets int64
	Left     manifest.Totals
	// Waiting has the reason for each of those datasets. It is never nil in the result of [Service.Status].
	Waiting map[catalog.Name]string
}

func (st *Status) waitFor(name catalog.Name, left manifest.Totals, reason error) {
	st.Datasets++
	st.Left.Files += left.Files
	st.Left.Bytes += left.Bytes
	if st.Datasets <= maxReasons {
		st.Waiting[name] = reason.Error()
	}
}

// Status returns the result of the latest round. It is empty unless the site is retiring and a round has ended.
func (s *Service) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Retiring() || s.latest.Waiting == nil {
		return Status{Waiting: map[catalog.Name]string{}}
	}
	status := s.latest
	status.Waiting = maps.Clone(status.Waiting)
	return status
}

// Forget discards the result of the latest round, and that of the round under way. It must be called before the site
// starts or stops retiring. The returned channel is closed when a later round has ended.
func (s *Service) Forget() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = Status{}
	s.nextResult = make(chan struct{})
	return s.nextResult
}

// Wake starts a round soon. It must be called after the site has started or stopped retiring.
func (s *Service) Wake() { s.wakeUp.Notify() }

// Recheck discards the latest result, and waits a little for the result of a new round.
func (s *Service) Recheck(ctx context.Context) {
	ended := s.Forget()
	s.Wake()
	select {
	case <-ended:
	case <-time.After(freshAnswerTime):
	case <-ctx.Done():
	}
}

// Run goes through the site's datasets again and again while the site is retiring, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var pause time.Duration
	for rounds := 0; s.wakeUp.Wait(ctx, pause); rounds++ {
		if !s.Retiring() {
			pause = 24 * time.Hour
			rounds = 0
			s.tapeSearched = false
			clear(s.proven)
			clear(s.handovers)
			continue
		}

		setResult := s.beginRound()
		status := s.round(ctx)
		setResult(status)

		pause = wake.Backoff(rounds/2, time.Minute)
		if status.Done {
			pause = time.Minute
			rounds = 0
		}
	}
}

// beginRound returns the function that stores the round's result, unless Forget has been called meanwhile.
func (s *Service) beginRound() (setResult func(Status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	awaited := s.nextResult

	return func(status Status) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.nextResult != awaited {
			return
		}
		s.latest = status
		s.nextResult = nil
		if awaited != nil {
			close(awaited)
		}
	}
}

// round goes through the site's datasets once.
func (s *Service) round(ctx context.Context) Status {
	status := Status{Waiting: map[catalog.Name]string{}}
	if err := s.Root.Online(); err != nil {
		status.Waiting[wholeSite] = err.Error()
		return status
	}

	// A dataset that is recovered during the round must be in one of the two lists, so the holdings are read last.
	unrecovered, err := s.Integrity.Unrecovered()
	if err == nil {
		err = s.searchTape(ctx)
	}
	if err != nil {
		status.Waiting[wholeSite] = err.Error()
	}
	names, err := kv.Collect(s.Copies.HeldNames())
	if err != nil {
		status.Waiting[wholeSite] = err.Error()
	}

	for name, reason := range unrecovered {
		status.waitFor(name, manifest.Totals{}, reason)
	}
	for _, name := range names {
		if ctx.Err() != nil || !s.Retiring() {
			break
		}
		if unrecovered[name] != nil {
			continue
		}
		if left, err := s.release(ctx, name); err != nil {
			status.waitFor(name, left, err)
		}
	}
	if len(status.Waiting) == 0 {
		s.waitForUnknownFiles(ctx, &status)
	}
	status.Done = len(status.Waiting) == 0 && ctx.Err() == nil && s.Retiring()
	return status
}

// searchTape makes a database that has replaced another count the archive's files of each dataset that has no whole
// copy elsewhere. Nothing else asks the archive about a dataset that has no tape rule.
func (s *Service) searchTape(ctx context.Context) error {
	if s.tapeSearched || !s.Archive.Exists() || !s.DatabaseWasReplaced() {
		return nil
	}
	if err := s.Peers.Refresh(ctx); err != nil {
		return err
	}
	names, err := kv.Collect(s.Catalog.Names("*", nil))
	if err != nil {
		return err
	}
	lacking, err := s.Holdings.LackingWithout(ctx, s.Ledger.SelfID(), names)
	if err != nil {
		return err
	}

	var failure error
	for _, name := range lacking {
		err := s.Lookup.Resolve(ctx, name)
		if err == nil {
			err = s.Archive.Audit(ctx, name, func(manifest.Item) {})
		}
		if err != nil && !errors.Is(err, errkind.ErrDenied) && failure == nil {
			failure = fmt.Errorf("the database was replaced, and cannot tell yet whether %s is on tape here: %w",
				name, err)
		}
	}
	s.tapeSearched = failure == nil
	return failure
}
