package node

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// A page is the part of a long list that a request to the API asks for.
type page struct {
	// After is the key of the last value on the previous page.
	After string `query:"after"`
	Limit int    `query:"limit"`
}

// atMost yields the first limit values of a sequence, or all of them if limit is zero.
func atMost[T any](limit int, values seq[T]) seq[T] {
	if limit < 0 {
		return failedSeq[T](errkind.Invalid("a limit must not be negative"))
	}
	return func(yield func(T, error) bool) {
		count := 0
		for value, err := range values {
			count++
			if !yield(value, err) || count == limit {
				return
			}
		}
	}
}

// paged yields one page of a whole list or, if err is not nil, only that error.
func paged[T any, Key ~string](p page, key func(T) Key, all []T, err error) seq[T] {
	last := slices.IndexFunc(all, func(value T) bool { return string(key(value)) == p.After })
	if err == nil && last < 0 && p.After != "" {
		err = errkind.NotFound("%.80q is no longer in the list; start again", p.After)
	}
	return atMost(p.Limit, seqOf(all[last+1:], err))
}
