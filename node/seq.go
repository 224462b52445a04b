package node

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/node/internal/lifetime"
)

// This file has helpers for the slices and the sequences that the node's methods return.

// A seq yields values, and ends with an error if it fails.
type seq[T any] = iter.Seq2[T, error]

// during returns a sequence that counts as one call of the node for as long as it is being read.
func during[T any](ctx context.Context, life *lifetime.Group, open func(context.Context) seq[T]) seq[T] {
	return func(yield func(T, error) bool) {
		ctx, leave := life.Enter(ctx)
		defer leave()
		open(ctx)(yield)
	}
}

// errStopped is what emit returns once the reader of a sequence has stopped reading.
var errStopped = errors.New("the reader of the sequence has stopped")

// produce is [during] for a producer that is written as an ordinary function. The producer calls emit for each value,
// and must return as soon as emit fails. Any other error that it returns ends the sequence.
func produce[T any](
	ctx context.Context, life *lifetime.Group, producer func(ctx context.Context, emit func(T) error) error,
) seq[T] {
	return func(yield func(T, error) bool) {
		ctx, leave := life.Enter(ctx)
		defer leave()

		err := producer(ctx, func(value T) error {
			if !yield(value, nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			var zero T
			yield(zero, err)
		}
	}
}

// failedSeq yields only an error.
func failedSeq[T any](err error) seq[T] {
	return func(yield func(T, error) bool) {
		var zero T
		yield(zero, err)
	}
}

// seqOf yields the values of a slice or, if err is not nil, only that error.
func seqOf[T any](values []T, err error) seq[T] {
	if err != nil {
		return failedSeq[T](err)
	}
	return func(yield func(T, error) bool) {
		for _, value := range values {
			if !yield(value, nil) {
				return
			}
		}
	}
}

// convertSeq converts each value of a sequence. It passes an error on with the zero value.
func convertSeq[From, To any](values seq[From], convert func(From) To) seq[To] {
	return func(yield func(To, error) bool) {
		for value, err := range values {
			var converted To
			if err == nil {
				converted = convert(value)
			}
			if !yield(converted, err) {
				return
			}
		}
	}
}

// convertEach converts each value of a slice. It returns nil for an empty slice.
func convertEach[From, To any](values []From, convert func(From) To) (converted []To) {
	for _, value := range values {
		converted = append(converted, convert(value))
	}
	return converted
}

// nonNil returns a copy of a slice that JSON shows as [] when it is empty, and never as null.
func nonNil[T any](values []T) []T { return append([]T{}, values...) }

// firstOf returns the first limit values of a slice, or all if there are fewer.
func firstOf[T any](values []T, limit int) []T { return values[:min(len(values), limit)] }

// sortedSet returns a sorted copy of some words, without repeats.
func sortedSet(words []string) []string { return slices.Compact(slices.Sorted(slices.Values(words))) }
