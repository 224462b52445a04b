// Package sharing finds out whether two sites' copies are the same physical copy, which must not be counted twice.
//
// Sites can share network folders, volumes and tape libraries, and neither paths nor inode numbers reveal that. For
// disks the package therefore runs a probe: each site plants a token, which is a name that has never been used, beside
// its files, and the other sites look for that token beside their own files. For tape, one site stores a marker in its
// archive, and the other site asks its own archive for that marker.
//
// [Service.Probe] runs a new probe for the files of one deletion. [Service.Compare] compares whole datasets or archives
// and caches the answer, which is accurate enough for the state of a rule.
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

// Mesh is the interface through which a Service reaches other sites.
type Mesh interface {
	// Open opens a stream to a member, through other sites if need be.
	Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error)
	// Serves reports whether this site accepts requests from a member: the member is a site, and is not denied here.
	Serves(id peer.ID) bool
}

// Archive is the site's tape archive.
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

// A Service runs this site's probes and comparisons, and answers those of other sites. It is safe for concurrent use.
type Service struct {
	Options

	ctx  context.Context // Cancelled by Close.
	stop context.CancelFunc
	work sync.WaitGroup // Counts the work that Close waits for.

	mu      sync.Mutex
	results *lru.Cache[comparisonKey, result]
	running map[comparisonKey]chan struct{} // Each is closed when its comparison ends.
}

// New returns a service, and registers its protocols with the host. The caller must close the service.
func New(o Options) *Service {
	s := &Service{Options: o, running: map[comparisonKey]chan struct{}{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.results, _ = lru.New[comparisonKey, result](maxResults) // It fails only on a size below one.

	o.Host.HandleSealed(probeProtocol, s.serveProbe)
	o.Host.HandleSealed(markerProtocol, p2p.Answer(s.answerMarker))
	o.Host.HandleSealed(compareProtocol, p2p.Answer(s.answerCompare))
	return s
}

// Close cancels the work in progress, and waits for it to end.
func (s *Service) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.work.Wait()
}

// enter registers work that Close must wait for. It returns false if the service has been closed. Otherwise the caller
// must call s.work.Done.
func (s *Service) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.ctx.Err() != nil {
		return false
	}
	s.work.Add(1)
	return true
}
