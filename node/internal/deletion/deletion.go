package deletion

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// maxAttempts is how many times a deletion is tried when other sites' deletions get in its way.
const maxAttempts = 4

// Mesh is what a Service needs to know of the other members.
type Mesh interface {
	// Open opens a stream to a member, through other sites if need be.
	Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error)
	// Serves reports whether a member is a site whose requests this site accepts.
	Serves(id peer.ID) bool
	// Reads reports whether a member is among a dataset's readers.
	Reads(id peer.ID, name catalog.Name) bool
	// CatchUpOnRules fetches the rules that a member knows.
	CatchUpOnRules(ctx context.Context, id peer.ID)

	// RuleHolders returns the other sites that some rules cover and that have any files of a dataset. The sites that
	// are most likely to have the files come first.
	RuleHolders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) []peer.ID
	// SearchHolders yields the members that may have some of a dataset, as they are found.
	SearchHolders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID]
	// ReadBack downloads and verifies another site's copies of some parts, and discards the bytes.
	ReadBack(ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part) (replica.Proof, error)
}

// Site is what a Service needs to know of its own site.
type Site interface {
	// CheckRootOwner fails if this node's storage root is marked as another node's. If the name is not empty, it also
	// fails if this node's files of that dataset lie in another node's root. Only a root's owner deletes files there,
	// or promises to keep them.
	CheckRootOwner(name catalog.Name) error
	// Retiring reports whether the site is handing its data over to other sites, in order to leave.
	Retiring() bool
	// Pulling reports whether files of a dataset are arriving.
	Pulling(name catalog.Name) bool
	// CopiesDeleted is called when this site has deleted files of a dataset.
	CopiesDeleted(name catalog.Name)
	// DeletedElsewhere is called when another site may just have deleted files of a dataset.
	DeletedElsewhere(name catalog.Name)
}

// Archive is the site's tape archive.
type Archive interface {
	// Taped returns the chunks of a page that are on tape according to the database.
	Taped(name catalog.Name, page chunk.Hash) ranges.Set
	// Prove asks the archive about some parts. For each part, it returns the chunks that the archive confirms now, and
	// the confirmed chunks that are also proven, by a checksum or by having been read back. If readBack is set, Prove
	// first reads back the files that are not proven.
	Prove(
		ctx context.Context, name catalog.Name, parts []catalogdb.Part, readBack bool,
	) (confirmed, proven []ranges.Set, err error)
	// Destroy removes a dataset from the archive.
	Destroy(ctx context.Context, name catalog.Name) error
}

// Options configure a Service.
type Options struct {
	Host    *p2p.Host
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Roster  *trust.Roster
	Rules   *rulestore.Store
	Leases  *Leases
	Sharing *sharing.Service
	Archive Archive
	Mesh    Mesh
	Site    Site
	// Enter begins work that the node must wait for before it closes. The context that it returns ends with the node.
	Enter func(context.Context) (_ context.Context, leave func())
	Log   *slog.Logger
}

// A Service deletes one site's files, and acts as a keeper when other sites delete theirs. It is safe for concurrent
// use.
type Service struct {
	Options
	needsRecovery wake.Signal
}

// New returns a service, and registers it with the host to answer other sites' requests for leases.
func New(o Options) *Service {
	s := &Service{Options: o, needsRecovery: wake.New()}
	o.Host.HandleSealed(leaseProtocol, s.serveLease)
	return s
}

func (s *Service) self() trust.Member {
	self, _ := s.Roster.Member(s.Host.ID())
	return self
}

// Delete deletes the files of a request, as far as that is safe. Files that must stay are counted in the result, and
// are not an error. An error means that Delete could not find out what is safe, or that it failed to delete a file.
func (s *Service) Delete(ctx context.Context, request Request) (Result, error) {
	if err := s.checkRootOwner(); err != nil {
		return Result{}, err
	}
	s.recoverNow()

	var result Result
	for tries := 1; ; tries++ {
		a := s.newAttempt(request, &result)
		err := a.run(ctx)

		// The pause is random, so that two sites that got in each other's way do not meet again.
		succeeded := err == nil && result.Reason == nil
		worthRetrying := !succeeded && a.contended && tries < maxAttempts
		pause := rand.N(time.Duration(tries) * time.Second)
		if !worthRetrying || !wake.Sleep(ctx, pause) {
			s.logResult(request, result)
			return result, err
		}
		if request.Action != Erase { // The next attempt counts the same files again.
			result = Result{}
		}
		result.Left = manifest.Totals{}
		result.Reason = nil
	}
}

func (s *Service) checkRootOwner() error {
	if err := s.Site.CheckRootOwner(""); err != nil {
		return fmt.Errorf("this node %w, which alone deletes there", err)
	}
	return nil
}

func (s *Service) logResult(request Request, result Result) {
	if request.Action != Erase || result.Freed.Files == 0 {
		return
	}
	keptAt := strings.Join(result.KeptAt, ",")
	s.Log.Info("deleted files", "dataset", request.Dataset, "files", result.Freed.Files, "kept_at", keptAt)
}
