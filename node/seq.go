package node

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// sliced yields some results, or else an error.
func sliced[T any](results []T, err error) seq[T] {
	return unless(err, func(yield func(T, error) bool) {
		for _, result := range results {
			if !yield(result, nil) {
				return
			}
		}
	})
}

// unless yields only an error, if there is one.
func unless[T any](err error, results seq[T]) seq[T] {
	if err == nil {
		return results
	}
	return func(yield func(T, error) bool) { yield(*new(T), err) }
}

// A page is the part of a list that a call asks for.
type page struct {
	// After is the last of the page before.
	After string `query:"after"`
	Limit int    `query:"limit"`
}

// atMost yields the first so many results, or all if that is zero.
func atMost[T any](limit int, results seq[T]) seq[T] {
	if limit < 0 {
		return unless(errkind.Invalid("a limit must not be negative"), results)
	}
	return func(yield func(T, error) bool) {
		count := 0
		results(func(result T, err error) bool { count++; return yield(result, err) && count != limit })
	}
}

// paged cuts a page out of a whole list.
func paged[T any, K ~string](p page, key func(T) K, all []T, err error) seq[T] {
	last := slices.IndexFunc(all, func(each T) bool { return string(key(each)) == p.After })
	if err == nil && last < 0 && p.After != "" {
		err = errkind.NotFound("%.80q is no longer in the list; start again", p.After)
	}
	return atMost(p.Limit, sliced(all[last+1:], err))
}
