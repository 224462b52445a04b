// Package errkind sorts errors into the few kinds that a caller acts on. Create an error with [Invalid], [NotFound],
// [Denied] or [Unauthenticated], and test for its kind with [errors.Is]. Package api turns the kinds into HTTP
// statuses.
package errkind

import (
	"errors"
	"fmt"
)

// The kinds, for use with [errors.Is].
var (
	ErrInvalid         = errors.New("invalid input")
	ErrNotFound        = errors.New("not found")
	ErrDenied          = errors.New("not permitted")
	ErrUnauthenticated = errors.New("not recognised")
)

// A kindError gives an error a kind, without changing the error's message.
type kindError struct {
	error
	kind error
}

func (e kindError) Unwrap() []error { return []error{e.error, e.kind} }

// Invalid formats an error for input that is malformed or over a limit.
func Invalid(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrInvalid}
}

// NotFound formats an error for something that does not exist.
func NotFound(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrNotFound}
}

// Denied formats an error for an action that the member is not permitted to take.
func Denied(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrDenied}
}

// Unauthenticated formats an error for a caller who has not authenticated.
func Unauthenticated(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrUnauthenticated}
}

// Newer returns the error for a message or stored format whose version is newer than this build knows.
func Newer(what string, got, known int) error {
	return fmt.Errorf("%s has version %d, and this ferry reads up to version %d: upgrade ferry", what, got, known)
}
