// Package deletion is the one door through which a site's data is deleted.
//
// Dropping, evicting, cleaning and retiring all call [Service.Delete], and differ only in their [Request]. Purging and
// destroying have an owner's consent in place of other copies. Every one of them asks [decide.Deletion.Check] before
// it erases a file.
//
// Delete works through the files in batches. For each batch it does this:
//
//  1. It asks other sites what they have, and takes a lease from each. Those sites are the keepers.
//  2. It probes which of the keepers share storage with this site or with each other.
//  3. It hides its own files. If a keeper's file is the same file after all, the keeper now cannot find it.
//  4. It has the keepers open their files afresh and read them: every byte, unless several copies remain.
//  5. It erases the files that pass the check, and puts the others back.
//
// The package also holds the keeper's end of those steps. Package model searches the protocol for ways to lose a file.
package deletion

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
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

// maxAttempts is how often sites that get in each other's way try, at random moments.
const maxAttempts = 4

// Mesh is what a Service needs to know of the other members.
type Mesh interface {
	// Open opens a stream to a member, through other sites if need be.
	Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error)
	// Serves reports whether a member is a site for which this site does work.
	Serves(id peer.ID) bool
	// Reads reports whether a member is among a dataset's readers.
	Reads(id peer.ID, name catalog.Name) bool
	// CatchUpOnRules fetches the rules that a member knows.
	CatchUpOnRules(ctx context.Context, id peer.ID)

	// RuleHolders returns the other sites that some rules cover and that have any of a dataset, the likeliest first.
	RuleHolders(ctx context.Context, dataset catalog.Dataset, rules []decide.Rule) []peer.ID
	// SearchHolders yields the members that may have some of a dataset, as they are found.
	SearchHolders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID]
	// ReadBack fetches and verifies a site's copies of some parts, and keeps nothing.
	ReadBack(ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part) (replica.Proof, error)
}

// Site is what a Service needs to know of its own site.
type Site interface {
	// CheckRootOwner fails if another node answers for this node's pool or, unless the name is empty, for the folder in
	// which this node has a dataset.
	CheckRootOwner(name catalog.Name) error
	// Retiring reports whether the site is handing its data over.
	Retiring() bool
	// Pulling reports whether files of a dataset are arriving.
	Pulling(name catalog.Name) bool
	// Shrunk is told that the site holds less of a dataset.
	Shrunk(name catalog.Name)
	// DeletedElsewhere is told that another site may just have deleted some of a dataset.
	DeletedElsewhere(name catalog.Name)
}

// Archive is the site's tape.
type Archive interface {
	// Taped returns the chunks of a page that the database has on tape.
	Taped(name catalog.Name, page chunk.Hash) ranges.Set
	// Prove returns the chunks of each part that the archive confirms now, and those of them that are proven. If
	// readBack is set, it first reads back the others.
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

// A Service deletes one site's files, and keeps its files for other sites that delete. It is safe for concurrent use.
type Service struct {
	Options
	needsRecovery wake.Signal
}

// New returns a service that answers the host's peers.
func New(o Options) *Service {
	s := &Service{Options: o, needsRecovery: wake.New()}
	o.Host.HandleSealed(leaseProtocol, s.serveLease)
	return s
}

func (s *Service) self() trust.Member {
	self, _ := s.Roster.Member(s.Host.ID())
	return self
}

// A Request asks for some of this site's copies of a dataset to be deleted, as far as that is safe.
type Request struct {
	Dataset catalog.Name
	// Choose returns the files. It is called once the site can give no lease on them.
	Choose func() ([]catalogdb.Part, error)
	// Awaited picks the rules that must hold even if they do not count this site's disk.
	Awaited func(decide.Rule) bool
	// OwnTape says what it means that this site's archive has a file.
	OwnTape TapeCredit
	Action  Action

	// AllOrNothing deletes nothing unless other sites claim all of the files, and stops at the first batch in which a
	// file fails its proof.
	AllOrNothing bool
	// GiveUpShared is for a file that another dataset here uses too. The file stays in any case. If GiveUpShared is
	// set, this dataset stops counting it once that is safe, so that it can go with the last dataset that uses it.
	GiveUpShared bool

	// BeforeHiding, unless it is nil, is called once before the first file is hidden.
	BeforeHiding func() error
	// Lock, unless it is nil, is held while files are erased.
	Lock func(context.Context) (unlock func(), err error)
}

// An Action says what becomes of the files that are safe.
type Action int

// The actions.
const (
	// Erase deletes the files.
	Erase Action = iota
	// ProveOnly has the files proven elsewhere, and leaves them alone.
	ProveOnly
	// DryRun leaves the files alone, and has only samples of them read elsewhere.
	DryRun
)

// A TapeCredit says how the deleting site's own archive counts.
type TapeCredit int

// The credits.
const (
	TapeIsNoCopy TapeCredit = iota
	TapeIsACopy
	// TapeIsEnough also lets a file on tape go without waiting for the awaited rules.
	TapeIsEnough
)

// A Result says which files were deleted, and why the others were not.
type Result struct {
	// Freed counts the files that were deleted, or that are safe if the action was not Erase.
	Freed manifest.Totals
	// KeptAt names the sites that keep them.
	KeptAt []string

	// GivenUp counts the files that stay on the disk only because the datasets in SharedWith use them.
	GivenUp    manifest.Totals
	SharedWith []catalog.Name

	// Left counts the files that are not safe, and Reason says why. Reason is nil if there are none.
	Left   manifest.Totals
	Reason error
}

// Delete carries out a request. An error means that it could not find out what is safe, or failed to delete.
func (s *Service) Delete(ctx context.Context, request Request) (Result, error) {
	if err := s.checkRootOwner(); err != nil {
		return Result{}, err
	}
	s.recoverNow()

	var result Result
	for tries := 1; ; tries++ {
		a := s.newAttempt(request, &result)
		err := a.run(ctx)

		settled := err == nil && result.Reason == nil || !a.contended || tries == maxAttempts
		if settled || !wake.Sleep(ctx, rand.N(time.Duration(tries)*time.Second)) {
			s.logResult(request, result)
			return result, err
		}
		if request.Action != Erase { // The next attempt counts the same files again.
			result = Result{}
		}
		result.Left, result.Reason = manifest.Totals{}, nil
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

// NeedsRecovery is told that files could not be put back, or that a probe could not be removed.
func (s *Service) NeedsRecovery() { s.needsRecovery.Notify() }

// recoverNow puts back what an interrupted deletion has left hidden. If that fails, Run goes on trying.
func (s *Service) recoverNow() {
	if s.Copies.Recover() != nil {
		s.NeedsRecovery()
	}
}

// Start puts back the files that a crash has left hidden, before anything can miss them. It returns a function that
// goes on trying whenever that fails, until its context ends.
func (s *Service) Start() (run func(context.Context)) {
	s.recoverNow()

	return func(ctx context.Context) {
		for {
			select {
			case <-s.needsRecovery:
				s.recoverWithBackoff(ctx)
			case <-ctx.Done():
				return
			}
		}
	}
}

func (s *Service) recoverWithBackoff(ctx context.Context) {
	warn := sync.OnceFunc(func() { s.Log.Warn("cannot yet put back the files that an interrupted deletion has hidden") })

	for failures := 0; wake.Sleep(ctx, wake.Backoff(failures, time.Minute)); failures++ {
		if s.Copies.Recover() == nil {
			return
		}
		warn()
	}
}
