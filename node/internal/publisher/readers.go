package publisher

import (
	"context"
	"errors"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/transfer"
)

// SetReaders changes a dataset's readers, even if the dataset has been closed, and returns the new readers.
func (s *Service) SetReaders(
	ctx context.Context, name catalog.Name, change access.ReaderChange,
) (catalogdb.Access, error) {
	if err := s.CheckOwner(ctx, name); err != nil {
		return catalogdb.Access{}, err
	}
	unlock, err := s.Locks.Lock(ctx, name)
	if err != nil {
		return catalogdb.Access{}, err
	}
	defer unlock()

	_, err = s.changeReaders(ctx, name, change)
	return s.Access.Readers(name), err
}

// readersForPublication returns the readers that a dataset's next publication must state. If names is not empty, it
// replaces the present readers. The caller has locked the dataset.
func (s *Service) readersForPublication(
	ctx context.Context, name catalog.Name, names []string,
) (*catalogdb.Access, error) {
	if err := s.Access.SelfMayRead(name); err != nil && !errors.Is(err, transfer.ErrUnknownDataset) {
		return nil, err
	}

	var change access.ReaderChange
	if len(names) > 0 {
		change.Set = &names
	}
	return s.changeReaders(ctx, name, change)
}

// changeReaders applies a change, and returns the readers that the dataset's next publication must state. It returns
// nil for a dataset whose readers have never been set.
//
// For a dataset that exists, it signs a control record at once. So the readers are narrowed before the publication that
// follows makes any new file available.
func (s *Service) changeReaders(
	ctx context.Context, name catalog.Name, change access.ReaderChange,
) (*catalogdb.Access, error) {
	old := s.Access.Readers(name)
	next, err := s.Access.ApplyChange(old, change)
	switch {
	case err != nil:
		return nil, err
	case next.Same(old) && old.Serial == 0:
		return nil, nil
	case next.Same(old):
		return &old, nil
	case !s.Catalog.Has(name):
		return &next, nil
	}

	r, err := s.Ledger.Sign(record.Control, catalogdb.Topic(name), wire.Encode(catalogdb.ControlRecord{Access: &next}))
	if err != nil {
		return nil, err
	}
	s.Describe(ctx, name)
	s.Peers.Spread(ctx, r)
	return &next, nil
}
