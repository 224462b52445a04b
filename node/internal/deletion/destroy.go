package deletion

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
)

// Destroy deletes this site's files of a dataset whose destruction is confirmed, from the pool and from the archive.
// Files in place, edited files, and files that another dataset uses stay on the disk, and only stop counting for this
// dataset.
func (s *Service) Destroy(ctx context.Context, name catalog.Name) error {
	if err := s.Leases.checkRecovered(); err != nil {
		return err
	}
	s.recoverNow()

	parts, err := kv.Collect(s.Copies.Holdings(name))
	if err != nil {
		return err
	}
	for some := range slices.Chunk(parts, maxParts) {
		if err := s.destroyParts(ctx, name, some); err != nil {
			return err
		}
	}

	purged, err := s.Purge(ctx, PurgeRequest{
		Pattern:     catalog.Pattern(name),
		OwnerOrders: func(catalog.Name) bool { return true },
		spareEdits:  true,
	})
	if err != nil {
		return err
	}
	if purged.Reason != nil {
		s.Log.Warn("some files that were set aside outlive their destroyed dataset; `ferry aside` lists them",
			"dataset", name, "files", purged.Left.Files, "reason", purged.Reason)
	}

	if err := s.Copies.Abandon(name); err != nil {
		return err
	}
	return s.Archive.Destroy(ctx, name)
}

// destroyParts erases the managed copies in some parts that no other dataset uses, and stops counting all copies in
// those parts.
func (s *Service) destroyParts(ctx context.Context, name catalog.Name, parts []catalogdb.Part) error {
	readErrors := s.DB.WatchReadErrors()
	var all []replica.Copy
	for _, part := range parts {
		copies, err := s.Copies.CopiesOf(name, part)
		if err != nil {
			return err
		}
		all = append(all, copies...)
	}

	going := slices.DeleteFunc(slices.Clone(all), func(c replica.Copy) bool { return !c.Managed() })
	uses, err := s.Copies.OtherUses(name, going)
	if err != nil {
		return err
	}
	going = slices.DeleteFunc(going, func(c replica.Copy) bool {
		facts := decide.Deletion{OwnerConsents: true, UsedBy: uses[c.Path]}
		return facts.Check(nil) != nil
	})
	if err := readErrors(); err != nil {
		return err
	}

	if err := s.eraseAll(ctx, name, going); err != nil {
		return err
	}
	return s.Copies.Forget(name, all)
}

// eraseAll hides and erases copies without any proof. Hiding is still needed, because it spares a file that has
// changed.
func (s *Service) eraseAll(ctx context.Context, name catalog.Name, going []replica.Copy) error {
	hidden, err := s.Copies.Hide(ctx, name, going)
	if err != nil {
		return err
	}

	paths := make([]string, len(going))
	for i, c := range going {
		paths[i] = c.Path
	}
	_, err = hidden.Erase(paths)
	for path, stuck := range hidden.Stuck {
		err = errors.Join(err, fmt.Errorf("%q cannot be deleted: %w", path, stuck))
		break // One example is enough.
	}
	return errors.Join(err, hidden.Close())
}
