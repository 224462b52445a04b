package reclaim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/deletion"
)

// Purge deletes files that this site has set aside of the datasets that match a pattern. If olderThan is not zero, it
// deletes only the files that have been aside for that long. With force, it also deletes the files that no owner has
// knowingly given up, in the scopes in which this node may publish.
func (s *Service) Purge(
	ctx context.Context, pattern catalog.Pattern, olderThan time.Duration, force bool,
) (deletion.Result, error) {
	if _, err := catalog.ParsePattern(string(pattern)); err != nil {
		return deletion.Result{}, err
	}
	if olderThan < 0 {
		return deletion.Result{}, errkind.Invalid("an age must not be negative")
	}

	request := deletion.PurgeRequest{Pattern: pattern}
	if olderThan > 0 {
		request.Before = time.Now().Add(-olderThan)
	}
	if force {
		request.OwnerOrders = func(name catalog.Name) bool { return s.Access.MayPublish(name) == nil }
	}

	defer s.RoomFreed()
	result, err := s.Deletion.Purge(ctx, request)
	result.Reason = WithPurgeRemedy(result.Reason)
	return result, err
}

// PurgeExpired deletes the files of all datasets that were set aside before a time, as far as that is safe.
func (s *Service) PurgeExpired(ctx context.Context, before time.Time) error {
	_, err := s.Deletion.Purge(ctx, deletion.PurgeRequest{Pattern: "*", Before: before})
	return err
}

// WithPurgeRemedy adds to the reason why a file stays aside what the user can do about it.
func WithPurgeRemedy(reason error) error {
	if !errors.Is(reason, deletion.ErrUnclaimed) {
		return reason
	}
	return fmt.Errorf("%w; `ferry conflicts` or `ferry voided` may list it, and a member who may publish in its scope "+
		"can delete it with `ferry aside purge --force`", reason)
}
