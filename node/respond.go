package node

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"reflect"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/openapi"
)

// This file has the route constructors, which turn a typed function into an HTTP handler. There is one constructor for
// each form of response.

// maxBody is the size limit, in bytes, of the body of a request to the API.
const maxBody = 128 << 20

// none is the input type of a route without input, and the result type of a route without a result.
type none = struct{}

// A route is one endpoint of the API. Its handler and its OpenAPI description are both derived from the types of one
// function, so they cannot disagree.
type route struct {
	openapi.Call
	serve http.HandlerFunc
}

// A routeFunc does the work of a route that returns all of its result at once.
type routeFunc[In, Out any] = func(context.Context, In) (Out, error)

// newRoute returns a route that parses its input from the request, and then calls serve. Out is used only in the
// OpenAPI description.
func newRoute[In, Out any](
	pattern, summary string, form openapi.Form, serve func(http.ResponseWriter, *http.Request, In),
) route {
	call := openapi.Call{
		Pattern: pattern,
		Summary: summary,
		Form:    form,
		In:      reflect.TypeFor[In](),
		Out:     reflect.TypeFor[Out](),
	}
	handler := func(w http.ResponseWriter, r *http.Request) {
		in, err := parseInput[In](r)
		if err != nil {
			refuse(w, err)
			return
		}
		serve(w, r, in)
	}
	return route{Call: call, serve: handler}
}

// parseInput reads a route's input, either from the JSON body or from the request's query and path.
func parseInput[In any](r *http.Request) (in In, _ error) {
	// Read the body to its end. Only then does net/http cancel the request's context when the client hangs up.
	defer func() { _, _ = io.CopyN(io.Discard, r.Body, maxBody) }()

	if !openapi.HasBody(reflect.TypeFor[In]()) {
		return openapi.Bind[In](r)
	}

	decoder := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil {
		return in, errkind.Invalid("the request must be JSON within the limit of %d bytes: %w", maxBody, err)
	}
	return in, nil
}

// newJSONEncoder returns an encoder that does not escape HTML characters.
func newJSONEncoder(w io.Writer) *json.Encoder {
	e := json.NewEncoder(w)
	e.SetEscapeHTML(false)
	return e
}

// respond writes a response that consists of one JSON value.
func respond[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = newJSONEncoder(w).Encode(body) // An error means that the client has gone.
}

// refuse writes an error response, with the HTTP status that fits the kind of error.
func refuse(w http.ResponseWriter, err error) {
	described, status := api.Describe(err)
	respond(w, status, api.Failure{Error: described})
}

// valueRoute returns a route that responds with one JSON value.
func valueRoute[In, Out any](pattern, summary string, call routeFunc[In, Out]) route {
	return newRoute[In, Out](pattern, summary, openapi.One, func(w http.ResponseWriter, r *http.Request, in In) {
		result, err := call(r.Context(), in)
		if err != nil {
			refuse(w, err)
			return
		}
		respond(w, http.StatusOK, result)
	})
}

// streamRoute returns a route that responds with one line of JSON for each value of a sequence. The lines are buffered.
func streamRoute[In, Out any](pattern, summary string, call func(context.Context, In) seq[Out]) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		stream := &eventStream[Out]{w: w}
		stream.sendResults(call(r.Context(), in))
	})
}

// liveStreamRoute is like [streamRoute], but flushes each line to the client. It is for values that come at long
// intervals.
func liveStreamRoute[In, Out any](pattern, summary string, call func(context.Context, In) seq[Out]) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		stream := &eventStream[Out]{w: w, flushResults: true}
		stream.sendResults(call(r.Context(), in))
	})
}

// sliceRoute is like [streamRoute], for a function that returns a slice.
func sliceRoute[In, Out any](pattern, summary string, call routeFunc[In, []Out]) route {
	return streamRoute(pattern, summary, func(ctx context.Context, in In) seq[Out] { return seqOf(call(ctx, in)) })
}

// progressRoute returns a route for a long operation. It responds with a line of JSON for each progress report, and
// then with the result.
func progressRoute[In, Out any](
	pattern, summary string, call func(context.Context, In, func(Progress)) (Out, error),
) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		stream := &eventStream[Out]{w: w}
		result, err := call(r.Context(), in, stream.sendProgress)
		stream.sendResults(seqOf([]Out{result}, err))
	})
}

// bytesRoute returns a route that responds with the bytes that a function writes.
func bytesRoute[In any](pattern, summary string, call func(context.Context, io.Writer, In) error) route {
	return newRoute[In, none](pattern, summary, openapi.Bytes, func(w http.ResponseWriter, r *http.Request, in In) {
		body := &rawBody{w: w, trailers: r.Header.Get("Te") == "trailers"}
		err := call(r.Context(), body, in)
		body.end(err)
	})
}

// An eventStream writes a response as lines of JSON, each an [api.Event].
type eventStream[T any] struct {
	w            http.ResponseWriter
	flushResults bool          // Flush each result to the client as soon as it is written.
	out          *json.Encoder // Nil until the first event is sent.
}

// send writes one event. The first call also sets the content type.
func (e *eventStream[T]) send(event api.Event[Progress, T]) error {
	if e.out == nil {
		e.w.Header().Set("Content-Type", "application/x-ndjson")
		e.out = newJSONEncoder(e.w)
	}
	return e.out.Encode(event)
}

// sendProgress writes and flushes a progress report. It ignores errors, which mean that the client has gone.
func (e *eventStream[T]) sendProgress(progress Progress) {
	if err := e.send(api.Event[Progress, T]{Progress: &progress}); err == nil {
		_ = http.NewResponseController(e.w).Flush()
	}
}

// sendResults writes each result, and ends the stream with either a "done" event or an error.
func (e *eventStream[T]) sendResults(results seq[T]) {
	for result, err := range results {
		if err == nil {
			err = e.sendResult(result)
		}
		if err != nil {
			e.fail(err)
			return
		}
	}
	_ = e.send(api.Event[Progress, T]{Done: true})
}

func (e *eventStream[T]) sendResult(result T) error {
	if err := e.send(api.Event[Progress, T]{Result: &result}); err != nil {
		return err
	}
	if e.flushResults {
		return http.NewResponseController(e.w).Flush()
	}
	return nil
}

// fail ends the stream with an error. Before the first event, the error gets its own HTTP status. Afterwards the status
// has been sent, so the error becomes the last event.
func (e *eventStream[T]) fail(err error) {
	if e.out == nil {
		refuse(e.w, err)
		return
	}
	described, _ := api.Describe(err)
	_ = e.send(api.Event[Progress, T]{Error: described})
}

// A rawBody writes a response of plain bytes.
type rawBody struct {
	w        http.ResponseWriter
	trailers bool // The client has said that it reads HTTP trailers.
	begun    bool // Write has been called, so the status can no longer change.
}

func (b *rawBody) Write(p []byte) (int, error) {
	if !b.begun {
		b.begun = true
		b.w.Header().Set("Content-Type", "application/octet-stream")
		b.w.Header().Set("Trailer", api.ErrorTrailer)
	}
	return b.w.Write(p)
}

// end finishes the response, and reports err to the client if it is not nil.
func (b *rawBody) end(err error) {
	switch {
	case err == nil:
	case !b.begun:
		refuse(b.w, err)
	case !b.trailers:
		// Break the connection, or the client would mistake the bytes so far for the whole file.
		panic(http.ErrAbortHandler)
	default:
		described, _ := api.Describe(err)
		text, _ := json.Marshal(described) // The value has only strings, so encoding cannot fail.
		b.w.Header().Set(api.ErrorTrailer, string(text))
	}
}
