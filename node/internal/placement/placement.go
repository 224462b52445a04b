// Package placement decides which rules this site must keep copies for.
//
// No site tells another what to keep. For each dataset, every site that a rule covers asks the other covered sites
// for their site reports, and runs [decide.Place] on them. All sites have the same inputs, so all reach the same
// result. Each site then stores its own share as an [Assignment], and the rest of the node fetches the files.
//
// [Service] is the package's main type. Its parts are:
//
//   - The work queue (queue.go) lists the datasets whose rules must be evaluated again.
//   - An inquiry (inquiry.go) collects site reports for one dataset. It asks the sites in their order of rank, and
//     stops as soon as further reports could not change the result.
//   - The evaluation (evaluate.go) turns an inquiry into assignments, and stores them (state.go).
//   - The liveness monitor (liveness.go) polls the other assigned sites. If a site goes away or its assignments
//     change, the monitor queues the affected datasets.
//   - The protocol (protocol.go) carries the site reports and the polls.
//
// [Service.Assess] and [Service.Census] run inquiries on demand, and change no assignment.
package placement

import (
	"context"
	"io"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

const (
	// batchLen is the most datasets that are evaluated together, or named in one request.
	batchLen = 128
	// maxParallelCalls is how many sites are asked at the same time.
	maxParallelCalls = 32
	// idlePause is how long a loop sleeps when it has nothing scheduled. New work wakes the loop sooner.
	idlePause = 24 * time.Hour
)

// Site is what a Service needs of the rest of the node.
type Site interface {
	// Offline returns the reason why the site's copies cannot be counted now, or nil.
	Offline() error
	// Report completes this site's report on a dataset. The report that is passed in has only the assignments.
	Report(name catalog.Name, s decide.SiteReport) decide.SiteReport
	// AssignmentChanged is called after this site's assignments for a dataset have changed. The assignments need
	// lacking more bytes on disk.
	AssignmentChanged(name catalog.Name, lacking int64)
	// Dropping reports whether the site is deleting its copy of a dataset.
	Dropping(catalog.Name) bool
	// Readers returns a function that reports whether a member may read a dataset.
	Readers(catalog.Name) func(peer.ID) bool
	// Resolve fetches the missing pages of a dataset's list of files.
	Resolve(context.Context, catalog.Name) error
	// Storage describes where the site stores its copy of a dataset.
	Storage(catalog.Name) replica.Storage
	// Compare asks a site, which may be this site, whether it shares its storage with another site.
	Compare(context.Context, peer.ID, sharing.Question) decide.Comparison
	// Open opens a stream to a member.
	Open(context.Context, peer.ID, protocol.ID) (*p2p.Stream, error)
}

// Options configure a Service.
type Options struct {
	Self    peer.ID
	Site    Site
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Roster  *trust.Roster
	Rules   *rulestore.Store
	// Clock gives the site's wall-clock time, by which rules expire.
	Clock func() time.Time
	Log   *slog.Logger
}

// A Service keeps this site's assignments in line with the mesh's rules. It is safe for concurrent use.
type Service struct {
	Options
	// connect opens a stream of [Protocol] to another site. Tests replace it with a pipe.
	connect func(context.Context, peer.ID) (io.ReadWriteCloser, error)

	queue     *workQueue
	liveness  *livenessMonitor
	changes   *changeLog
	sizes     *lru.Cache[catalog.Name, shardSizes]
	stateLock chan struct{} // Held while a dataset's stored state is read, changed and written back.

	mu sync.Mutex
	// stuck says, for each dataset, why some of its rules cannot be given all their copies.
	stuck map[catalog.Name]map[decide.RuleID]string
}

// New returns a Service. It takes up no rule until [Service.Run] is called.
func New(o Options) *Service {
	s := &Service{
		Options:   o,
		queue:     newWorkQueue(),
		changes:   newChangeLog(),
		stateLock: make(chan struct{}, 1),
		stuck:     map[catalog.Name]map[decide.RuleID]string{},
	}
	s.connect = func(ctx context.Context, id peer.ID) (io.ReadWriteCloser, error) {
		return o.Site.Open(ctx, id, Protocol)
	}
	s.sizes, _ = lru.New[catalog.Name, shardSizes](cachedSizes) // New fails only if the size is not positive.
	s.liveness = newLivenessMonitor(s)

	s.Sweep("*") // Anything may have changed while the node was stopped.
	return s
}

// Notice queues a dataset that has a new publication, or of which the site has gained files. Unlike
// [Service.Review], it does not lead to an inquiry if the dataset's rules have been evaluated before.
func (s *Service) Notice(name catalog.Name) { s.enqueue(name, workItem{filesOnly: true}) }

// Review queues a dataset, so that its rules are evaluated again.
func (s *Service) Review(name catalog.Name) { s.enqueue(name, workItem{}) }

// Sweep is [Service.Review] for every dataset that matches a pattern.
func (s *Service) Sweep(pattern catalog.Pattern) { s.queue.addPattern(pattern) }

// Invalidate has every dataset evaluated again, both here and at the sites that poll this site. Call it after a
// change that may affect all of the site's reports, such as a new quota.
func (s *Service) Invalidate() {
	s.changes.startEpoch()
	s.Sweep("*")
}

func (s *Service) enqueue(name catalog.Name, item workItem) {
	if !s.Rules.Empty() {
		s.queue.add(name, item)
	}
}

// Run evaluates the queued datasets and polls the other assigned sites, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var monitor sync.WaitGroup
	defer monitor.Wait()
	monitor.Go(func() { s.liveness.run(ctx) })

	var nextExpiry time.Time // When the next rule expires. It is zero if no rule will.
	var pause time.Duration
	for s.queue.signal.Wait(ctx, pause) {
		if !nextExpiry.IsZero() && !s.Clock().Before(nextExpiry) {
			s.Sweep("*")
		}

		patterns := s.queue.takePatterns()
		if len(patterns) > 0 && !s.Rules.Empty() {
			s.reviewMatching(ctx, patterns)
			nextExpiry = s.Rules.NextExpiry()
		}

		var batch map[catalog.Name]workItem
		batch, pause = s.queue.takeBatch()
		if len(batch) > 0 {
			s.evaluate(ctx, batch)
		} else if !nextExpiry.IsZero() {
			pause = min(pause, nextExpiry.Sub(s.Clock()))
		}
	}
}

