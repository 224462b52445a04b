// Package publisher makes this node's publications, and its other records about datasets.
//
// Every change of a dataset takes the same steps: lock the dataset, bring its list of files up to date, fill a draft,
// sign the draft, and tell other sites. [Service.Scan] fills the draft from files on disk, with the help of package
// publish. [Service.Revise] and [Service.Publish] leave that step to their caller.
package publisher

import (
	"context"
	"errors"
	"log/slog"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lists"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Ledger  *ledger.Ledger
	Access  *access.Checker
	Paths   access.Paths
	Peers   *peers.Manager
	Lookup  *lookup.Service
	Lists   *lists.Spreader
	Root    posix.Root
	Content content.Handler

	// Describe brings the storage root's copy of a dataset's records up to date.
	Describe func(context.Context, catalog.Name)
	// Adopted is called when files have begun to count as copies without a publication.
	Adopted func(catalog.Name)
	// CopiesGained is called when this site may hold more of a dataset than before.
	CopiesGained func(catalog.Name)

	// Transient is set for a node that runs for one command.
	Transient bool
	Log       *slog.Logger
}

// A Service publishes for one node. It is safe for concurrent use.
type Service struct {
	Options
	// Locks lets one call at a time publish into a dataset, or delete its files.
	Locks DatasetLocks
}

// New returns a Service.
func New(o Options) *Service { return &Service{Options: o} }

// Completeness says how much of a dataset's list of files a caller needs.
type Completeness bool

const (
	// WholeList fails if the list of any publication cannot be fetched.
	WholeList Completeness = true
	// AvailableList goes on without such lists, and logs a warning.
	AvailableList Completeness = false
)

// LockAndResolve locks a dataset, and then brings its list of files up to date.
func (s *Service) LockAndResolve(ctx context.Context, name catalog.Name, need Completeness) (unlock func(), _ error) {
	unlock, err := s.Locks.Lock(ctx, name)
	if err != nil {
		return nil, err
	}

	incomplete, err := catalogdb.SplitIncomplete(s.Lookup.Resolve(ctx, name))
	if err == nil && need == WholeList {
		err = incomplete
	}
	if err != nil {
		unlock()
		return nil, err
	}
	if incomplete != nil && !errors.Is(incomplete, errkind.ErrDenied) {
		s.Log.Warn("going on without having seen all that others published", "dataset", name, "reason", incomplete)
	}
	return unlock, nil
}

// A Publication is a change of a dataset that the caller describes.
type Publication struct {
	Dataset catalog.Name
	Intent  catalogdb.Intent
	// Readers, unless it is empty, replaces the dataset's readers.
	Readers []string
	Need    Completeness
	// Fill adds entries to the draft.
	Fill func(context.Context, *replica.Draft) error
	// AfterSigning, unless it is nil, is called before the dataset is unlocked.
	AfterSigning func() error
}

// Publish fills and signs a publication. The caller has checked that this node may publish, and has caught up on the
// dataset's records.
func (s *Service) Publish(ctx context.Context, p Publication) (result Result, _ error) {
	unlock, err := s.LockAndResolve(ctx, p.Dataset, p.Need)
	if err != nil {
		return result, err
	}
	defer unlock()
	p.Intent.Access, err = s.readersForPublication(ctx, p.Dataset, p.Readers)
	if err != nil {
		return result, err
	}

	readError := s.DB.WatchReadErrors()
	draft, err := s.Copies.Draft(p.Dataset, p.Intent)
	if err != nil {
		return result, err
	}
	if err := p.Fill(ctx, draft); err != nil {
		return result, err
	}
	if err := readError(); err != nil { // A row that could not be read may have left a file out of the draft.
		return result, err
	}
	payload, err := draft.Finish()
	result.Changes = draft.Counted()
	if err != nil {
		return result, err
	}

	result.Dataset, err = s.sign(ctx, p.Dataset, payload)
	if err != nil {
		return result, err
	}
	s.Describe(ctx, p.Dataset)
	if p.AfterSigning == nil {
		return result, nil
	}
	return result, p.AfterSigning()
}

// CheckOwner catches up on a dataset, and returns nil if it exists and this node may both read it and publish into it.
func (s *Service) CheckOwner(ctx context.Context, name catalog.Name) error {
	if err := s.Access.MayPublish(name); err != nil {
		return err
	}
	_, err := s.Lookup.Readable(ctx, name)
	return err
}

// Revise makes one publication into a dataset that exists, and whose whole list of files can be fetched.
func (s *Service) Revise(
	ctx context.Context, name catalog.Name, intent catalogdb.Intent, fill func(context.Context, *replica.Draft) error,
) (Result, error) {
	if err := s.CheckOwner(ctx, name); err != nil {
		return Result{}, err
	}
	return s.Publish(ctx, Publication{Dataset: name, Intent: intent, Need: WholeList, Fill: fill})
}

// PublishIntent signs a publication that lists no files. The caller has locked the dataset.
func (s *Service) PublishIntent(ctx context.Context, name catalog.Name, intent catalogdb.Intent) (err error) {
	intent.Access, err = s.readersForPublication(ctx, name, nil)
	if err != nil {
		return err
	}
	draft, err := s.Catalog.Draft(name, intent)
	if err != nil {
		return err
	}
	payload, err := draft.Finish()
	if err != nil {
		return err
	}
	_, err = s.sign(ctx, name, payload)
	return err
}

// sign signs and spreads a publication, and describes the dataset afterwards. A nil payload means that the draft
// changed nothing, so that there is nothing to sign.
func (s *Service) sign(ctx context.Context, name catalog.Name, payload []byte) (catalog.Dataset, error) {
	if s.Copies.HasHeld(name) || payload != nil {
		defer s.CopiesGained(name)
	}

	if payload != nil {
		r, err := s.Ledger.Sign(record.Publication, catalogdb.Topic(name), payload)
		if err != nil {
			return catalog.Dataset{}, err
		}
		_, err = catalogdb.SplitIncomplete(s.Lookup.Resolve(ctx, name)) // LockAndResolve has warned of missing lists.
		s.Peers.Spread(ctx, r)
		if err != nil {
			return catalog.Dataset{}, err
		}
		s.offerList(ctx, name, r.ID)
	}

	dataset, err := s.Catalog.Dataset(name)
	dataset.Restricted = s.Access.Restricted(name)
	if err == nil && payload == nil {
		err = s.DB.Sync() // An earlier attempt may have signed the same change, and then failed to sync it.
	}
	return dataset, err
}

// offerList gives a new publication's list of files to other sites now, if this node is transient and so cannot do that
// later. It warns the user if no site takes the list.
func (s *Service) offerList(ctx context.Context, name catalog.Name, publication chunk.Hash) {
	if !s.Transient || len(s.Peers.ConnectedSites()) == 0 {
		return // If no site could be reached, the user has been warned already.
	}

	coverage, err := s.Lists.OfferNow(ctx, name, publication)
	var reason string
	switch {
	case err != nil:
		reason = err.Error()
	case coverage.Sites > 0 || coverage.Wanted == 0:
		return
	case len(coverage.TooOld) > 0:
		reason = "these sites are too old to keep it: " + strings.Join(coverage.TooOld, ", ")
	default:
		reason = "no site that may read it has answered"
	}
	s.Peers.WarnOnce("the list of files is only on this machine until `ferry serve` runs here: " + reason)
}
