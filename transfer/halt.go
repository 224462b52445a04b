package transfer

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wake"
)

// maxProbePause is the longest between two probes of a halted link.
const maxProbePause = time.Minute

// probes are those of the links that are halted.
type probes struct {
	mu    sync.Mutex
	bells map[peer.ID]wake.Signal
}

// failed counts a failure against the link from a site, and probes the link if that halts it.
func (e *Engine) failed(id peer.ID, cause error) {
	in := e.link(id).In
	if !e.mesh.Member(id).Holds() || !in.Fail(plainly(cause)) {
		return
	}
	e.log.Warn("halted a link", "reason", in.Alarm())
	hurry := wake.New()
	e.probes.mu.Lock()
	e.probes.bells[id] = hurry
	e.probes.mu.Unlock()
	e.background(func() { e.probe(e.ctx, id, hurry) })
}

func (e *Engine) probe(ctx context.Context, id peer.ID, hurry wake.Signal) {
	in := e.link(id).In
	for tries := 2; hurry.Wait(ctx, wake.Backoff(tries, maxProbePause)) && in.Alarm() != nil; tries++ {
		if e.mesh.Member(id).CheckActive(time.Now()) != nil {
			in.Reopen()
		} else if e.host.Reach(ctx, id) != nil {
			continue
		} else if lane, _, err := e.lanes.take(ctx, id); err == nil {
			e.lanes.put(lane)
			in.Reopen()
			e.log.Info("a halted link works again", "site", e.name(id))
			e.mesh.Reopened()
		}
		if in.Alarm() == nil {
			return
		}
	}
}

// hurry is told of each new connection.
func (p *probes) hurry(id peer.ID, _ bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if hurry := p.bells[id]; hurry != nil {
		hurry.Notify()
	}
}