// reviewMatching queues every dataset that matches one of the patterns.
func (s *Service) reviewMatching(ctx context.Context, patterns []catalog.Pattern) {
	names, err := s.matchingNames(patterns)
	if err != nil {
		s.Log.Debug("cannot list the datasets to evaluate their rules", "reason", err)
	}
	for _, name := range names {
		if ctx.Err() != nil {
			return
		}
		s.Review(name)
	}
}

// matchingNames returns the known datasets that match one of the patterns. It scans the catalog only if a pattern has
// a wildcard.
func (s *Service) matchingNames(patterns []catalog.Pattern) ([]catalog.Name, error) {
	exact := map[catalog.Name]bool{}
	var wildcards []catalog.Pattern
	for _, pattern := range patterns {
		if hasWildcard(pattern) {
			wildcards = append(wildcards, pattern)
		} else {
			exact[catalog.Name(pattern)] = true
		}
	}

	candidates := slices.Sorted(maps.Keys(exact))
	if len(wildcards) > 0 {
		var err error
		candidates, err = kv.Collect(s.Catalog.Names("*", nil))
		if err != nil {
			return nil, err
		}
	}

	var names []catalog.Name
	for _, name := range candidates {
		matches := func(pattern catalog.Pattern) bool { return pattern.Match(name) }
		if exact[name] && s.Catalog.Has(name) || slices.ContainsFunc(wildcards, matches) {
			names = append(names, name)
		}
	}
	return names, nil
}

func hasWildcard(pattern catalog.Pattern) bool { return strings.Contains(string(pattern), "*") }

// Stuck returns the rules for which this site has found too few sites. For each rule, the text names one affected
// dataset and gives the reason.
func (s *Service) Stuck() map[decide.RuleID]string {
	s.mu.Lock()
	defer s.mu.Unlock()

	stuck := map[decide.RuleID]string{}
	for name, reasons := range s.stuck {
		for id, reason := range reasons {
			// Taking the greatest text picks the same dataset on every call.
			stuck[id] = max(stuck[id], string(name)+": "+reason)
		}
	}
	return stuck
}

func (s *Service) setStuck(name catalog.Name, reasons map[decide.RuleID]string) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if len(reasons) == 0 {
		delete(s.stuck, name)
	} else {
		s.stuck[name] = reasons
	}
}

// inParallel calls do for each value, at most maxParallelCalls at a time, and waits for all the calls.
func inParallel[T any](values iter.Seq[T], do func(T)) {
	var group errgroup.Group
	group.SetLimit(maxParallelCalls)
	for value := range values {
		group.Go(func() error {
			do(value)
			return nil
		})
	}
	_ = group.Wait() // No call returns an error.
}
