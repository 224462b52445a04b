// Package api defines the format of the HTTP API's responses, for both the server and the client.
//
// A response that is ready at once is a single JSON value. A response that is slow or long is streamed as one JSON
// [Event] on each line, and its last event has Done or Error set.
package api

import (
	"errors"
	"net/http"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// ErrorTrailer is the HTTP trailer that carries an [Error], as JSON, if a download fails after its body has begun.
const ErrorTrailer = "Ferry-Error"

// An Event is one line of a streamed response, with progress of type P and results of type R.
type Event[P, R any] struct {
	Progress *P     `json:"progress,omitempty"`
	Result   *R     `json:"result,omitempty"`
	Done     bool   `json:"done,omitempty"`
	Error    *Error `json:"error,omitempty"`
}

// A Code names a kind of error, such as "not_found", for programs to act on.
type Code string

// An Error says why a call failed.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

// A Failure is the body of a response whose status is not 200.
type Failure struct {
	Error *Error `json:"error"`
}

// kinds maps each kind of error to its code and its HTTP status.
var kinds = []struct {
	code   Code
	kind   error
	status int
}{
	{"invalid", errkind.ErrInvalid, http.StatusBadRequest},
	{"unauthenticated", errkind.ErrUnauthenticated, http.StatusUnauthorized},
	{"denied", errkind.ErrDenied, http.StatusForbidden},
	{"not_found", errkind.ErrNotFound, http.StatusNotFound},
}

// Describe converts an error to the form in which the server sends it, and returns the HTTP status to send.
func Describe(err error) (*Error, int) {
	for _, k := range kinds {
		if errors.Is(err, k.kind) {
			return &Error{k.code, err.Error()}, k.status
		}
	}
	return &Error{"failed", err.Error()}, http.StatusInternalServerError
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the errkind error for e's code, so that [errors.Is] works in the client as it does in the server.
func (e *Error) Unwrap() error {
	for _, k := range kinds {
		if k.code == e.Code {
			return k.kind
		}
	}
	return nil
}
