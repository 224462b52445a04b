// Package errkind sorts errors into the few kinds that a caller acts on.
package errkind

import (
	"errors"
	"fmt"
)

// The kinds, for use with [errors.Is].
var (
	ErrInvalid  = errors.New("invalid input")
	ErrNotFound = errors.New("not found")
	ErrDenied   = errors.New("not permitted")
	ErrUnknown  = errors.New("not recognised")
)

// kindError gives an error a kind without adding the kind's words to its message.
type kindError struct {
	error
	kind error
}

func (e kindError) Unwrap() []error { return []error{e.error, e.kind} }

// Invalid formats an error for input that is wrong as given.
func Invalid(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrInvalid}
}

// NotFound formats an error for a name that nothing has.
func NotFound(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrNotFound}
}

// Denied formats an error for an act that the member has no right to.
func Denied(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrDenied}
}

// Unknown formats an error for a caller who has not shown who it is.
func Unknown(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), ErrUnknown}
}

// Newer refuses a message or stored format whose version this build does not know.
func Newer(what string, got, known int) error {
	return fmt.Errorf("%s has version %d, and this ferry reads up to version %d: upgrade ferry", what, got, known)
}
