package transfer

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// laneIdle is how long an unused lane is kept open.
const laneIdle = 30 * time.Second

// A lanePool keeps lanes open between pulls, and remembers what each link has shown.
type lanePool struct {
	host     *p2p.Host
	settings *link.Table
	ctx      context.Context
	stop     context.CancelFunc

	mu    sync.Mutex
	links map[peer.ID]*berth
}

// A berth is the pool's part for one member.
type berth struct {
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

func newLanePool(host *p2p.Host, settings *link.Table) *lanePool {
	p := &lanePool{host: host, settings: settings, links: map[peer.ID]*berth{}}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

func (p *lanePool) berth(id peer.ID) *berth {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.links[id] == nil {
		p.links[id] = &berth{}
	}
	return p.links[id]
}

// pace returns the pace at which a route to a member starts.
func (p *lanePool) pace(id peer.ID) sched.Pace {
	l, rtt, fixed := p.berth(id), p.host.Path(id).RTT, p.settings.Link(id).In.Rules().Lanes
	p.mu.Lock()
	defer p.mu.Unlock()
	return sched.Pace{RTT: rtt, Fixed: fixed > 0, Lanes: cmp.Or(fixed, max(l.proven, p.first(rtt)))}
}

func (*lanePool) first(rtt time.Duration) int { return sched.FirstLanes(rtt, runtime.GOMAXPROCS(0)) }

func (p *lanePool) remember(id peer.ID, pace sched.Pace) {
	l := p.berth(id)
	p.mu.Lock()
	defer p.mu.Unlock()
	l.proven = max(pace.Proven(), l.proven/2)
}

// warm starts dialling up to n lanes, so that their handshakes overlap the fetching of manifests.
func (p *lanePool) warm(id peer.ID, n int) {
	l, n := p.berth(id), min(n, p.pace(id).Lanes)
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(l.idle) < n && p.ctx.Err() == nil {
		s := &spare{ready: make(chan struct{})}
		go func() {
			defer close(s.ready)
			s.lane, s.err = p.host.DialLane(p.ctx, id, p.settings.Clear(id))
		}()
		p.shelve(l, s)
	}
}

// put takes back a lane on which nothing is under way.
func (p *lanePool) put(lane *p2p.Lane) {
	l, s := p.berth(lane.Peer), &spare{ready: make(chan struct{}), lane: lane, reused: true}
	close(s.ready)
	settingsHold := lane.Clear == p.settings.Clear(lane.Peer) // or else the other end may yet agree
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil || !settingsHold || len(l.idle) >= link.MaxLanes {
		s.discard()
		return
	}
	p.shelve(l, s)
}

func (p *lanePool) shelve(l *berth, s *spare) {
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
		<-s.ready
		if s.err == nil {
			_ = s.lane.Close()
		}
	}()
}

// take returns a lane to a member. One that is reused may turn out to have died meanwhile.
func (p *lanePool) take(ctx context.Context, id peer.ID) (lane *p2p.Lane, reused bool, err error) {
	if lane, reused, err = p.find(ctx, id); err == nil {
		lane.SetBuffers(p.settings.Link(id).In.Rules().TCPBuffer, 0)
	}
	return lane, reused, err
}

func (p *lanePool) find(ctx context.Context, id peer.ID) (lane *p2p.Lane, reused bool, err error) {
	l := p.berth(id)
	var s *spare
	p.mu.Lock()
	if last := len(l.idle) - 1; last >= 0 {
		s, l.idle = l.idle[last], l.idle[:last]
		s.expiry.Stop()
	}
	p.mu.Unlock()
	if s == nil {
		lane, err = p.host.DialLane(ctx, id, p.settings.Clear(id))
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
func (p *lanePool) reset(id peer.ID) {
	l := p.berth(id)
	p.mu.Lock()
	defer p.mu.Unlock()
	l.empty()
}

func (l *berth) empty() {
	for _, s := range l.idle {
		s.expiry.Stop()
		s.discard()
	}
	l.idle = nil
}

func (p *lanePool) close() {
	p.stop()
	p.resetAll()
}

func (p *lanePool) resetAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.links {
		l.empty()
	}
}
