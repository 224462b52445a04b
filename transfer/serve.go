package transfer

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
)

const (
	// serverIdle is how long a lane may ask for nothing. Pullers close theirs well before.
	serverIdle     = 2 * time.Minute
	maxSpanRequest = 4096
)

// A server answers requests for spans.
type server struct {
	engine *Engine

	mu    sync.Mutex
	lanes map[*p2p.Lane]bool
}

func newServer(e *Engine) *server { return &server{engine: e, lanes: map[*p2p.Lane]bool{}} }

func (s *server) AllowsClear(id peer.ID) bool { return s.engine.links.Clear(id) }

// closeClear ends the unencrypted lanes that the settings no longer allow.
func (s *server) closeClear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lane := range s.lanes {
		if lane.Clear && !s.AllowsClear(lane.Peer) {
			_ = lane.Close()
		}
	}
}

func (s *server) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lane := range s.lanes {
		_ = lane.Close()
	}
}

func (s *server) enter(lane *p2p.Lane) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.engine.enter() {
		return false
	}
	s.lanes[lane] = true
	return true
}

func (s *server) leave(lane *p2p.Lane) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.lanes, lane)
	s.engine.work.Done()
}

func (s *server) ServeLane(lane *p2p.Lane) {
	if !s.enter(lane) {
		return
	}
	defer s.leave(lane)
	e := s.engine
	ctx, hangUp := context.WithCancelCause(e.ctx)
	c := &caller{engine: e, ctx: ctx, hangUp: hangUp, lane: lane, way: e.link(lane.Peer).Out, out: &outlet{Sender: lane.Sender(), ctx: ctx}}
	calls := make(chan *call, maxQueued)
	lane.SetReadTimeout(0)
	c.work.Go(func() {
		defer close(calls)
		defer c.dropUpstream()
		hangUp(c.listen(calls))
	})
	hangUp(c.answerAll(calls))
	_ = lane.Close()
	for unanswered := range calls {
		unanswered.end(context.Cause(ctx))
	}
	c.work.Wait()
	if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
		e.log.Debug("a lane ended", "site", e.name(lane.Peer), "reason", err)
	}
}
