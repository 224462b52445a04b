package transfer

import (
	"context"
	"iter"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
)

// maxCandidates bounds the members that one search dials.
const maxCandidates = 1024

// A search finds members that may hold a dataset. It lists each once it is connected, so the dead
// hold nobody up.
type search struct {
	engine *Engine
	name   catalog.Name
	ctx    context.Context
	stop   context.CancelFunc
	work   sync.WaitGroup
	begin  func()
	helper peer.ID // the last to have had blobs, for the one goroutine that fetches them

	mu      sync.Mutex
	tried   map[peer.ID]bool
	reached []peer.ID
	busy    int           // lookups and dials under way
	changed chan struct{} // closed and replaced on each change
}

func (e *Engine) newSearch(ctx context.Context, name catalog.Name) *search {
	s := &search{engine: e, name: name, tried: map[peer.ID]bool{e.host.ID(): true}, changed: make(chan struct{})}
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
	s.start(func() { s.engine.mesh.Candidates(s.ctx, s.name, s.suggest) })
}

// suggest tries one member.
func (s *search) suggest(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tried[id] || len(s.tried) > maxCandidates {
		return
	}
	s.tried[id] = true
	s.start(func() {
		err := s.engine.host.Reach(s.ctx, id)
		s.mu.Lock()
		defer s.mu.Unlock()
		if err == nil {
			s.reached = append(s.reached, id)
		} else {
			delete(s.tried, id)
		}
	})
}

// start is called with the lock held.
func (s *search) start(task func()) {
	if s.ctx.Err() != nil {
		return
	}
	s.busy++
	s.work.Go(func() {
		task()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.busy--
		close(s.changed)
		s.changed = make(chan struct{})
	})
}

// state returns the members reached so far, in order, and whether more may come.
func (s *search) state() (reached []peer.ID, busy bool, changed <-chan struct{}) {
	s.begin()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.reached), s.busy > 0, s.changed
}

// all yields members as they are reached, until no more will be.
func (s *search) all(ctx context.Context) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		for next := 0; ctx.Err() == nil; {
			reached, busy, changed := s.state()
			switch {
			case next < len(reached):
				if next++; !yield(reached[next-1]) {
					return
				}
			case !busy:
				return
			default:
				select {
				case <-changed:
				case <-ctx.Done():
				}
			}
		}
	}
}
