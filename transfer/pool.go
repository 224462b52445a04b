package transfer

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// laneIdle is how long an unused lane is kept open.
const laneIdle = 30 * time.Second

// A pool keeps lanes open between pulls, and remembers what each link has shown.
type pool struct {
	host *p2p.Host
	mesh Mesh
	ctx  context.Context
	stop context.CancelFunc

	mu    sync.Mutex
	links map[peer.ID]*link
}

type link struct {
	sent, received atomic.Int64

	idle   []*spare
	proven int // lanes
}

// A spare is a lane that nobody uses, which may still be being dialled.
type spare struct {
	ready  chan struct{}
	lane   *p2p.Lane
	err    error
	reused bool
	expiry *time.Timer
}

func newPool(host *p2p.Host, mesh Mesh) *pool {
	p := &pool{host: host, mesh: mesh, links: map[peer.ID]*link{}}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

func (p *pool) link(id peer.ID) *link {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.links[id] == nil {
		p.links[id] = &link{}
	}
	return p.links[id]
}

// pace returns the pace at which a route to a member starts.
func (p *pool) pace(id peer.ID) sched.Pace {
	l, rtt, fixed := p.link(id), p.host.Path(id).RTT, p.mesh.Link(id).Lanes
	p.mu.Lock()
	defer p.mu.Unlock()
	return sched.Pace{RTT: rtt, Fixed: fixed > 0, Lanes: cmp.Or(fixed, max(l.proven, sched.FirstLanes(rtt, runtime.GOMAXPROCS(0))))}
}

func (p *pool) remember(id peer.ID, pace sched.Pace) {
	l := p.link(id)
	p.mu.Lock()
	defer p.mu.Unlock()
	l.proven = max(pace.Proven(), l.proven/2)
}

// warm starts dialling up to n lanes, so that their handshakes overlap the fetching of manifests.
func (p *pool) warm(id peer.ID, n int) {
	l, n := p.link(id), min(n, p.pace(id).Lanes)
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(l.idle) < n && p.ctx.Err() == nil {
		s := &spare{ready: make(chan struct{})}
		go func() {
			defer close(s.ready)
			s.lane, s.err = p.host.DialLane(p.ctx, id, p.mesh.Link(id).Clear)
		}()
		p.shelve(l, s)
	}
}

// put takes back a lane on which nothing is under way.
func (p *pool) put(lane *p2p.Lane) {
	l, s := p.link(lane.Peer), &spare{ready: make(chan struct{}), lane: lane, reused: true}
	close(s.ready)
	settingsHold := lane.Clear == p.mesh.Link(lane.Peer).Clear // or else the other end may yet agree
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil || !settingsHold || len(l.idle) >= sched.MaxLanes {
		s.discard()
		return
	}
	p.shelve(l, s)
}

func (p *pool) shelve(l *link, s *spare) {
	l.idle = append(l.idle, s)
	s.expiry = time.AfterFunc(laneIdle, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if i := slices.Index(l.idle, s); i >= 0 {
			l.idle = slices.Delete(l.idle, i, i+1)
			s.discard()
		}
	})
}

func (s *spare) discard() {
	go func() {
		if <-s.ready; s.err == nil {
			_ = s.lane.Close()
		}
	}()
}

// take returns a lane to a member. One that is reused may turn out to have died meanwhile.
func (p *pool) take(ctx context.Context, id peer.ID) (lane *p2p.Lane, reused bool, err error) {
	l := p.link(id)
	var s *spare
	p.mu.Lock()
	if last := len(l.idle) - 1; last >= 0 {
		s, l.idle = l.idle[last], l.idle[:last]
		s.expiry.Stop()
	}
	p.mu.Unlock()
	if s == nil {
		lane, err = p.host.DialLane(ctx, id, p.mesh.Link(id).Clear)
		return lane, false, err
	}
	select {
	case <-s.ready:
		return s.lane, s.reused, s.err
	case <-ctx.Done():
		s.discard()
		return nil, false, ctx.Err()
	}
}

// reset closes the idle lanes to a member.
func (p *pool) reset(id peer.ID) {
	l := p.link(id)
	p.mu.Lock()
	defer p.mu.Unlock()
	l.empty()
}

func (l *link) empty() {
	for _, s := range l.idle {
		s.expiry.Stop()
		s.discard()
	}
	l.idle = nil
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stop()
	for _, l := range p.links {
		l.empty()
	}
}
