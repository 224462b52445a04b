// Package api is the form of the HTTP API's answers, for both of its ends.
//
// An answer that is ready at once is one JSON value. One that takes time or may be long is a JSON
// [Event] a line, and ends with one that has Done or Error.
package api

import (
	"errors"
	"net/http"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// ErrorTrailer carries, as JSON, an error that comes after some bytes of a file.
const ErrorTrailer = "Ferry-Error"

// An Event is one line of a streamed answer, with progress of type P and results of type R.
type Event[P, R any] struct {
	Progress *P     `json:"progress,omitempty"`
	Result   *R     `json:"result,omitempty"`
	Done     bool   `json:"done,omitempty"`
	Error    *Error `json:"error,omitempty"`
}

// A Code is a kind of error.
type Code string

// An Error is why a call failed.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

// A Failure is the body of an answer whose status is not 200.
type Failure struct {
	Error *Error `json:"error"`
}

var kinds = []struct {
	code   Code
	kind   error
	status int
}{
	{"invalid", errkind.ErrInvalid, http.StatusBadRequest},
	{"unauthenticated", errkind.ErrUnknown, http.StatusUnauthorized},
	{"denied", errkind.ErrDenied, http.StatusForbidden},
	{"not_found", errkind.ErrNotFound, http.StatusNotFound},
}

// Describe returns an error as it is sent, and the HTTP status that goes with it.
func Describe(err error) (*Error, int) {
	for _, k := range kinds {
		if errors.Is(err, k.kind) {
			return &Error{k.code, err.Error()}, k.status
		}
	}
	return &Error{"failed", err.Error()}, http.StatusInternalServerError
}

func (e *Error) Error() string { return e.Message }

// Unwrap gives the error back its kind.
func (e *Error) Unwrap() error {
	for _, k := range kinds {
		if k.code == e.Code {
			return k.kind
		}
	}
	return nil
}
