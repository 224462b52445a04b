package publisher

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// Register returns the summary of the files that are registered for a dataset. It fails if there are none.
func (s *Service) Register(name catalog.Name) (catalog.Register, error) {
	register, found, err := s.Copies.Register(name)
	if err == nil && !found {
		return register, errkind.NotFound("no files are registered for it here; `ferry registered` lists what is")
	}
	return register, err
}

// Release publishes all the files that are registered for a dataset, in one publication.
func (s *Service) Release(ctx context.Context, name catalog.Name, message string, readers []string) (Result, error) {
	if err := s.Access.MayPublish(name); err != nil {
		return Result{}, err
	}
	register, err := s.Register(name)
	if err != nil {
		return Result{}, err
	}
	if err := s.Peers.Refresh(ctx, catalogdb.Topic(name)); err != nil {
		return Result{}, err
	}

	job := publish.Job{
		Disk:    s.Root.Disk,
		Catalog: s.Catalog,
		Copies:  s.Copies,
		Dataset: name,
		Replica: s.Root.Folder(string(name)),
	}
	return s.Publish(ctx, Publication{
		Dataset:      name,
		Intent:       catalogdb.Intent{Attrs: register.Attrs, Message: message},
		Readers:      readers,
		Need:         AvailableList,
		Fill:         job.Release,
		AfterSigning: func() error { return s.Copies.ClearRegistered(name) },
	})
}

// Discard forgets the files that are registered for a dataset, and returns their summary.
func (s *Service) Discard(ctx context.Context, name catalog.Name) (catalog.Register, error) {
	unlock, err := s.Locks.Lock(ctx, name)
	if err != nil {
		return catalog.Register{}, err
	}
	defer unlock()

	register, err := s.Register(name)
	if err != nil {
		return register, err
	}
	return register, s.Copies.ClearRegistered(name)
}
