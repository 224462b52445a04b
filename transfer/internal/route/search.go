package route

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/routing"
)

const (
	// maxCandidates bounds the members that one search keeps track of.
	maxCandidates = 16384
	// enoughHolders is how many holders are looked up in the DHT, unless all are wanted.
	enoughHolders = 16
	// firstSurveySize is how many sites a search's first survey asks, provided that it finds a holder among them. Each
	// later survey asks twice as many.
	firstSurveySize = 16
)

// A Search finds routes to members that may hold a dataset. It is safe for concurrent use, except for FetchBlobs and
// the methods that fetch blobs through it.
//
// A search has two ways of finding members. First, it takes candidates from the mesh and dials them, but dials no more
// than its user has asked for. It lists a candidate only once it is connected, so dead members delay nobody. Second, it
// can survey the mesh: it asks its neighbours, and their neighbours through them, whether they hold the dataset. That
// finds the holders that cannot be dialled.
type Search struct {
	finder  *Finder
	options *Options
	name    catalog.Name
	only    peer.ID // if it is set, all other members are ignored
	limit   int     // the most holders to look up, or zero for all

	ctx         context.Context
	cancel      context.CancelFunc
	tasks       sync.WaitGroup
	firstLookup sync.Once

	lastBlobSource p2p.Route // the route that last supplied a blob; only FetchBlobs uses it

	mu        sync.Mutex
	known     map[peer.ID]bool // the candidates that have been suggested, except those that could not be dialled
	undialled []peer.ID
	reached   []p2p.Route   // only grows
	wanted    int           // how many routes the users have asked for
	changed   chan struct{} // closed and replaced at each change

	holders    []peer.ID // found by surveys, the nearest first
	revision   int       // see SurveyResults
	surveys    int       // how many have been started
	lastSurvey time.Time // when the last one ended

	// These fields count the tasks that are running.
	lookingUp int
	dialling  int
	surveying int
}

// NewSearch returns a search that looks up a few holders of a dataset. The search starts when it is first asked for
// routes, and must be closed.
func (f *Finder) NewSearch(ctx context.Context, name catalog.Name) *Search {
	ctx, cancel := context.WithCancel(ctx)
	return &Search{
		finder:  f,
		options: &f.options,
		name:    name,
		limit:   enoughHolders,
		ctx:     ctx,
		cancel:  cancel,
		known:   map[peer.ID]bool{f.options.Host.ID(): true},
		changed: make(chan struct{}),
	}
}

// NewSearchFor is like NewSearch, but the search finds routes to one site only.
func (f *Finder) NewSearchFor(ctx context.Context, name catalog.Name, site peer.ID) *Search {
	s := f.NewSearch(ctx, name)
	s.only = site
	s.Suggest(site)
	return s
}

// newFullSearch is like NewSearch, but the search looks up all holders.
func (f *Finder) newFullSearch(ctx context.Context, name catalog.Name) *Search {
	s := f.NewSearch(ctx, name)
	s.limit = 0
	return s
}

// Close stops the search, and waits for its goroutines.
func (s *Search) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.tasks.Wait()
}

// LookUpCandidates asks the mesh for candidates once more, in the background.
func (s *Search) LookUpCandidates() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.startTask(&s.lookingUp, func() (record func()) {
		s.options.Mesh.Candidates(s.ctx, s.name, s.limit, s.Suggest)
		return nil
	})
}

// Suggest adds one candidate. It does not block.
func (s *Search) Suggest(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.known[id] || len(s.known) > maxCandidates || s.ignores(id) {
		return
	}

	s.known[id] = true
	if s.options.Host.Connected(id) {
		s.reached = append(s.reached, p2p.Route{id})
		s.notify()
	} else {
		s.undialled = append(s.undialled, id)
		s.dialAsNeeded()
	}
}

func (s *Search) ignores(id peer.ID) bool { return s.only != "" && id != s.only }

// Survey starts a survey in the background, unless one is running.
func (s *Search) Survey() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.surveying > 0 {
		return
	}

	size := firstSurveySize << min(s.surveys, 8)
	s.surveys++
	s.startTask(&s.surveying, func() (record func()) {
		s.surveyUntilFound(size)
		return func() {
			s.revision++
			s.lastSurvey = time.Now()
		}
	})
}

// surveyUntilFound asks sites until it has found a holder and has asked at least minSites, or has asked all sites.
func (s *Search) surveyUntilFound(minSites int) {
	asked := 0
	foundHolder := false
	for discovery := range s.options.Routing.Survey(s.ctx, string(s.name), routing.MaxSurveyed) {
		s.addDiscovery(discovery)
		asked++
		foundHolder = foundHolder || discovery.Holds
		if foundHolder && asked >= minSites {
			return
		}
	}
}

// SurveyNearby asks a number of the nearest sites, and returns when they have answered or have taken too long.
func (s *Search) SurveyNearby(ctx context.Context, sites int) {
	ctx, cancel := context.WithTimeout(ctx, 2*s.options.Routing.DialTimeout())
	defer cancel()
	for discovery := range s.options.Routing.Survey(ctx, string(s.name), sites) {
		s.addDiscovery(discovery)
	}
}

