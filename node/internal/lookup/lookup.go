// Package lookup finds a dataset by its name, as the first step of nearly every command. A lookup checks the name,
// catches up on the dataset's records with other sites and, if asked to, checks that the caller may read the dataset.
package lookup

import (
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	Catalog *catalogdb.Catalog
	Ledger  *ledger.Ledger
	Peers   *peers.Manager
	Access  *access.Checker
	// Resolve fetches and applies the lists of files that the catalog lacks of a dataset.
	Resolve func(context.Context, catalog.Name) error
	// FollowsGossip is set for a node that hears of publications without asking: a site that is serving.
	FollowsGossip bool
}

// A Service looks datasets up. It is safe for concurrent use.
type Service struct {
	Options
	throttle syncThrottle
}

// New returns a Service.
func New(o Options) *Service { return &Service{Options: o} }

// SyncPattern checks a pattern, and catches up on the datasets that it could match. It returns the parsed pattern.
func (s *Service) SyncPattern(ctx context.Context, pattern catalog.Pattern) (catalog.Pattern, error) {
	pattern, err := catalog.ParsePattern(string(pattern))
	if err != nil {
		return "", err
	}

	if name, err := catalog.ParseName(string(pattern)); err == nil {
		return pattern, s.Peers.Refresh(ctx, catalogdb.Topic(name))
	}
	if scope := pattern.Scope(); scope != "" {
		return pattern, s.Peers.Refresh(ctx, record.Topic{Scope: scope})
	}
	return pattern, s.Peers.Refresh(ctx)
}

// Dataset checks a dataset's name, catches up on its records, and describes it. Any member may know that much.
func (s *Service) Dataset(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return catalog.Dataset{}, err
	}

	err := s.sync(ctx, name)
	if errors.As(err, new(*peers.UnreachableError)) && !s.Catalog.Has(name) {
		return catalog.Dataset{}, errkind.NotFound("the dataset is not known here, and %w", err)
	}
	if err := s.Peers.IgnoreUnreachable(err); err != nil {
		return catalog.Dataset{}, err
	}

	if !s.Catalog.Has(name) {
		s.syncSimilarNames(ctx, name)
	}
	return s.Catalog.Dataset(name)
}

func (s *Service) sync(ctx context.Context, name catalog.Name) error {
	known := func() bool { return s.Catalog.Has(name) }
	return s.Peers.SyncUntil(ctx, known, catalogdb.Topic(name))
}

// syncSimilarNames fetches the names from which the error for an unknown dataset draws its suggestions. It ignores
// failures, which only make the suggestions worse.
func (s *Service) syncSimilarNames(ctx context.Context, name catalog.Name) {
	ctx, cancel := context.WithTimeout(ctx, peers.LongWait)
	defer cancel()

	_ = s.Peers.Refresh(ctx, record.Topic{Scope: name.Scope()})
	if !slices.Contains(s.Ledger.Log.Scopes(), name.Scope()) { // The scope itself may be misspelt.
		_ = s.Peers.Refresh(ctx)
	}
}

// Readable is [Service.Dataset] for a caller that wants the dataset's files or their list, and so must be a reader.
func (s *Service) Readable(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	dataset, err := s.Dataset(ctx, name)
	if err != nil {
		return dataset, err
	}
	return dataset, s.Access.MayServe(ctx, name)
}

// Fetchable is [Service.Readable] for a caller that wants to fetch one version, or the present version if version is
// empty. A withdrawn dataset has no present version.
func (s *Service) Fetchable(ctx context.Context, name catalog.Name, version catalog.Version) (catalog.Dataset, error) {
	dataset, err := s.Readable(ctx, name)
	if err != nil {
		return dataset, err
	}
	if dataset.Withdrawn && version == "" {
		return dataset, errkind.NotFound("the dataset has been withdrawn; " +
			"`ferry log` lists its versions, which `ferry get --version` may still bring")
	}
	return dataset, nil
}
