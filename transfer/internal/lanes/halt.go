package lanes

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// maxProbePause is the longest time between two probes of a halted link.
const maxProbePause = time.Minute

// CountFailure counts a failure against the link from a site. Repeated failures halt the link, so that no transfer
// uses it. The pool then probes the link in the background, and reopens it when a lane can be opened again.
func (p *Pool) CountFailure(id peer.ID, cause error) {
	if !p.options.Mesh.Member(id).IsSite() {
		return // A guest may go offline at any time.
	}
	in := p.Link(id).In
	if halted := in.Fail(protocol.Simplify(cause)); !halted {
		return
	}
	p.options.Log.Warn("halted a link", "reason", in.Alarm())

	connected := wake.New()
	p.probesMu.Lock()
	p.probes[id] = connected
	p.probesMu.Unlock()
	p.options.Tasks.Go(func(ctx context.Context) { p.probeUntilOpen(ctx, id, connected) })
}

// OnConnect must be called for each new connection. If the link to that member is halted, it is probed at once.
func (p *Pool) OnConnect(id peer.ID, _ bool) {
	p.probesMu.Lock()
	defer p.probesMu.Unlock()
	if connected := p.probes[id]; connected != nil {
		connected.Notify()
	}
}

// probeUntilOpen probes a halted link with growing pauses, until the link is no longer halted or ctx ends.
func (p *Pool) probeUntilOpen(ctx context.Context, id peer.ID, connected wake.Signal) {
	in := p.Link(id).In
	for attempt := 2; ; attempt++ {
		if !connected.Wait(ctx, wake.Backoff(attempt, maxProbePause)) || in.Alarm() == nil {
			return
		}
		p.probe(ctx, id)
		if in.Alarm() == nil {
			return
		}
	}
}

// probe reopens a halted link if a lane to the site can be opened.
func (p *Pool) probe(ctx context.Context, id peer.ID) {
	in := p.Link(id).In
	if p.options.Mesh.Member(id).CheckActive(time.Now()) != nil {
		in.Reopen() // The site has left the mesh, so its link should raise no more alarms.
		return
	}

	if p.options.Host.Reach(ctx, id) != nil {
		return
	}
	lane, _, err := p.Take(ctx, id)
	if err != nil {
		return
	}
	p.Put(lane)

	in.Reopen()
	p.options.Log.Info("a halted link works again", "site", p.options.Names.Of(id))
	p.options.Mesh.Reopened()
}
