package transfer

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
	// maxCandidates bounds the members that one search knows of.
	maxCandidates = 16384
	// enoughHolders is how many the DHT is asked for, unless all are wanted.
	enoughHolders = 16
	// A survey that has found a holder stops after so many sites, and each later one goes twice as far.
	firstSurvey = 16
)

// A search finds members that may hold a dataset. It lists each once it is connected, so the dead
// hold nobody up, and dials no more of them than its user has asked for. Where that finds nothing, it
// surveys the mesh for holders that can be reached through other sites.
type search struct {
	engine *Engine
	name   catalog.Name
	only   peer.ID // if no other will do
	limit  int     // on the holders looked up, or zero
	ctx    context.Context
	stop   context.CancelFunc
	work   sync.WaitGroup
	begin  func()
	helper p2p.Route // the last to have had blobs, for the one goroutine that fetches them

	mu                 sync.Mutex
	known              map[peer.ID]bool
	waiting            []peer.ID
	reached            []p2p.Route
	found              []peer.ID // holders, by the surveys
	findings           int       // how often those have told something new
	surveys, surveying int
	surveyed           time.Time
	wanted             int
	looking, dialling  int
	changed            chan struct{} // closed and replaced on each change
}

func (e *Engine) newSearch(ctx context.Context, name catalog.Name) *search {
	s := &search{engine: e, name: name, limit: enoughHolders, known: map[peer.ID]bool{e.host.ID(): true}, changed: make(chan struct{})}
	s.ctx, s.stop = context.WithCancel(ctx)
	s.begin = sync.OnceFunc(s.again)
	return s
}

func (s *search) close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.work.Wait()
}

// again looks for candidates once more.
func (s *search) again() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.start(&s.looking, func() func() {
		s.engine.mesh.Candidates(s.ctx, s.name, s.limit, s.suggest)
		return func() {}
	})
}

// suggest adds one candidate.
func (s *search) suggest(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.known[id] || len(s.known) > maxCandidates || s.shuns(id) {
		return
	}
	s.known[id] = true
	if s.engine.host.Connected(id) {
		s.reached = append(s.reached, p2p.Route{id})
		s.tell()
	} else {
		s.waiting = append(s.waiting, id)
		s.dial()
	}
}

func (s *search) shuns(id peer.ID) bool { return s.only != "" && id != s.only }

// survey looks for holders through the neighbours, unless it is doing so.
func (s *search) survey() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.surveying > 0 {
		return
	}
	enough := firstSurvey << min(s.surveys, 8)
	s.surveys++
	s.start(&s.surveying, func() func() {
		asked, holders := 0, 0
		for found := range s.engine.atlas.Survey(s.ctx, string(s.name), routing.Everyone) {
			s.note(found)
			if found.Holds {
				holders++
			}
			asked++
			if holders > 0 && asked >= enough {
				break
			}
		}
		return func() { s.findings, s.surveyed = s.findings+1, time.Now() }
	})
}

// note takes what a survey has found.
func (s *search) note(found routing.Discovery) {
	if !found.Holds || s.shuns(found.Route.End()) {
		return
	}
	s.suggest(found.Route.End())
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.found, found.Route.End()) {
		s.found = append(s.found, found.Route.End())
	}
	if !found.Route.Direct() && len(s.reached) < maxCandidates && !slices.ContainsFunc(s.reached, func(r p2p.Route) bool { return slices.Equal(r, found.Route) }) {
		s.reached = append(s.reached, found.Route)
	}
	s.findings++
	s.tell()
}

// holders returns those that surveys have found, the nearest first.
func (s *search) holders() (found []peer.ID, findings int, surveying bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.found), s.findings, s.surveying > 0
}

// patience returns how long the dials may yet take before a survey is worth it.
func (s *search) patience() time.Duration {
	return s.engine.atlas.DialTimeout(s.engine.catalog.Authors(s.name)...)
}

// busy reports whether more members may yet be reached.
func (s *search) busy() bool {
	_, busy, _ := s.state(0)
	return busy
}

// dial, start and tell are called with the lock held.
func (s *search) dial() {
	for ; len(s.waiting) > 0 && len(s.reached)+s.dialling < s.wanted; s.waiting = s.waiting[1:] {
		id := s.waiting[0]
		s.start(&s.dialling, func() func() {
			if s.engine.host.Reach(s.ctx, id) != nil {
				return func() { delete(s.known, id) }
			}
			return func() { s.reached = append(s.reached, p2p.Route{id}) }
		})
	}
}

// start runs a task, and then with the lock held what it returns.
func (s *search) start(count *int, task func() (then func())) {
	if s.ctx.Err() != nil {
		return
	}
	*count++
	s.work.Go(func() {
		then := task()
		s.mu.Lock()
		defer s.mu.Unlock()
		*count--
		then()
		s.dial()
		s.tell()
	})
}

func (s *search) tell() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// state asks for so many members in all, and returns those reached so far, in order, and whether
// more may come.
func (s *search) state(wanted int) (reached []p2p.Route, busy bool, changed <-chan struct{}) {
	s.begin()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted = max(s.wanted, wanted)
	s.dial()
	return slices.Clip(s.reached), s.looking+s.dialling+s.surveying > 0, s.changed
}

// all yields routes to members as they are reached, until no more will be. It dials so many ahead, and
// surveys if it runs out.
func (s *search) all(ctx context.Context, ahead int) iter.Seq[p2p.Route] {
	return func(yield func(p2p.Route) bool) {
		s.mu.Lock()
		surveyed := time.Since(s.surveyed) < time.Second
		s.mu.Unlock()
		var impatient <-chan time.Time
		for next := 0; ctx.Err() == nil; {
			reached, busy, changed := s.state(next + ahead)
			switch {
			case next < len(reached):
				next++
				if !yield(reached[next-1]) {
					return
				}
				continue
			case !busy && surveyed:
				return
			case !busy:
				s.survey()
				surveyed = true
				continue
			case impatient == nil && !surveyed:
				impatient = time.After(s.patience())
			}
			select {
			case <-impatient:
				s.survey()
				surveyed = true
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
}
