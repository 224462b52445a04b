package transfer

import (
	"context"
	"iter"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
)

const (
	// maxCandidates bounds the members that one search knows of.
	maxCandidates = 16384
	// enoughHolders is how many the DHT is asked for, unless all are wanted.
	enoughHolders = 16
)

// A search finds members that may hold a dataset. It lists each once it is connected, so the dead
// hold nobody up, and dials no more of them than its user has asked for.
type search struct {
	engine *Engine
	name   catalog.Name
	limit  int // on the holders looked up, or zero
	ctx    context.Context
	stop   context.CancelFunc
	work   sync.WaitGroup
	begin  func()
	helper peer.ID // the last to have had blobs, for the one goroutine that fetches them

	mu                sync.Mutex
	known             map[peer.ID]bool
	waiting, reached  []peer.ID
	wanted            int
	looking, dialling int
	changed           chan struct{} // closed and replaced on each change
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
	if s.known[id] || len(s.known) > maxCandidates {
		return
	}
	if s.known[id] = true; s.engine.host.Connected(id) {
		s.reached = append(s.reached, id)
		s.tell()
	} else {
		s.waiting = append(s.waiting, id)
		s.dial()
	}
}

// dial, start and tell are called with the lock held.
func (s *search) dial() {
	for ; len(s.waiting) > 0 && len(s.reached)+s.dialling < s.wanted; s.waiting = s.waiting[1:] {
		id := s.waiting[0]
		s.start(&s.dialling, func() func() {
			if s.engine.host.Reach(s.ctx, id) != nil {
				return func() { delete(s.known, id) }
			}
			return func() { s.reached = append(s.reached, id) }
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
func (s *search) state(wanted int) (reached []peer.ID, busy bool, changed <-chan struct{}) {
	s.begin()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted = max(s.wanted, wanted)
	s.dial()
	return slices.Clip(s.reached), s.looking+s.dialling > 0, s.changed
}

// all yields members as they are reached, until no more will be. It dials so many ahead.
func (s *search) all(ctx context.Context, ahead int) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		for next := 0; ctx.Err() == nil; {
			reached, busy, changed := s.state(next + ahead)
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
