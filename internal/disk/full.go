package disk

import (
	"errors"
	"slices"
)

// IsFull reports whether err is a refusal for lack of space: the disk is full, or a quota is used up.
func IsFull(err error) bool {
	return errors.Is(err, ErrFull) || slices.ContainsFunc(otherFullErrors, func(full error) bool {
		return errors.Is(err, full)
	})
}
