// Package lanes manages the lanes on which this site fetches data, for its own pulls and as a relay. A lane is a
// connection to one neighbour that carries only span requests and the contents of files.
//
// The [Pool] dials lanes, keeps idle lanes open for the next user, and remembers how many lanes each neighbour needs.
// [Request] sends one span request on a lane. [Pool.CountFailure] halts a link that keeps failing, and probes the link
// until it works again.
package lanes

import (
	"context"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// IdleTimeout is how long an unused lane is kept open.
const IdleTimeout = 30 * time.Second

// Options configure a Pool.
type Options struct {
	Host  *p2p.Host
	Links *link.Table
	Mesh  local.Mesh
	Names local.Names
	// Tasks runs the probes of halted links.
	Tasks *local.Tasks
	Log   *slog.Logger
}

// A Pool holds the idle lanes to all neighbours. It is safe for concurrent use.
type Pool struct {
	options  Options
	loopback link.Link // the link from this site to itself
	ctx      context.Context
	cancel   context.CancelFunc

	mu    sync.Mutex
	peers map[peer.ID]*peerPool

	probesMu sync.Mutex
	probes   map[peer.ID]wake.Signal // wakes the probe of a halted link
}

// A peerPool is the pool's state for one neighbour. The pool's lock guards it.
type peerPool struct {
	idle        []*idleLane // the most recently used lane is last
	provenLanes int         // how many lanes earlier pulls found useful
}

// An idleLane is a lane that nobody is using. It may still be being dialled.
type idleLane struct {
	dialled chan struct{} // closed once lane and err are set
	lane    *p2p.Lane
	err     error
	reused  bool // the lane has had a user before
	expiry  *time.Timer
}

// NewPool returns an empty pool.
func NewPool(o Options) *Pool {
	ctx, cancel := context.WithCancel(context.Background())
	return &Pool{
		options:  o,
		loopback: link.Unmanaged(),
		ctx:      ctx,
		cancel:   cancel,
		peers:    map[peer.ID]*peerPool{},
		probes:   map[peer.ID]wake.Signal{},
	}
}

// Close closes the idle lanes, and any lane that is returned later.
func (p *Pool) Close() {
	p.cancel()
	p.CloseAllIdle()
}

// Link returns the link to a member. For this site itself, it returns a link to which no limit applies.
func (p *Pool) Link(id peer.ID) link.Link {
	if id == p.options.Host.ID() {
		return p.loopback
	}
	return p.options.Links.Link(id)
}

// peerPool returns the state for a neighbour, and creates it if needed. The lock must be held.
func (p *Pool) peerPool(id peer.ID) *peerPool {
	if p.peers[id] == nil {
		p.peers[id] = &peerPool{}
	}
	return p.peers[id]
}

// InitialCount returns how many lanes to start with for a round trip, if nothing else is known about the route.
func InitialCount(rtt time.Duration) int { return sched.FirstLanes(rtt, runtime.GOMAXPROCS(0)) }

// InitialPace returns the pace at which a direct route to a neighbour starts.
func (p *Pool) InitialPace(id peer.ID) sched.Pace {
	rtt := p.options.Host.Path(id).RTT
	if fixed := p.options.Links.Link(id).In.Rules().Lanes; fixed > 0 {
		return sched.Pace{RTT: rtt, Lanes: fixed, Fixed: true}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	return sched.Pace{RTT: rtt, Lanes: max(p.peerPool(id).provenLanes, InitialCount(rtt))}
}

// RememberPace records how many lanes a pull found useful, for the next pull from the same neighbour to start with.
// One pull can at most halve the number.
func (p *Pool) RememberPace(id peer.ID, pace sched.Pace) {
	p.mu.Lock()
	defer p.mu.Unlock()

	neighbour := p.peerPool(id)
	neighbour.provenLanes = max(pace.ProvenLanes(), neighbour.provenLanes/2)
}

// Warm dials lanes to a neighbour in the background, so that their handshakes overlap other work. It stops when count
// lanes are idle, or as many as a route starts with.
func (p *Pool) Warm(id peer.ID, count int) {
	count = min(count, p.InitialPace(id).Lanes)

	p.mu.Lock()
	defer p.mu.Unlock()
	neighbour := p.peerPool(id)
	for len(neighbour.idle) < count && p.ctx.Err() == nil {
		idle := &idleLane{dialled: make(chan struct{})}
		go func() {
			defer close(idle.dialled)
			idle.lane, idle.err = p.dial(p.ctx, id)
		}()
		p.addIdle(neighbour, idle)
	}
}

func (p *Pool) dial(ctx context.Context, id peer.ID) (*p2p.Lane, error) {
	return p.options.Host.DialLane(ctx, id, p.options.Links.Clear(id))
}

// Take returns an idle lane to a neighbour, or dials a new one. A reused lane may have died while it was idle.
func (p *Pool) Take(ctx context.Context, id peer.ID) (lane *p2p.Lane, reused bool, err error) {
	if idle := p.popIdle(id); idle != nil {
		lane, err = idle.await(ctx)
		reused = idle.reused
	} else {
		lane, err = p.dial(ctx, id)
	}
	if err != nil {
		return nil, false, err
	}

	lane.SetBuffers(p.options.Links.Link(id).In.Rules().TCPBuffer, 0)
	return lane, reused, nil
}

// popIdle removes and returns the most recently used idle lane to a neighbour, or nil.
func (p *Pool) popIdle(id peer.ID) *idleLane {
	p.mu.Lock()
	defer p.mu.Unlock()

	neighbour := p.peerPool(id)
	last := len(neighbour.idle) - 1
	if last < 0 {
		return nil
	}
	idle := neighbour.idle[last]
	neighbour.idle = neighbour.idle[:last]
	idle.expiry.Stop()
	return idle
}

// Put returns a lane to the pool. The lane must have no unanswered request.
func (p *Pool) Put(lane *p2p.Lane) {
	idle := &idleLane{dialled: make(chan struct{}), lane: lane, reused: true}
	close(idle.dialled)

	// An encrypted lane is not kept if this site wants a clear one, because the other end may agree next time.
	matchesSettings := lane.Clear == p.options.Links.Clear(lane.Peer)

	p.mu.Lock()
	defer p.mu.Unlock()
	neighbour := p.peerPool(lane.Peer)
	if p.ctx.Err() != nil || !matchesSettings || len(neighbour.idle) >= link.MaxLanes {
		idle.discard()
		return
	}
	p.addIdle(neighbour, idle)
}

// addIdle keeps a lane until it is taken or expires. The lock must be held.
func (p *Pool) addIdle(neighbour *peerPool, idle *idleLane) {
	neighbour.idle = append(neighbour.idle, idle)
	idle.expiry = time.AfterFunc(IdleTimeout, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if i := slices.Index(neighbour.idle, idle); i >= 0 {
			neighbour.idle = slices.Delete(neighbour.idle, i, i+1)
			idle.discard()
		}
	})
}

// CloseIdle closes the idle lanes to one neighbour.
func (p *Pool) CloseIdle(id peer.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.peerPool(id).closeIdle()
}

// CloseAllIdle closes the idle lanes to all neighbours.
func (p *Pool) CloseAllIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, neighbour := range p.peers {
		neighbour.closeIdle()
	}
}

func (n *peerPool) closeIdle() {
	for _, idle := range n.idle {
		idle.expiry.Stop()
		idle.discard()
	}
	n.idle = nil
}

// await returns the lane once it has been dialled. If ctx ends first, the lane is discarded.
func (l *idleLane) await(ctx context.Context) (*p2p.Lane, error) {
	select {
	case <-l.dialled:
		return l.lane, l.err
	case <-ctx.Done():
		l.discard()
		return nil, ctx.Err()
	}
}

// discard closes the lane in the background, once it has been dialled.
func (l *idleLane) discard() {
	go func() {
		<-l.dialled
		if l.err == nil {
			_ = l.lane.Close()
		}
	}()
}
