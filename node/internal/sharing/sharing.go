// Package sharing finds out whether two sites' copies are one physical thing.
//
// Sites share network folders, volumes and tape libraries, and neither paths nor inode numbers show that. So for disks
// each site plants a probe beside its files and the other looks for it. For archives one site stores a marker, and the
// other asks its own archive about that.
//
// [Service.Probe] does so afresh for the files of one deletion. [Service.Compare] does so for whole datasets and
// remembers the answer for a while, which is good enough for the state of a rule.
package sharing

import (
	"context"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
)

const (
	probeProtocol   = "/ferry/probe/1"
	markerProtocol  = "/ferry/archive-marker/1"
	compareProtocol = "/ferry/compare/1"
)

// Mesh is what a Service needs from the rest of the node.
type Mesh interface {
	// Open opens a stream to a member, through other sites if need be.
	Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error)
	// Serves reports whether a member is a site for which this site does work.
	Serves(id peer.ID) bool
}

// Archive is the site's tape.
type Archive interface {
	// ID returns the name that the admin has given the archive, or "".
	ID() string
	// Mark stores this site's marker, and reports whether the archive has confirmed it.
	Mark(ctx context.Context) (stored bool, err error)
	// SeesMark reports whether the archive has another site's marker.
	SeesMark(ctx context.Context, other peer.ID) (bool, error)
}

// Options configure a Service.
type Options struct {
	Host    *p2p.Host
	Mesh    Mesh
	Copies  *replica.Store
	Archive Archive
}

// A Service is one site's end of all probes. It is safe for concurrent use.
type Service struct {
	Options

	ctx  context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	mu      sync.Mutex
	results *lru.Cache[comparisonKey, result]
	running map[comparisonKey]chan struct{} // Each is closed when its comparison ends.
}

// New returns a service that answers the host's peers. It must be closed.
func New(o Options) *Service {
	s := &Service{Options: o, running: map[comparisonKey]chan struct{}{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.results, _ = lru.New[comparisonKey, result](maxResults) // It fails only on a size below one.

	o.Host.HandleSealed(probeProtocol, s.serveProbe)
	o.Host.HandleSealed(markerProtocol, p2p.Answer(s.answerMarker))
	o.Host.HandleSealed(compareProtocol, p2p.Answer(s.answerCompare))
	return s
}

// Close ends the work that is under way, and waits for it.
func (s *Service) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.work.Wait()
}

// enter counts work that Close must wait for. It returns false if the service has been closed.
func (s *Service) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.ctx.Err() != nil {
		return false
	}
	s.work.Add(1)
	return true
}