// addDiscovery records one site's answer to a survey.
func (s *Search) addDiscovery(d routing.Discovery) {
	holder := d.Route.End()
	if !d.Holds || s.ignores(holder) {
		return
	}
	s.Suggest(holder) // A direct route would be best, so try to dial the holder too.

	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.holders, holder) {
		s.holders = append(s.holders, holder)
	}
	sameRoute := func(path p2p.Route) bool { return slices.Equal(path, d.Route) }
	if !d.Route.Direct() && len(s.reached) < maxCandidates && !slices.ContainsFunc(s.reached, sameRoute) {
		s.reached = append(s.reached, d.Route)
	}
	s.revision++
	s.notify()
}

// SurveyResults is what the surveys of a search have found so far.
type SurveyResults struct {
	// Holders has the nearest holder first. The caller may change the slice.
	Holders []peer.ID
	// Revision grows whenever a holder answers or a survey ends, so that a caller can tell when to look again.
	Revision int
	// Running is set while a survey is running.
	Running bool
}

// SurveyResults returns what the surveys have found so far.
func (s *Search) SurveyResults() SurveyResults {
	s.mu.Lock()
	defer s.mu.Unlock()
	return SurveyResults{Holders: slices.Clone(s.holders), Revision: s.revision, Running: s.surveying > 0}
}

// DialTimeout returns how long to wait for dials before a survey is worth starting.
func (s *Search) DialTimeout() time.Duration {
	return s.options.Routing.DialTimeout(s.options.Catalog.Authors(s.name)...)
}

// Busy reports whether the search may still reach more members without being asked to.
func (s *Search) Busy() bool {
	_, busy, _ := s.Reached(0)
	return busy
}

// Reached returns the routes that have been found so far, in the order in which they were found, and has the search
// dial candidates until it has wanted routes in all. busy is as for Busy, and changed is closed at the next change.
func (s *Search) Reached(wanted int) (routes []p2p.Route, busy bool, changed <-chan struct{}) {
	s.firstLookup.Do(s.LookUpCandidates)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted = max(s.wanted, wanted)
	s.dialAsNeeded()
	return slices.Clip(s.reached), s.lookingUp+s.dialling+s.surveying > 0, s.changed
}

// All yields routes as they are found, until no more will be. It keeps dialAhead routes ready beyond the ones that it
// has yielded. It starts a survey if the candidates run out, or if their dials take too long.
func (s *Search) All(ctx context.Context, dialAhead int) iter.Seq[p2p.Route] {
	return func(yield func(p2p.Route) bool) {
		surveyed := s.surveyedJustNow()
		var dialsTooSlow <-chan time.Time
		yielded := 0

		for ctx.Err() == nil {
			routes, busy, changed := s.Reached(yielded + dialAhead)
			if yielded < len(routes) {
				if !yield(routes[yielded]) {
					return
				}
				yielded++
				continue
			}
			if !busy {
				if surveyed {
					return
				}
				s.Survey()
				surveyed = true
				continue
			}

			if dialsTooSlow == nil && !surveyed {
				dialsTooSlow = time.After(s.DialTimeout())
			}
			select {
			case <-dialsTooSlow:
				s.Survey()
				surveyed = true
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
}

func (s *Search) surveyedJustNow() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.lastSurvey) < time.Second
}

// FirstRoute waits for the first route. found is false if the search ends without one.
func (s *Search) FirstRoute(ctx context.Context) (_ p2p.Route, found bool) {
	for path := range s.All(ctx, 1) {
		return path, true
	}
	return nil, false
}

// OnFirstRoute calls use in the background with the first route that is found, if any is. Close waits for use.
func (s *Search) OnFirstRoute(use func(p2p.Route)) {
	s.tasks.Go(func() {
		if path, found := s.FirstRoute(s.ctx); found {
			use(path)
		}
	})
}

// The methods below must be called with the lock held.

// dialAsNeeded starts dialling candidates until the routes and the running dials add up to the number wanted.
func (s *Search) dialAsNeeded() {
	for len(s.undialled) > 0 && len(s.reached)+s.dialling < s.wanted {
		id := s.undialled[0]
		s.undialled = s.undialled[1:]
		s.startTask(&s.dialling, func() (record func()) {
			if s.options.Host.Reach(s.ctx, id) != nil {
				return func() { delete(s.known, id) } // A later lookup may suggest the member again.
			}
			return func() { s.reached = append(s.reached, p2p.Route{id}) }
		})
	}
}

// startTask runs a task in a new goroutine without the lock, and counts it in *running meanwhile. The task may return a
// function that records its result. That function runs with the lock held, in the same step as the count falls, so that
// nobody sees an idle search that lacks the result.
func (s *Search) startTask(running *int, task func() (record func())) {
	if s.ctx.Err() != nil {
		return
	}
	*running++
	s.tasks.Go(func() {
		record := task()

		s.mu.Lock()
		defer s.mu.Unlock()
		*running--
		if record != nil {
			record()
		}
		s.dialAsNeeded()
		s.notify()
	})
}

func (s *Search) notify() {
	close(s.changed)
	s.changed = make(chan struct{})
}
